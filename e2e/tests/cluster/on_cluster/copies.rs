//! Snapshots, restores, clones, growth and deletion.

use larder_e2e::{Claim, Format, MIB, Node, Pod, Scenario, Storage, eventually};

/// A filesystem keeps some of its device for itself.
fn assert_grows_to(pod: &Pod<'_>, claim: &Claim<'_>, bytes: u64) {
    let least = if claim.format == Format::Block { bytes } else { bytes * 3 / 4 };
    eventually(&format!("{} has grown", claim.name), || pod.size_of(claim), |size| *size >= least);
}

fn copies_and_grows(name: &str, format: Format) {
    let scenario = Scenario::new(name).with_policy();
    let class = scenario.class(Storage::Local, format, &[]);
    let source = scenario.claim("source", &class, format).create();
    let larger = format.size() * 2 + MIB;

    let mut writer = scenario.pod("writer", Node::B, &[&source]).start();
    let at_snapshot = writer.write(&source);
    source.snapshot("snapshot");
    let at_clone = writer.write(&source);

    let restored = scenario.claim("restored", &class, format).restoring("snapshot").size(larger).create();
    let clone = scenario.claim("clone", &class, format).cloning(&source).create();
    let reader = scenario.pod("reader", Node::B, &[&restored, &clone]).start();
    let latest = writer.write(&source);
    assert_eq!(reader.read(&restored), at_snapshot);
    assert_eq!(reader.read(&clone), at_clone);
    assert_grows_to(&reader, &restored, larger);

    let in_clone = reader.write(&clone);
    assert_eq!(reader.read(&restored), at_snapshot);
    assert_eq!(writer.read(&source), latest);

    // Growing a mounted ext4 takes CAP_SYS_RESOURCE, which root lacks in some sandboxes.
    if format == Format::Ext4 {
        writer.delete();
        source.await_unstaged();
        source.request(larger);
        writer = scenario.pod("grown", Node::B, &[&source]).start();
    } else {
        source.request(larger);
    }
    assert_grows_to(&writer, &source, larger);
    assert_eq!(writer.read(&source), latest);
    let beyond_the_old_end = format.size() / MIB + 8;
    let filled = writer.write_mib(&source, beyond_the_old_end);
    assert_eq!(writer.read_mib(&source, beyond_the_old_end), filled);

    writer.delete();
    scenario.kubectl("delete volumesnapshot snapshot").run();
    source.delete();
    assert_eq!((reader.read(&restored), reader.read(&clone)), (at_snapshot, in_clone), "copies outlive their source");
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn ext4_is_snapshotted_restored_cloned_and_grown() {
    copies_and_grows("copy-ext4", Format::Ext4);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn xfs_is_snapshotted_restored_cloned_and_grown() {
    copies_and_grows("copy-xfs", Format::Xfs);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_block_volume_is_snapshotted_restored_cloned_and_grown() {
    copies_and_grows("copy-block", Format::Block);
}

#[test]
#[ignore = "needs root: runs on a cluster"]
fn a_new_volume_shows_no_byte_of_a_deleted_one_with_the_same_name() {
    let scenario = Scenario::new("same-name").with_policy();
    let class = scenario.class(Storage::Local, Format::Block, &[]);
    let size = 16;
    let create = || scenario.claim("data", &class, Format::Block).size(size * MIB).create();

    let old = create();
    let pod = scenario.pod("old", Node::A, &[&old]).start();
    let secret = pod.write_mib(&old, size);
    for _ in 0..2 {
        assert_eq!(pod.read_mib(&old, size), secret);
    }
    assert!(scenario.engine(Node::A).hits(&old) >= size * MIB);
    pod.delete();
    old.delete();

    let new = create();
    let pod = scenario.pod("new", Node::A, &[&new]).start();
    assert_eq!(new.pool(), scenario.name);
    pod.exec(&format!("cmp --bytes {size}M /dev/zero {}", new.path())).run();
}
