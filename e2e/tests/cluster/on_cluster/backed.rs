//! `origin: storageClass`, over static local volumes and over Larder's own uncached class, which stands for any driver.

use larder_e2e::backed::{Disk, await_nothing_behind, backing_volume, behind};
use larder_e2e::cluster::{apply, kubectl, patiently, system, text};
use larder_e2e::{Claim, Digest, Format, MIB, Node, Pod, Scenario, Storage, eventually, hoarding};
use serde_json::json;

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_dirty_volume_is_copied_grown_moved_and_deleted_through_its_backing_class() {
    let scenario = Scenario::new("backed").with_policy_spec(hoarding());
    let class = scenario.backed_class("cached", &scenario.class(Storage::Shared, Format::Block, &[]), Format::Xfs);
    let claim = |name: &str| scenario.claim(name, &class, Format::Xfs);
    let source = claim("source").create();
    let pod = scenario.pod("first", Node::A, &[&source]).start();
    let (volume, backing) = (source.volume(), backing_volume(&source.volume()));
    assert_eq!(behind(&volume), [format!("persistentvolumeclaim/{volume}"), format!("pod/{volume}-1")]);

    let while_mounted = pod.hoard(&source, Node::A);
    source.snapshot("mounted");
    source.request(400 * MIB);
    eventually("the filesystem has grown", || pod.size_of(&source), |size| *size > Format::Xfs.size());
    let at_the_end = pod.write(&source);
    let restored = claim("restored").restoring("mounted").create();
    let clone = claim("clone").size(400 * MIB).cloning(&source).create();
    pod.delete();

    let pod = scenario.pod("away", Node::B, &[&source, &restored, &clone]).start();
    assert_eq!([&source, &clone, &restored].map(|it| pod.read(it)), [at_the_end.clone(), at_the_end, while_mounted]);
    pod.delete();
    patiently(scenario.kubectl("delete volumesnapshot mounted")).run();
    source.delete();
    await_nothing_behind(&volume);
    patiently(kubectl(&format!("wait --for delete pv/{backing}"))).run();
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn clones_share_their_parent_over_a_restart_and_a_move_and_never_see_a_stale_block() {
    const PARENT_MIB: u64 = 32;
    let scenario = Scenario::new("backed-parent").with_policy();
    let class = scenario.backed_class("cached", &scenario.class(Storage::Shared, Format::Block, &[]), Format::Block);
    let claim = |name: &str| scenario.claim(name, &class, Format::Block).size(PARENT_MIB * MIB);
    // As the backing driver counts it, since it last attached each.
    let fetched = |node: Node, clones: &[&Claim<'_>]| {
        let served = scenario.engine_of("none", node).stats();
        let read = |claim: &&Claim<'_>| {
            let backing = backing_volume(&claim.volume());
            let found = served["volumes"].as_array().into_iter().flatten().find(|volume| volume["name"] == backing);
            found.and_then(|volume| volume["readBytes"].as_u64()).expect("the backing volume is attached")
        };
        clones.iter().map(read).sum::<u64>() as f64 / (PARENT_MIB * MIB) as f64
    };
    let whole = |pod: &Pod<'_>, claim: &Claim<'_>| -> Digest { pod.read_mib(claim, PARENT_MIB) };

    let golden = claim("golden").create();
    let parent = scenario.pod("author", Node::B, &[&golden]).start().write_mib(&golden, PARENT_MIB);
    golden.snapshot("golden");
    let [one, two, three, mover] =
        ["one", "two", "three", "mover"].map(|name| claim(name).restoring("golden").create());
    let traveller = scenario.pod("traveller", Node::A, &[&mover]).create();
    let stayer = scenario.pod("stayer", Node::A, &[&one, &two]).start();
    traveller.await_ready();
    std::thread::scope(|threads| {
        for (pod, clone) in [(&stayer, &one), (&stayer, &two), (&traveller, &mover)] {
            threads.spawn(|| assert_eq!(whole(pod, clone), parent));
        }
    });
    let share = fetched(Node::A, &[&one, &two, &mover]);
    println!("three clones fetched {share:.3} times the parent");
    assert!((1.0..=1.1).contains(&share));

    let private = stayer.write(&one);
    traveller.write_mib(&mover, 2);
    scenario.engine(Node::A).container().restart_with("SIGKILL");
    assert_eq!((stayer.read(&one), whole(&stayer, &two)), (private, parent.clone()));
    traveller.delete();

    // Elsewhere it overwrites both what was its own and what was the parent's, which the first node has lines for.
    let away = scenario.pod("away", Node::B, &[&mover]).start();
    away.write_mib(&mover, 4);
    let changed = whole(&away, &mover);
    away.delete();
    let back = scenario.pod("back", Node::A, &[&mover, &three]).start();
    assert_eq!((whole(&back, &mover), whole(&back, &three)), (changed, parent));
    let shares = [&mover, &three].map(|clone| fetched(Node::A, &[clone]));
    println!("a clone that wrote an eighth elsewhere, and a new one, fetched {shares:.3?} times the parent");
    assert!((0.125..=0.175).contains(&shares[0]) && shares[1] <= 0.05);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_populated_disk_is_adopted_moved_and_handed_back_with_no_copy_and_no_format() {
    let disk = Disk::new("adopt");
    let scenario = Scenario::new("adopt").with_policy_spec(hoarding());
    let plain_class = scenario.offer(&disk, &[Node::A, Node::B], "Block");
    let class = scenario.backed_class("cached", &plain_class, Format::Ext4);
    let mounted = |script: &str| {
        let mount = format!("mount {} /mnt; (cd /mnt; {script}); umount /mnt", disk.device);
        Node::A.shell("unshare --mount bash -euc \"$0\"").arg(mount).run()
    };
    Node::A.shell(&format!("mkfs.ext4 -q {}", disk.device)).run();
    let before = mounted("head -c 4M /dev/urandom >before && sha256sum before");
    let old = scenario.claim("old", &plain_class, Format::Block).create();
    let user = scenario.pod("user", Node::A, &[&old]).start();
    assert!(scenario.warning("old", "NotLardersClass").contains(&format!("backingClass: {plain_class}")));
    let volume = |field: &str| kubectl(&format!("get pv {} -o jsonpath={{.spec.{field}}}", disk.name)).run();

    let cached = scenario.claim("cached", &class, Format::Ext4).also("larder.dev/adopt", "old").create();
    let first = scenario.pod("first", Node::A, &[&cached]).create();
    assert!(scenario.warning("cached", "ProvisioningFailed").contains("larder.dev/hand-to=cached"));
    scenario.kubectl("annotate pvc old larder.dev/hand-to=cached").run();
    let going = || scenario.kubectl("get pvc old -o jsonpath={.metadata.deletionTimestamp}").run();
    eventually("the old claim is being deleted", going, |since| !since.is_empty());
    assert_eq!(volume("claimRef.name"), "old", "it stays with a claim that a pod uses");
    user.delete();
    first.await_ready();
    let name = cached.volume();
    assert_eq!(backing_volume(&name), disk.name);
    let sums = |pod: &Pod<'_>, files: &str| pod.shell(&format!("cd {} && sha256sum {files}", cached.path())).run();
    assert_eq!(sums(&first, "before"), before);
    first.write(&cached);
    first.delete();

    let second = scenario.pod("second", Node::B, &[&cached]).start();
    second.hoard(&cached, Node::B);
    let after = sums(&second, "before data");
    scenario.kubectl("annotate pvc cached larder.dev/hand-to=plain").run();
    second.delete();
    patiently(kubectl(&format!("wait --for delete pv/{name} cachedvolume/{name}"))).run();
    let plain = scenario.kubectl("get pvc plain -o json").json();
    assert_eq!([text(&plain, "/spec/volumeName"), text(&plain, "/status/phase")], [&disk.name, "Bound"]);
    assert_eq!(mounted("sha256sum before data"), after);
    await_nothing_behind(&name);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_backing_class_that_cannot_serve_gives_an_event_and_leaves_nothing() {
    let disk = Disk::new("files");
    let scenario = Scenario::new("bad-backing");
    let refusing = scenario.custom_class("refusing", json!({"parameters": {"colour": "red"}}));
    let cases = [
        ("missing", "absent".to_owned(), "no such StorageClass"),
        ("itself", format!("{}-itself", scenario.name), "this class itself"),
        ("no-block", scenario.offer(&disk, &[Node::A], "Filesystem"), "volumeMode Block"),
        ("refused", refusing, "\"colour\" is unknown"),
    ];
    let volumes = cases.each_ref().map(|(name, backing, _)| {
        let claim = scenario.claim(name, &scenario.backed_class(name, backing, Format::Ext4), Format::Ext4).create();
        scenario.pod(name, Node::A, &[&claim]).create();
        scenario.kubectl("get pvc -o jsonpath=pvc-{.metadata.uid}").arg(name).run()
    });
    for (name, _, cause) in &cases {
        eventually(cause, || scenario.warning(name, "ProvisioningFailed"), |said| said.contains(cause));
    }
    assert!(scenario.warning("refused", "BackingTrouble").contains("\"colour\" is unknown"));
    drop(scenario);
    volumes.iter().for_each(|volume| await_nothing_behind(volume));
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_static_volume_keeps_its_affinity_says_what_it_cannot_do_and_is_retained() {
    let disk = Disk::new("static");
    let scenario = Scenario::new("static").with_policy();
    let parameters = json!({"origin": "storageClass", "backingClass": scenario.offer(&disk, &[Node::B], "Block")});
    let class = scenario.custom_class("cached", json!({"parameters": parameters, "reclaimPolicy": "Retain"}));
    let claim = scenario.claim("data", &class, Format::Ext4).size(20 * MIB).create();
    let pod = scenario.pod("user", Node::B, &[&claim]).start();
    assert_eq!(pod.write(&claim), pod.read(&claim));
    let volume = claim.volume();
    let [own, backing] = [&volume, &disk.name].map(|name| kubectl("get pv -o json").arg(name).json()["spec"].take());
    assert_eq!((&own["nodeAffinity"], text(&own, "/capacity/storage")), (&backing["nodeAffinity"], "64Mi"));

    scenario.kubectl(r#"patch pvc data --patch {"spec":{"resources":{"requests":{"storage":"1Gi"}}}}"#).run();
    let spec = json!({"volumeSnapshotClassName": "larder", "source": {"persistentVolumeClaimName": "data"}});
    let metadata = json!({"name": "copy", "namespace": scenario.name});
    apply(&json!({"apiVersion": "snapshot.storage.k8s.io/v1", "kind": "VolumeSnapshot", "metadata": metadata, "spec": spec})).run();
    assert!(scenario.warning("data", "VolumeResizeFailed").contains("allowVolumeExpansion"));
    assert!(scenario.warning("data", "NoBackingSnapshots").contains("not a CSI driver's"));

    pod.delete();
    patiently(scenario.kubectl("delete volumesnapshot/copy pvc/data")).run();
    patiently(kubectl("wait --for jsonpath={.status.phase}=Released pv").arg(&volume)).run();
    assert_eq!(system("get pvc -o jsonpath={.status.phase}{.metadata.deletionTimestamp}").arg(&volume).run(), "Bound");
    kubectl(r#"patch pv --patch {"spec":{"persistentVolumeReclaimPolicy":"Delete"}}"#).arg(&volume).run();
    await_nothing_behind(&volume);
}
