//! Write-back on nodes that stay up.

use larder_e2e::cluster::{kubectl, patiently, text};
use larder_e2e::{Claim, Format, MIB, Node, Pod, Scenario, Storage, eventually, hoarding};
use serde_json::{Value, json};

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_claim_gets_the_modes_that_its_policy_allows_and_an_event_for_any_other() {
    let scenario = Scenario::new("modes").with_policy_spec(json!({"l1": {"size": "16Mi", "mode": "WriteBack"}}));
    let cases = [
        ("usual", "larder.dev/l1-mode", "WriteBack", ["WriteBack", "WriteThrough"], ""),
        ("safer", "larder.dev/l1-mode", "ReadOnly", ["ReadOnly", "WriteThrough"], ""),
        ("greedy", "larder.dev/l2-mode", "WriteBack", ["WriteBack", "WriteThrough"], "claimLimits.allowWriteBack"),
        ("wrong", "larder.dev/l2-mode", "readonly", ["WriteBack", "WriteThrough"], "did you mean ReadOnly"),
    ];
    let claims =
        cases.map(|(name, key, value, ..)| scenario.claim(name, "larder", Format::Block).also(key, value).create());
    let pod = scenario.pod("user", Node::A, &claims.each_ref()).start();

    for (claim, (.., modes, advice)) in claims.iter().zip(cases) {
        assert_eq!(pod.write(claim), pod.read(claim));
        let (owner, served) = (claim.record()["spec"]["owner"].take(), scenario.engine(Node::A).stats_of(claim));
        for account in [&owner, &served] {
            assert_eq!([text(account, "/l1Mode"), text(account, "/l2Mode")], modes, "{}", claim.name);
        }
        assert_eq!(owner["mayBeDirty"], modes.contains(&"WriteBack"));
        assert!(advice.is_empty() || scenario.warning(&claim.name, "InvalidAnnotation").contains(advice));
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_dirty_volume_restarts_warm_moves_whole_and_leaves_nothing_when_deleted() {
    let mut policy = hoarding();
    (policy["l2"]["mode"], policy["claimLimits"]) = (json!("WriteThrough"), json!({"allowWriteBack": true}));
    let scenario = Scenario::new("dirty-move").with_policy_spec(policy);
    let class = scenario.class(Storage::Shared, Format::Block, &[]);
    let claim = scenario.claim("data", &class, Format::Block).also("larder.dev/l2-mode", "WriteBack").create();

    let pod = scenario.pod("first", Node::A, &[&claim]).start();
    let first = pod.hoard(&claim, Node::A);
    assert_eq!(pod.read(&claim), first);
    claim.await_dirty(Pod::DATA);
    let row = kubectl("get cachedvolume --no-headers").arg(claim.volume()).run();
    assert!(row.contains("WriteBack") && row.contains(&format!(" {} ", Pod::DATA)), "{row}");

    let generation = claim.record()["spec"]["generation"].take();
    kubectl(&format!("annotate cachedvolume {} larder.dev/accept-loss={generation}", claim.volume())).run();
    scenario.warning("data", "LossNotAccepted");
    assert_eq!(claim.record()["metadata"]["annotations"]["larder.dev/accept-loss"], Value::Null);
    pod.delete();
    claim.await_unstaged();

    let pod = scenario.pod("again", Node::A, &[&claim]).start();
    assert_eq!(pod.read(&claim), first);
    assert!(scenario.engine(Node::A).hits(&claim) >= Pod::DATA, "the cache is warm");
    pod.delete();

    let pod = scenario.pod("away", Node::B, &[&claim]).start();
    assert_eq!(pod.read(&claim), first);
    let second = pod.write(&claim);
    pod.delete();

    let pod = scenario.pod("back", Node::A, &[&claim]).start();
    assert_eq!(pod.read(&claim), second);
    pod.delete();
    let volume = claim.volume();
    claim.delete();
    for node in [Node::A, Node::B] {
        scenario.await_forgotten(node, &volume);
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_copy_of_a_dirty_volume_holds_every_flushed_write_in_use_and_just_after() {
    let scenario = Scenario::new("dirty-copy").with_policy_spec(hoarding());
    let class = scenario.class(Storage::Local, Format::Ext4, &[]);
    let sources = [("files", Format::Ext4), ("disk", Format::Block)]
        .map(|(name, format)| scenario.claim(name, &class, format).create());
    let writer = scenario.pod("writer", Node::B, &sources.each_ref()).start();
    let dirty = |source: &Claim<'_>| writer.hoard(source, Node::B);
    let copy = |source: &Claim<'_>, how: &str| scenario.claim(&format!("{}-{how}", source.name), &class, source.format);

    let mut copies = Vec::new();
    for source in &sources {
        let written = dirty(source);
        source.snapshot(&source.name);
        copies.push((copy(source, "restored").restoring(&source.name).uncached().create(), written));
    }
    copies.extend(sources.iter().map(|source| (copy(source, "clone").cloning(source).create(), dirty(source))));
    // The clones are cut when their pod is scheduled, which is as the writer's volumes are unstaged.
    writer.delete();
    let reader = scenario.pod("reader", Node::B, &copies.iter().map(|(copy, _)| copy).collect::<Vec<_>>()).start();
    for (copy, written) in &copies {
        assert_eq!(reader.read(copy), *written, "{}", copy.name);
    }
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_dirty_volume_grows_to_an_odd_size_under_load_and_while_unstaged() {
    let scenario = Scenario::new("dirty-grow").with_policy_spec(hoarding());
    let class = scenario.class(Storage::Local, Format::Block, &[]);
    let claim = scenario.claim("data", &class, Format::Block).create();
    let (odd, odder) = (80 * MIB + 4096, 96 * MIB + 3 * 4096);
    let last_block = |size: u64| format!("bs=4k count=1 status=none skip={0} seek={0}", size / 4096 - 1);

    let pod = scenario.pod("busy", Node::A, &[&claim]).start();
    let written = pod.hoard(&claim, Node::A);
    let load = format!(
        "while [ ! -e /tmp/stop ]; do fio --name=load --filename={} --offset=16M --size=2M --direct=1 --rw=randwrite \
         --bs=4k --fsync=16 --rate_iops=200 --verify=crc32c --verify_state_save=0 --output=/dev/null; done",
        claim.path()
    );
    std::thread::scope(|threads| {
        threads.spawn(|| pod.shell(&load).run());
        claim.request(odd);
        eventually("the device has grown", || pod.size_of(&claim), |size| *size == odd);
        pod.exec("touch /tmp/stop").run();
    });
    pod.shell(&format!("dd if=/dev/urandom of={} oflag=direct conv=fsync {} skip=0", claim.path(), last_block(odd)))
        .run();
    let tail = format!("dd if={} iflag=direct {} seek=0 | sha256sum", claim.path(), last_block(odd));
    let at_the_end = pod.shell(&tail).run();
    pod.delete();

    claim.request(odder);
    claim.await_unstaged();
    let pod = scenario.pod("later", Node::A, &[&claim]).start();
    assert_eq!((pod.size_of(&claim), pod.read(&claim), pod.shell(&tail).run()), (odder, written, at_the_end));
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_cache_disk_that_is_too_small_and_then_full_stops_no_pod_and_loses_nothing() {
    let (scenario, disk) = (Scenario::new("full-disk"), format!("/var/small-{}", std::process::id()));
    Node::B.shell(&format!("mkdir {disk} && mount -t tmpfs -o size=96m small {disk}")).run();
    let mut policy = hoarding();
    (policy["l2"]["path"], policy["nodeSelector"]) = (json!(disk), json!({"kubernetes.io/hostname": "node-b"}));
    let scenario = scenario.with_policy_spec(policy);
    let class = scenario.class(Storage::Local, Format::Block, &[]);
    let [early, late] = ["early", "late"].map(|name| scenario.claim(name, &class, Format::Block).create());
    let first = scenario.pod("first", Node::B, &[&early]).start();
    first.write(&early);

    Node::B.shell(&format!("cat /dev/zero >{disk}/hog")).refused();
    let second = scenario.pod("second", Node::B, &[&late]).start();
    let written = [first.write_mib(&early, 48), second.write_mib(&late, 48)];
    scenario.warning("early", "CacheDegraded");
    first.delete();
    second.delete();
    for claim in [&early, &late] {
        claim.await_unstaged();
        scenario.kubectl("annotate --overwrite pvc").arg(&claim.name).arg("larder.dev/policy=none").run();
    }
    let reader = scenario.pod("reader", Node::B, &[&early, &late]).start();
    assert_eq!([&early, &late].map(|claim| reader.read_mib(claim, 48)), written);

    patiently(kubectl("delete cachepolicy").arg(&scenario.name)).run();
    assert_eq!(Node::B.shell(&format!("ls {disk}")).run(), "hog");
    Node::B.shell(&format!("umount {disk} && rmdir {disk}")).run();
}
