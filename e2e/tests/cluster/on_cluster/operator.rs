//! Policies, and the operator that keeps their engines running.

use larder_e2e::cluster::{await_policy, kubectl, patiently, policy, repository, system, text};
use larder_e2e::{Format, Node, Scenario, eventually};
use serde_json::{Value, json};

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_policy_is_accepted_or_refused_with_its_fields_name_as_the_standalone_engine_would() {
    let cases = std::fs::read_to_string(repository().join("crds/tests/policy/cases.yaml")).unwrap();
    let cases: Vec<Value> = serde_saphyr::from_str(&cases).unwrap();
    assert!(cases.iter().any(|case| case["refused"].is_string()));

    for case in cases {
        let name = case["name"].as_str().unwrap_or("case");
        let mut policy = policy(name, case["spec"].clone());
        let verdict = kubectl("create --dry-run=server --filename -").input(&policy).attempt();
        match (verdict, case["refused"].as_str()) {
            (Err(complaint), Some(field)) if complaint.contains(field) => {}
            (Ok(_), None) => {
                // Some rules run only on an update. This selector keeps the policy's engines from starting.
                policy["spec"]["nodeSelector"] = json!({"no-node": "has-this"});
                kubectl("create --filename -").input(&policy).run();
                kubectl(&format!("annotate cachepolicy/{name} example.com/edited=yes")).run();
                patiently(kubectl(&format!("delete cachepolicy/{name}"))).run();
            }
            (verdict, _) => panic!("{case} gave {verdict:?}"),
        }
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_changed_or_deleted_daemon_set_is_put_back() {
    let scenario = Scenario::new("drift").with_policy();
    let daemon_set = format!("daemonset/larder-engine-{}", scenario.name);
    let get = |path: &str| system(&format!("get --ignore-not-found {daemon_set} -o jsonpath={{{path}}}")).run();
    let image = || get(".spec.template.spec.containers[0].image");
    let (original, uid) = (image(), get(".metadata.uid"));

    system(&format!("set image {daemon_set} engine=workload:testbed")).run();
    eventually("the image is put back", image, |image| *image == original);

    patiently(system(&format!("delete --cascade=foreground {daemon_set}"))).run();
    eventually("it is made again", || get(".metadata.uid"), |new| !new.is_empty() && *new != uid);
    eventually("both engines are ready", || get(".status.numberReady"), |ready| ready == "2");
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn an_edited_policy_or_annotation_reaches_a_mounted_volume_with_no_restart() {
    let scenario = Scenario::new("edit").with_policy();
    let claim = scenario.claim("data", "larder", Format::Ext4).create();
    let pod = scenario.pod("user", Node::B, &[&claim]).start();
    let written = pod.write(&claim);

    let engine = scenario.engine(Node::B);
    let (process, start) = (engine.container().id(), std::time::Instant::now());
    scenario.edit_policy(json!({"l1": {"size": "32Mi"}, "l2": {"mode": "WriteBack"}}));
    eventually("L1 has grown", || engine.stats()["pool"]["l1"]["capacityBytes"].as_u64(), |l1| *l1 == Some(32 << 20));
    println!("an edit reached the engine in {:.1?}", start.elapsed());
    eventually("the volume writes back", || engine.stats_of(&claim)["l2Mode"].take(), |mode| mode == "WriteBack");
    assert_eq!(claim.record()["spec"]["owner"]["mayBeDirty"], true);

    scenario.kubectl("annotate pvc data larder.dev/l2-mode=ReadOnly").run();
    eventually("the volume is clean", || claim.record()["spec"]["owner"]["mayBeDirty"].take(), |dirty| dirty == false);
    assert_eq!(engine.stats_of(&claim)["l2Mode"], "ReadOnly");
    await_policy(&scenario.name);
    assert_eq!(engine.container().id(), process);
    assert_eq!(pod.read(&claim), written);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_deleted_policy_serves_its_volumes_until_the_last_is_gone_and_then_frees_its_disk() {
    let scenario = Scenario::new("in-use").with_policy();
    let claim = scenario.claim("data", "larder", Format::Ext4).create();
    let pod = scenario.pod("user", Node::A, &[&claim]).start();
    let files = || Node::A.shell(&format!("find /var/lib/larder -path '*{}*'", scenario.name)).run();
    assert_ne!(files(), "");

    let policy = format!("cachepolicy/{}", scenario.name);
    kubectl(&format!("delete --wait=false {policy}")).run();
    patiently(kubectl(&format!("wait --for condition=Ready=false {policy}"))).run();
    let written = pod.write(&claim);
    assert_eq!(pod.read(&claim), written);
    assert!(scenario.engine(Node::A).hits(&claim) > 0);

    pod.delete();
    patiently(kubectl(&format!("wait --for delete {policy}"))).run();
    assert_eq!(files(), "");
    assert_eq!(scenario.pod("later", Node::A, &[&claim]).start().read(&claim), written);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_second_operator_takes_over_from_the_first() {
    let scenario = Scenario::new("leader");
    let leader = || text(&system("get lease larder-operator -o json").json(), "/spec/holderIdentity").to_owned();
    let first = leader();

    system("scale deployment/larder-operator --replicas 2").run();
    patiently(system("wait --for jsonpath={.status.readyReplicas}=2 deployment/larder-operator")).run();
    assert_eq!(leader(), first, "a newcomer leaves the lease alone");

    let pods = system("get pods --selector app.kubernetes.io/component=operator -o jsonpath={.items[*].metadata.name}");
    let pods = pods.run();
    let leading = pods.split(' ').find(|pod| first.contains(pod)).expect("a pod holds the lease");
    system("delete pod").arg(leading).run();
    eventually("another leads", leader, |next| !next.is_empty() && *next != first);

    let _reconciled = scenario.with_policy();
    system("scale deployment/larder-operator --replicas 1").run();
}
