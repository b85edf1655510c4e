//! Warm-ups that meet trouble or another origin, and starts that one node learns for another.

use std::time::Instant;

use larder_e2e::cluster::{kubectl, testbed, text};
use larder_e2e::{Format, MIB, Node, Pod, Scenario, Storage, eventually, warmup_volumes};
use serde_json::json;

fn only(node: Node) -> serde_json::Value {
    json!({"kubernetes.io/hostname": node.to_string()})
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_warm_up_says_why_it_cannot_run_keeps_to_its_rate_and_leaves_nothing_after_a_crash_or_a_deletion() {
    let scenario = Scenario::alone("warm-trouble").with_policy();
    scenario.warm("everywhere", "local", json!({}));
    scenario.await_warmup("everywhere", "SnapshotNotFound");
    let source = scenario.claim("source", "larder", Format::Block).uncached().create();
    let pod = scenario.pod("author", Node::A, &[&source]).start();
    pod.write(&source);
    source.snapshot("local");
    let status = scenario.await_warmup("everywhere", "Failed");
    assert_eq!([text(&status, "/nodes/node-a/phase"), text(&status, "/nodes/node-b/phase")], ["Done", "Failed"]);
    assert!(text(&status, "/conditions/0/message").contains("directory of node node-a"), "{status}");
    scenario.warm("nowhere", "local", json!({"policy": "no-such-policy"}));
    scenario.await_warmup("nowhere", "PolicyNotFound");
    let edit = r#"patch cachewarmup nowhere --type merge --patch {"spec":{"policy":"other"}}"#;
    assert!(scenario.kubectl(edit).refused().contains("cannot change"));

    pod.write_mib(&source, 32);
    source.snapshot("larger");
    let await_warming = |name: &str| {
        let done = || scenario.warmup_status(name)["nodes"]["node-a"]["doneBytes"].as_u64();
        eventually("the node shows its progress", done, |done| *done > Some(0));
    };
    scenario.warm("abandoned", "larger", json!({"nodeSelector": only(Node::A), "bytesPerSecond": "64Ki"}));
    await_warming("abandoned");
    let plugin = Node::A.plugin();
    Node::A.signal(&[(&plugin, "STOP")]);
    scenario.kubectl("delete cachewarmup abandoned").run();
    assert_ne!(warmup_volumes(), "");
    plugin.restart_with("KILL");
    eventually("the orphan is collected", warmup_volumes, String::is_empty);

    let start = Instant::now();
    scenario.warm("slow", "larger", json!({"nodeSelector": only(Node::A), "bytesPerSecond": "1Mi"}));
    await_warming("slow");
    plugin.restart_with("KILL");
    scenario.engine(Node::A).container().restart_with("KILL");
    scenario.await_warmup("slow", "Warm");
    assert!(start.elapsed().as_secs() >= 25, "about 32 MiB took {:?}", start.elapsed());
    eventually("its volume is gone", warmup_volumes, String::is_empty);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_snapshot_of_another_class_is_warmed_through_a_backing_claim_that_is_then_deleted() {
    let scenario = Scenario::alone("warm-backed").with_policy();
    let class = scenario.backed_class("backed", &scenario.class(Storage::Slow, Format::Block, &[]), Format::Block);
    let source = scenario.claim("source", &class, Format::Block).uncached().create();
    let written = scenario.pod("author", Node::A, &[&source]).start().write(&source);
    source.snapshot("golden");
    scenario.warm("golden", "golden", json!({"nodeSelector": only(Node::B)}));
    scenario.await_warmup("golden", "Warm");
    eventually("its volume is gone", warmup_volumes, String::is_empty);

    let before = testbed("slow-reads").number();
    let clone = scenario.claim("clone", &class, Format::Block).restoring("golden").create();
    assert_eq!(scenario.pod("reader", Node::B, &[&clone]).start().read(&clone), written);
    assert!(testbed("slow-reads").number() - before < Pod::DATA / 20);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn what_a_clone_read_at_its_start_is_fetched_ahead_of_the_next_on_another_node() {
    const PIECES: u64 = 40;
    let scenario = Scenario::new("learned").with_policy();
    let class = scenario.class(Storage::Shared, Format::Block, &[]);
    let golden = scenario.claim("golden", &class, Format::Block).uncached().create();
    scenario.pod("author", Node::B, &[&golden]).start().write_mib(&golden, 64);
    golden.snapshot("golden");
    let [first, second] = ["first", "second"].map(|name| {
        scenario.claim(name, &class, Format::Block).restoring("golden").also("larder.dev/warm", "learned").create()
    });
    let start_up = |file: String| {
        format!(
            "for n in $(seq {PIECES}); do dd if={file} bs=64k count=1 skip=$((n * 397 % 1024)) iflag=direct status=none; done"
        )
    };
    let pod = scenario.pod("first", Node::A, &[&first]).start();
    let read = pod.digest(&start_up(first.file()));
    assert!(scenario.engine(Node::A).count(&first, "missBytes") >= PIECES << 15);
    pod.delete();
    first.await_unstaged();

    let (pod, engine) = (scenario.pod("second", Node::B, &[&second]).start(), scenario.engine(Node::B));
    let is_over = |warming: &serde_json::Value| warming["isOver"] == true;
    eventually("the start is fetched", || engine.stats_of(&second)["warming"].take(), is_over);
    let (ahead, missed) = (engine.count(&second, "originReadBytes"), engine.count(&second, "missBytes"));
    assert_eq!(pod.digest(&start_up(second.file())), read);
    let missed = engine.count(&second, "missBytes") - missed;
    println!("the second node fetched {ahead} bytes ahead of a start of {}, which missed {missed}", PIECES << 16);
    assert!(missed == 0 && ahead < 16 * MIB);

    let owners = [first.volume(), text(&first.record(), "/spec/source/snapshot").to_owned()];
    let stored = || {
        let all = kubectl("get learnedstarts -o jsonpath={.items[*].metadata.ownerReferences[0].name}").run();
        owners.iter().filter(|owner| all.contains(*owner)).count()
    };
    assert_eq!(stored(), 2);
    drop(scenario);
    eventually("they go with their owners", stored, |count| *count == 0);
}
