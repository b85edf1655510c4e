//! Changing or removing the release under verified I/O.

use larder_e2e::cluster::{await_policy, helm, system, testbed};
use larder_e2e::{Container, Load, Node, Scenario, Storage, eventually};

/// Waits until every container of the node plugins and the engines runs an image with this tag, and is ready.
fn await_rollout(scenario: &Scenario, tag: &str) {
    let images = "get pods --selector larder.dev/pool -o jsonpath={.items[*].spec.containers[*].image}";
    let plugins = images.replace("larder.dev/pool", "app.kubernetes.io/component=node");
    for query in [&plugins, images] {
        let is_done = |found: &String| !found.is_empty() && found.split(' ').all(|it| it == format!("larder:{tag}"));
        eventually(&format!("the pods run {tag}"), || system(query).run(), is_done);
    }
    await_policy(&scenario.name);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn no_io_fails_during_an_upgrade_to_a_new_image_nor_after_a_bad_one() {
    let (scenario, node) = (Scenario::alone("upgrade").with_any_mode(), Node::B);
    let claims = scenario.claims_in_each_mode(Storage::Local);
    let pod = scenario.pod("user", node, &claims.each_ref()).start();
    let current = helm("get metadata larder -o json").json()["appVersion"].as_str().expect("a version").to_owned();
    for node in [Node::A, Node::B] {
        let ctr = "ctr --namespace k8s.io images";
        node.shell(&format!("old=$({ctr} list -q | grep /larder:{current}); {ctr} tag --force $old ${{old%:*}}:next"))
            .run();
    }

    Load::run(&pod, &claims.each_ref(), |load| {
        load.during("the release is upgraded", || {
            testbed("install --set image.tag=next").run();
            await_rollout(&scenario, "next");
        });
    });
    pod.shell("rm -r /tmp/stop /tmp/load-*").run();
    Load::run(&pod, &claims.each_ref(), |load| {
        load.during("an upgrade names an image that is missing", || {
            testbed("install --set image.tag=missing --timeout 15s").refused();
        });
        load.during("the release goes back", || {
            testbed("install --reset-values").run();
            await_rollout(&scenario, &current);
        });
    });
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn an_uninstall_under_dirty_volumes_is_refused_and_a_forced_one_is_undone_by_installing_again() {
    let (scenario, node) = (Scenario::alone("uninstall").with_any_mode(), Node::B);
    let claims = scenario.claims_in_each_mode(Storage::Local);
    let pod = scenario.pod("user", node, &claims.each_ref()).start();
    let (engine, plugin) = (scenario.engine(node).container(), node.plugin());

    let written = Load::run(&pod, &claims.each_ref(), |load| {
        load.during("an uninstall is refused", || drop(helm("uninstall larder --timeout 2m").refused()));
        assert!(system("logs job/larder-uninstall").run().contains(&scenario.name));
        assert!(scenario.engine(node).stats_of(&claims[2])["dirtyBytes"].as_u64() > Some(0));
        load.during("Larder is removed by force and installed again", || {
            Container::replace(&[&engine, &plugin], || {
                helm("uninstall larder --no-hooks").run();
                let plugins = || system("get pods --selector app.kubernetes.io/component=node -o name").run();
                eventually("the plugins are gone", plugins, String::is_empty);
                testbed("install").run();
            });
        });
    });

    pod.delete();
    for claim in &claims {
        claim.await_unstaged();
        scenario.kubectl(&format!("annotate --overwrite pvc {} larder.dev/policy=none", claim.name)).run();
    }
    let reader = scenario.pod("reader", node, &claims.each_ref()).start();
    assert_eq!(claims.each_ref().map(|claim| reader.read_mib(claim, Load::MIB)), *written);
}
