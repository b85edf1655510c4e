//! The eight rules of examples/rules.yaml, by what each lets through to the origin.

use larder_e2e::cluster::{await_policy, example, kubectl, text};
use larder_e2e::{Claim, Format, MIB, Node, Pod, Scenario, eventually};

#[test]
#[ignore = "needs root: runs on a cluster"]
fn each_of_the_eight_rules_of_the_example_decides_what_reaches_the_origin() {
    let scenario = Scenario::new("rules");
    kubectl("apply --filename").arg(example("rules.yaml")).run();
    await_policy("mixed");
    let claim = |name: &str, app: &str, format| {
        scenario.claim(name, "larder", format).annotation("larder.dev/policy", "mixed").label("app", app).create()
    };
    // With its modes, and whether a write is cached.
    let disks = [
        ("pg-0", "db", ["Exclude", "WriteBack"], true),
        ("mysql-0", "db", ["Exclude", "WriteThrough"], true),
        ("logs", "ingest", ["WriteAround"; 2], false),
        ("objects", "build", ["WriteBack"; 2], true),
        ("web-0", "web", ["WriteThrough"; 2], true),
        ("packages-0", "web", ["WriteThrough"; 2], true),
    ];
    let claims = disks.map(|(name, app, ..)| claim(name, app, Format::Block));
    let search = claim("search", "search", Format::Ext4);
    let pod = scenario.pod("user", Node::B, &claims.iter().chain([&search]).collect::<Vec<_>>()).start();
    let engine = search.engine(Node::B);
    let fetched_by = |claim: &Claim<'_>, work: &dyn Fn()| {
        let before = engine.count(claim, "originReadBytes");
        work();
        engine.count(claim, "originReadBytes") - before
    };

    for (claim, (name, _, modes, caches_writes)) in claims.iter().zip(disks) {
        let written = pod.write(claim);
        let first = fetched_by(claim, &|| assert_eq!(pod.read(claim), written));
        assert_eq!(first > Pod::DATA / 2, !caches_writes, "{name} fetched {first} bytes of what it wrote");
        let again = || (0..2).for_each(|_| assert_eq!(pod.read(claim), written));
        assert_eq!(fetched_by(claim, &again), 0, "{name}");

        let (served, writes_back) = (engine.stats_of(claim), modes.contains(&"WriteBack"));
        assert_eq!([text(&served, "/l1Mode"), text(&served, "/l2Mode")], modes, "{name}");
        assert_eq!(served["l1Bytes"] == 0, modes[0] == "Exclude", "{served}");
        assert_eq!(claim.record()["spec"]["owner"]["mayBeDirty"], writes_back, "{name}");
        assert!(writes_back || served["originWrittenBytes"].as_u64() >= Some(Pod::DATA), "{served}");
    }
    for (claim, eviction) in [(&claims[4], "LFU"), (&claims[5], "Size")] {
        let explained = engine.larder(&format!("explain {}", claim.volume())).run();
        assert!(explained.contains(eviction), "{explained}");
    }

    let in_search = |script: &str| pod.shell(&format!("cd {}; {script}", search.path())).run();
    in_search(
        "mkdir index; for file in index/terms film.mp4 notes; do head -c 4M /dev/urandom >$file; done; sync -f .",
    );
    let read =
        |file: &str| fetched_by(&search, &|| drop(in_search(&format!("dd if={file} of=/dev/null bs=1M iflag=direct"))));
    eventually(
        "both files are mapped",
        || engine.stats_of(&search)["files"]["files"].as_u64(),
        |files| *files == Some(2),
    );
    engine.larder(&format!("purge {}", search.volume())).run();
    let pinned = || engine.stats()["pool"]["l2"]["pinnedBytes"].as_u64();
    eventually("the index is fetched unasked", pinned, |pinned| *pinned >= Some(4 * MIB));
    let fetched = ["index/terms", "notes", "notes", "film.mp4", "film.mp4"].map(read);
    assert_eq!(fetched.map(|bytes| bytes >= 3 * MIB), [false, true, false, true, true], "{fetched:?}");

    drop(scenario);
    kubectl("delete --wait=false cachepolicy mixed").run();
}
