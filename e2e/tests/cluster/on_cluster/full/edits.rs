//! Edits of a policy and of a claim that reach a volume in use.

use std::time::Instant;

use larder_e2e::cluster::{kubectl, system, text};
use larder_e2e::{Claim, Format, Load, MIB, Node, Scenario, Storage, eventually, hoarding};
use serde_json::{Value, json};

const MODES: [&str; 5] = ["WriteBack", "WriteAround", "ReadOnly", "Exclude", "WriteThrough"];

/// Waits until the engine has these modes and the record agrees. On the way, dirty data must never be unrecorded.
#[track_caller]
fn await_modes(claim: &Claim<'_>, modes: [&str; 2]) {
    let (engine, start) = (claim.engine(Node::B), Instant::now());
    let recorded = || claim.record()["spec"]["owner"]["mayBeDirty"] == true;
    let look = || {
        let (before, served, after) = (recorded(), engine.stats_of(claim), recorded());
        assert!(before || after || served["dirtyBytes"] == 0, "{served}");
        ([text(&served, "/l1Mode"), text(&served, "/l2Mode")].map(str::to_owned), after)
    };
    let what = format!("{} is in {modes:?}", claim.name);
    eventually(&what, look, |(found, may_be_dirty)| *found == modes && *may_be_dirty == modes.contains(&"WriteBack"));
    println!("{what} after {:.1?}", start.elapsed());
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn every_mode_and_half_and_double_each_size_are_taken_under_io_with_no_restart() {
    let mut policy = hoarding();
    (policy["l2"]["mode"], policy["claimLimits"]) = (json!("WriteThrough"), json!({"allowWriteBack": true}));
    let scenario = Scenario::alone("live").with_policy_spec(policy);
    let class = scenario.class(Storage::Shared, Format::Ext4, &[]);
    let claims =
        [("files", Format::Ext4), ("disk", Format::Block)].map(|(name, it)| scenario.claim(name, &class, it).create());
    let (pod, engine) = (scenario.pod("user", Node::B, &claims.each_ref()).start(), scenario.engine(Node::B));
    let process = engine.container().id();

    let written = Load::run(&pod, &claims.each_ref(), |load| {
        for ((l1, l2), mode) in [(8, 128), (16, 256), (32, 512), (8, 128), (16, 256)].into_iter().zip(MODES) {
            let tier = |mib: u64| json!({"size": format!("{mib}Mi"), "mode": mode});
            load.during(&format!("the policy goes to {mode}"), || {
                scenario.edit_policy(json!({"l1": tier(l1), "l2": tier(l2)}));
                claims.iter().for_each(|claim| await_modes(claim, [mode; 2]));
                let sizes = || ["l1", "l2"].map(|tier| engine.stats()["pool"][tier]["capacityBytes"].as_u64());
                eventually("the tiers have their sizes", sizes, |sizes| *sizes == [Some(l1 * MIB), Some(l2 * MIB)]);
            });
        }
        for mode in MODES {
            load.during(&format!("the claims go to {mode}"), || {
                scenario.kubectl(&format!("annotate --overwrite pvc files larder.dev/l2-mode={mode}")).run();
                scenario.kubectl(&format!("annotate --overwrite pvc disk larder.dev/l1-mode={mode}")).run();
                await_modes(&claims[0], ["WriteThrough", mode]);
                await_modes(&claims[1], [mode, "WriteThrough"]);
            });
        }
        load.during("a label brings a rule into force, and goes while the plugin is killed", || {
            scenario.edit_policy(
                json!({"rules": [{"match": {"claimLabels": {"app": "pg"}}, "l2": {"mode": "WriteBack"}}]}),
            );
            scenario.kubectl("label pvc disk app=pg").run();
            await_modes(&claims[1], ["WriteThrough", "WriteBack"]);
            claims[1].await_dirty(1);
            scenario.kubectl("label pvc disk app-").run();
            Node::B.plugin().restart_with("KILL");
            await_modes(&claims[1], ["WriteThrough"; 2]);
        });
    });
    assert_eq!(engine.container().id(), process);
    let updated = "get -o jsonpath={.status.updatedNumberScheduled} daemonset";
    assert_eq!(system(updated).arg(format!("larder-engine-{}", scenario.name)).number(), 2);

    scenario.kubectl("annotate --overwrite pvc --all larder.dev/policy=none").run();
    assert!(scenario.warning("disk", "PolicyChangeWaits").contains("stop its pods"));
    pod.delete();
    let reader = scenario.pod("reader", Node::A, &claims.each_ref()).start();
    assert_eq!(claims.each_ref().map(|claim| reader.read_mib(claim, Load::MIB)), *written);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_pin_that_is_not_allowed_or_does_not_fit_says_by_how_much_until_the_policy_makes_room() {
    let policy = json!({"l1": {"size": 0}, "l2": {"size": "32Mi"}, "claimLimits": {"maxPinned": "63Mi"}});
    let scenario = Scenario::new("pins").with_policy_spec(policy);
    let claim = scenario.claim("index", "larder", Format::Block).also("larder.dev/pin", "true").create();
    scenario.pod("user", Node::A, &[&claim]).start().write_mib(&claim, 64);
    let refusal = scenario.warning("index", "InvalidAnnotation");
    assert!(refusal.contains("has 64Mi") && refusal.contains("pin 63Mi"), "{refusal}");

    let await_pins_fit = |status: &str| {
        let condition = r#"get cachepolicy -o jsonpath={.status.conditions[?(@.type=="PinsFit")]}"#;
        eventually(
            "the policy says so",
            || kubectl(condition).arg(&scenario.name).json(),
            |it: &Value| it["status"] == status,
        )
    };
    scenario.edit_policy(json!({"claimLimits": {"maxPinned": "64Mi"}}));
    scenario.warning("index", "PinsDoNotFit");
    let condition = await_pins_fit("False");
    println!("{}", condition["message"]);
    assert!(text(&condition, "/message").contains("Mi of room on node-a"));
    let shortfall = || claim.record()["status"]["pinShortfallBytes"].as_u64();
    eventually("the volume says how much", shortfall, |bytes| (Some(32 * MIB)..Some(64 * MIB)).contains(bytes));

    scenario.edit_policy(json!({"l2": {"size": "256Mi"}}));
    await_pins_fit("True");
    let pinned = || scenario.engine(Node::A).stats()["pool"]["l2"]["pinnedBytes"].as_u64();
    eventually("all of it is pinned", pinned, |bytes| *bytes == Some(64 * MIB));
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn rules_for_a_process_and_for_an_owner_reach_the_files_of_a_pod() {
    let exclude =
        |conditions: Value| json!({"match": conditions, "l1": {"mode": "Exclude"}, "l2": {"mode": "Exclude"}});
    let rules = [exclude(json!({"processes": ["backup*"]})), exclude(json!({"users": [4242]}))];
    let scenario = Scenario::new("processes").with_policy_spec(json!({"rules": rules}));
    let claim = scenario.claim("data", "larder", Format::Ext4).create();
    let (pod, engine) = (scenario.pod("user", Node::A, &[&claim]).start(), scenario.engine(Node::A));
    let files = || engine.stats_of(&claim)["files"].take();
    eventually("the volume is watched", files, |files| files["isComplete"] == true);
    let run = |script: &str| pod.shell(&format!("cd {}; {script}", claim.path())).run();
    run("for file in plain archive owned; do head -c 4M /dev/urandom >$file; done; chown 4242 owned; sync -f .
         cp /bin/bash /tmp/backup-tool; /tmp/backup-tool -c 'exec 3<archive; sleep 1; true'");
    eventually("both files are mapped", files, |files| files["files"] == 2);

    engine.larder(&format!("purge {}", claim.volume())).run();
    let fetched_again = |file: &str| {
        let read = format!("dd if={file} of=/dev/null bs=1M iflag=direct");
        run(&read);
        let before = engine.count(&claim, "originReadBytes");
        run(&read);
        engine.count(&claim, "originReadBytes") - before >= 3 * MIB
    };
    assert_eq!(["plain", "archive", "owned"].map(fetched_again), [false, true, true]);
}
