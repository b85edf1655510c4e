//! `kubectl larder`, through kubectl itself.

use larder_e2e::cluster::{SYSTEM, kubectl, text};
use larder_e2e::{Command, Format, Node, Pod, Scenario, Storage, eventually, hoarding};
use serde_json::Value;

const LONG_NAME: &str = "data-of-the-orders-database-in-the-first-zone-0";

/// Gives what a command prints in a terminal, which must hold it with no line broken.
fn on_screen(command: Command) -> String {
    let shown =
        command.in_terminal().attempt().unwrap_or_else(|shown| shown).replace("\x1b[H\x1b[2J", "").replace('\r', "");
    println!("{shown}\n");
    assert!(shown.lines().all(|line| line.chars().count() <= 80), "{shown}");
    shown
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn the_plugin_shows_and_changes_a_claims_cache() {
    let scenario = Scenario::new("plugin").with_policy_spec(hoarding());
    let class = scenario.class(Storage::Local, Format::Ext4, &[]);
    let [db, other] = ["db", LONG_NAME].map(|name| scenario.claim(name, &class, Format::Ext4).create());
    let pod = scenario.pod("user", Node::A, &[&db, &other]).start();
    let (written, engine) = (pod.hoard(&db, Node::A), scenario.engine(Node::A));

    db.await_dirty(Pod::DATA);
    assert!(scenario.larder("status").run().contains(LONG_NAME), "a pipe gets whole names");
    assert!(on_screen(scenario.larder("status")).contains("WriteBack"));
    on_screen(scenario.larder("status -A"));
    let status: Value = serde_saphyr::from_str(&scenario.larder("status db -o yaml").run()).expect("YAML");
    assert_eq!([text(&status, "/volumes/0/claim"), text(&status, "/volumes/0/node")], ["db", "node-a"]);
    assert!(!kubectl("larder status").run().contains(LONG_NAME), "that claim is in another namespace");
    assert!(scenario.larder("accept-loss db --yes").refused().contains("is stranded"));
    let mut copy = scenario.kubectl("get pvc db -o json").json();
    copy["metadata"] = serde_json::json!({"name": "copy"});
    scenario.kubectl("create --filename -").input(copy).run();
    assert!(scenario.larder("purge copy").refused().contains("has no volume yet"));
    assert!(scenario.larder("flush bd").refused().contains("has no claim bd"));

    assert!(scenario.larder("purge db").refused().contains("dirty data"));
    pod.exec("sync").run();
    on_screen(scenario.larder("flush db"));
    assert_eq!(engine.count(&db, "dirtyBytes"), 0);
    let share = || scenario.larder("explain db /data -o json").json()["shares"][0]["cachedBytes"].take();
    assert_eq!(share(), Pod::DATA);
    on_screen(scenario.larder("purge db"));
    assert_eq!(share(), 0);
    on_screen(scenario.larder("warm db --rate 100Mi"));
    assert_eq!(share(), Pod::DATA);
    on_screen(scenario.larder("explain db"));
    assert_eq!(pod.read(&db), written);

    let load = format!(
        "for _ in $(seq 1000); do [ -e /tmp/stop ] || dd if={} of=/dev/null bs=64k iflag=direct status=none; [ -e /tmp/stop ] || sleep 0.2; done",
        db.file()
    );
    std::thread::scope(|threads| {
        threads.spawn(|| pod.shell(&load).run());
        let top = || scenario.larder("top --interval 1 -o json").json()["volumes"][0].take();
        eventually("the busy claim is on top", top, |first| first["claim"] == "db" && first["hitRatio"] == 1.0);
        assert!(scenario.larder("top --interval 1").run().starts_with("CLAIM"));
        on_screen(scenario.larder("top -A --interval 1 --count 1"));
        pod.exec("touch /tmp/stop").run();
    });
    let advice = scenario.larder("advise db --size 64Mi -o json").json();
    assert!(advice["items"][0]["points"][0]["hitRatio"].as_f64() > Some(0.8), "{advice}");
    on_screen(scenario.larder(&format!("advise --policy {}", scenario.name)));
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn rbac_decides_who_may_look_and_who_may_act() {
    let scenario = Scenario::new("plugin-rbac").with_policy();
    let claim = scenario.claim("db", "larder", Format::Block).create();
    scenario.pod("user", Node::B, &[&claim]).start();
    let user = |role: &str| format!("{role}-{}", scenario.name);
    let bindings = |verb: &str, role: &str, more: &str| {
        for (kind, of) in [("clusterrolebinding", "--clusterrole"), (&format!("rolebinding -n {SYSTEM}"), "--role")] {
            kubectl(&format!("{verb} {kind} {} {}", user(role), more.replace("OF", of))).run();
        }
    };
    for role in ["observer", "administrator"] {
        bindings("create", role, &format!("OF larder-{role} --user {}", user(role)));
    }
    for (words, needs) in [("status", 1), ("top --interval 1", 1), ("advise db", 1), ("flush db", 2), ("purge db", 2)] {
        for (rank, role) in ["nobody", "observer", "administrator"].into_iter().enumerate() {
            match scenario.larder(&format!("{words} --as {}", user(role))).attempt() {
                Ok(_) => assert!(rank >= needs, "{role} may {words}"),
                Err(why) => assert!(rank < needs && why.contains("larder-administrator"), "{role}, {words}: {why}"),
            }
        }
    }
    for role in ["observer", "administrator"] {
        bindings("delete", role, "");
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn the_doctor_names_a_cache_disk_that_cannot_be_used_and_its_node() {
    let spec = serde_json::json!({"l2": {"path": "/usr/larder", "size": "64Mi"}, "nodeSelector": {"kubernetes.io/hostname": "node-b"}});
    let scenario = Scenario::new("doctor").with_policy_spec(spec);
    // Other tests' engines come and go meanwhile, which it may hold against the cluster.
    let report = scenario.larder("doctor -o json").attempt().unwrap_or_else(|printed| printed);
    let report: Value =
        serde_json::Deserializer::from_str(&report).into_iter().next().expect("a report").expect("JSON");
    let findings = report["findings"].as_array().expect("findings");
    let ours: Vec<_> =
        findings.iter().filter(|it| text(it, "/message").contains(&format!("Pool {}", scenario.name))).collect();
    let [finding] = ours[..] else { panic!("{report}") };
    assert_eq!([text(finding, "/subject"), text(finding, "/level")], ["Node node-b", "warning"]);
    assert!(text(finding, "/message").contains("mend l2.path"), "{finding}");
    assert!(on_screen(scenario.larder("doctor")).contains("serves volumes through"));
}
