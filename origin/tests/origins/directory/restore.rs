//! A directory that is put back from a backup must not pass for what caches remember of its later life.

use std::process::Command;

use larder_io::block_on;

use super::Fixture;
use crate::support::*;

fn backup_of(it: &Fixture) -> Fixture {
    let backup = Fixture::new();
    run(Command::new("cp").args(["-a", "--no-target-directory"]).args([&it.root, &backup.root]));
    backup
}

#[test]
fn a_layer_that_is_frozen_again_after_a_restore_is_another_parent() {
    let it = Fixture::new();
    it.store.create("v", MIB).unwrap();
    let parents = [(backup_of(&it), 1), (it, 2)].map(|(it, byte)| {
        it.fill("v", 0, 4 * KIB, byte);
        it.store.clone_volume("c", "v", MIB).unwrap();
        block_on(async { it.open("c").await.lineage().unwrap().parents().to_vec() })
    });
    assert_ne!(parents[0], parents[1]);
}

#[test]
fn a_restored_volume_never_repeats_a_lease() {
    let it = Fixture::new();
    it.store.create("v", MIB).unwrap();
    let leases = [backup_of(&it), it].map(|it| block_on(async { it.open("v").await.lease() }));
    assert_ne!(leases[0], leases[1]);
}

#[test]
fn a_backup_of_an_attached_volume_lacks_the_stamp_of_its_detach() {
    let it = Fixture::new();
    block_on(async {
        let origin = it.create("v", MIB).await;
        let backup = backup_of(&it);
        fill(&origin, 0, 4 * KIB, 1).await;
        let stamp = origin.close().await.unwrap();
        assert_ne!(backup.open("v").await.found_stamp(), stamp);
        assert_eq!(it.open("v").await.found_stamp(), stamp);
    });
}
