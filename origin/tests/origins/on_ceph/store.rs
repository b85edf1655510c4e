//! Making, copying and deleting images.

use std::time::{Duration, SystemTime};

use larder_io::testing::random_bytes;
use larder_io::{Source, block_on};
use larder_origin::{ErrorKind, OriginError};

use super::*;
use crate::support::*;

/// A namespace of its own, in which a test can see all that it leaves.
struct Namespace(String);

impl Namespace {
    fn new() -> Self {
        let name = new_name("volumes").to_string();
        admin(&format!("rbd namespace create {name}"));
        Self(name)
    }

    fn image(&self, name: &str) -> ImageName {
        format!("{}/{name}", self.0).parse().unwrap()
    }

    fn rados(&self, line: &str) -> String {
        admin(&format!("rados -p {} {line}", self.0.replace('/', " -N ")))
    }

    fn assert_empty(&self) {
        let objects = self.rados("ls");
        assert!(!objects.contains('.'), "{objects}");
    }
}

#[test]
#[ignore = "needs Ceph"]
fn every_step_of_a_life_can_be_repeated_and_the_last_leaves_nothing() {
    let (store, place) = (store("larder"), Namespace::new());
    let (first, copy) = (place.image("first"), place.image("copy"));
    let twice = |step: &dyn Fn() -> u64| assert_eq!(step(), step());
    twice(&|| store.create(&first, MIB).unwrap());
    assert!(scribble(&first, 1));
    twice(&|| store.grow(&first, 2 * MIB).unwrap());
    assert_eq!([store.grow(&first, MIB).unwrap(), store.create(&first, MIB).unwrap()], [2 * MIB; 2]);

    let (taken, bytes) = (store.snapshot(&first, "s").unwrap(), export(&first));
    assert!(
        taken.size == 2 * MIB && SystemTime::now().duration_since(taken.created).unwrap() < Duration::from_secs(600)
    );
    assert!(scribble(&first, 2));
    assert_eq!(store.snapshot(&first, "s").unwrap(), taken);
    twice(&|| store.create_from_snapshot(&copy, &first, "s", 3 * MIB).unwrap());
    assert!(store.delete(&first).unwrap_err().to_string().contains("has snapshots"));

    for _ in 0..2 {
        store.delete_snapshot(&first, "s").unwrap();
        store.delete(&first).unwrap();
    }
    assert_eq!(store.size(&first).unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(store.create_from_snapshot(&copy, &first, "s", 3 * MIB).unwrap(), 3 * MIB);
    assert!(block_on(contents(&address(&copy))) == [bytes, vec![0; MIB as usize]].concat());
    store.delete(&copy).unwrap();
    place.assert_empty();
}

#[test]
#[ignore = "needs Ceph"]
fn a_golden_image_is_cloned_by_a_user_who_can_only_read_it_also_after_a_crash() {
    let (bytes, place) = (random_bytes(1, MIB as usize), Namespace::new());
    let (golden, clone) = (import("golden", &bytes, "--image-feature layering"), place.image("v"));
    admin(&format!("rbd snap create {golden}@s"));
    let crashes: [&dyn Fn(); 3] = [
        &|| {},
        // A clone is a blank image until it is given its parent.
        &|| drop(admin(&format!("rbd create {clone} --size 1M"))),
        &|| {
            admin(&format!("rbd create {clone} --size 1M"));
            for object in place.rados("ls").lines().filter(|name| name.contains("header") || name.contains("map")) {
                place.rados(&format!("rm {object}"));
            }
        },
    ];
    let store = store("larder");
    for crash in crashes {
        place.rados("create larder_unfinished.v");
        crash();
        store.create_from_snapshot(&clone, &golden, "s", MIB).unwrap();
        block_on(async {
            let origin = open(&address(&clone)).await;
            assert_eq!(origin.clone().lineage().unwrap().locate(0, MIB), (Source::Parent(0), MIB));
            fill(&origin, 0, 512, 1).await;
            origin.close().await.unwrap();
        });
        // No mark makes a volume that has been used unfinished again.
        place.rados("create larder_unfinished.v");
        store.create_from_snapshot(&clone, &golden, "s", MIB).unwrap();
        assert!(export(&clone) == [&[1; 512], &bytes[512..]].concat());
        store.delete(&clone).unwrap();
        place.assert_empty();
    }
}

#[test]
#[ignore = "needs Ceph"]
fn bad_requests_change_nothing() {
    let (store, place, foreign) = (store("larder"), Namespace::new(), import("volumes", &[1; 1024], ""));
    let (image, new) = (new_name("volumes"), place.image("v"));
    store.create(&image, MIB).unwrap();
    store.snapshot(&image, "s").unwrap();
    for (outcome, cause) in [
        (store.create(&foreign, 512), "exists already"),
        (store.create(&image, 2 * MIB), "exists already"),
        (store.create_from_snapshot(&image, &image, "s", MIB), "exists already"),
        (store.create(&new, 100), "multiple of 512"),
        (store.create(&new, u64::MAX - 511), "at most 64 TiB"),
        (store.grow(&image, u64::MAX - 511), "at most 64 TiB"),
        (store.create(&new_name("golden"), MIB), "does not allow"),
        (store.create_from_snapshot(&new, &image, "absent", MIB), "@absent does not exist"),
        (store.create_from_snapshot(&new, &image, "", MIB), "not valid"),
        (store.create_from_snapshot(&new, &image, "s", 512), "less than the source"),
        (store.grow(&new, MIB), "does not exist"),
    ] {
        let error = outcome.unwrap_err().to_string();
        assert!(error.contains(cause), "{cause}: {error}");
    }
    assert_eq!(export(&foreign), [1; 1024]);
    place.assert_empty();
}

#[test]
#[ignore = "needs Ceph"]
fn the_lock_of_an_attached_image_is_left_alone_even_if_its_owner_is_silent() {
    let (store, image, clone) = (store("larder"), new_name("volumes"), new_name("volumes"));
    let is_busy = |outcome: Result<(), OriginError>| outcome.unwrap_err().kind() == ErrorKind::Busy;
    store.create(&image, MIB).unwrap();
    block_on(async {
        let origin = open(&address(&image)).await;
        assert!(is_busy(store.delete(&image)) && is_busy(store.grow(&image, 2 * MIB).map(drop)));
        assert!(is_busy(store.snapshot(&image, "a").map(drop)));
        for snapshot in ["a", "b"] {
            origin.snapshot(snapshot).await.unwrap();
        }
        store.create_from_snapshot(&clone, &image, "a", MIB).unwrap();
        store.delete_snapshot(&image, "a").unwrap();
        fill(&origin, 0, 512, 1).await;

        forget_locker(&image);
        let store = super::store("larder");
        assert!(is_busy(store.delete_snapshot(&image, "b")) && is_busy(store.delete(&clone)));
        assert_eq!(refusal(&address(&image), None).await.kind(), ErrorKind::Busy);

        let resumed = larder_origin::open(&address(&image), origin.lease().as_deref()).await.unwrap();
        store.delete_snapshot(&image, "b").unwrap();
        store.delete(&clone).unwrap();
        fill(&resumed, 0, 512, 2).await;
    });
    assert_eq!(admin(&format!("rbd snap ls --all {image}")), "");
}

#[test]
#[ignore = "needs Ceph"]
fn a_lock_that_a_crash_of_anything_but_an_engine_left_goes_once_ceph_has_forgotten_its_holder() {
    let image = new_name("volumes");
    store("larder").create(&image, MIB).unwrap();
    let crash = || {
        let mut writer = command(&format!("rbd bench {image} --io-type write --io-threads 1"));
        let mut writer = writer.stdout(std::process::Stdio::null()).spawn().unwrap();
        // A panic must not leave it running: it would wait for ever for a cluster that is gone.
        let has_lock = std::panic::catch_unwind(|| (0..300).any(|_| !locker(&image).is_null()));
        writer.kill().and_then(|()| writer.wait()).unwrap();
        assert!(has_lock.unwrap());
    };
    crash();
    assert_eq!(store("larder").grow(&image, 2 * MIB).unwrap_err().kind(), ErrorKind::Busy);
    forget_locker(&image);
    assert_eq!(store("larder").grow(&image, 2 * MIB).unwrap(), 2 * MIB);
    crash();
    forget_locker(&image);
    assert_eq!(block_on(contents(&address(&image))).len() as u64, 2 * MIB);
}

#[test]
#[ignore = "needs Ceph"]
fn a_retired_image_is_never_taken_for_a_new_one_and_goes_with_its_last_snapshot() {
    let (store, place) = (store("larder"), Namespace::new());
    let (first, copy) = (place.image("first"), place.image("copy"));
    store.create(&first, MIB).unwrap();
    store.snapshot(&first, "empty").unwrap();
    store.sweep(&first).unwrap();
    assert!(store.is_blank(&first).unwrap() && scribble(&first, 1) && !store.is_blank(&first).unwrap());
    store.snapshot(&first, "full").unwrap();
    let bytes = export(&first);

    store.retire(&first).unwrap();
    assert!(matches!(store.create(&first, MIB), Err(OriginError::Exists { .. })));
    assert_eq!(store.is_blank(&first).unwrap_err().kind(), ErrorKind::NotFound);
    store.create_from_snapshot(&copy, &first, "full", MIB).unwrap();
    for snapshot in ["empty", "full"] {
        assert!(store.size(&first).is_ok());
        store.delete_snapshot(&first, snapshot).unwrap();
        store.sweep(&first).unwrap();
    }
    assert_eq!(store.size(&first).unwrap_err().kind(), ErrorKind::NotFound);
    assert!(export(&copy) == bytes && !store.is_blank(&copy).unwrap());
    store.retire(&copy).unwrap();
    place.assert_empty();
}

#[test]
#[ignore = "needs Ceph"]
fn makers_of_one_image_take_turns_and_one_that_died_in_its_turn_holds_up_nobody() {
    let (place, bytes) = (Namespace::new(), random_bytes(1, MIB as usize));
    let (golden, copy) = (import("golden", &bytes, ""), place.image("copy"));
    store("admin").snapshot(&golden, "s").unwrap();
    let make = || {
        store("larder").create_from_snapshot(&copy, &golden, "s", MIB).unwrap();
        admin(&format!("rbd info {copy}")).lines().find(|line| line.contains("block_name_prefix")).unwrap().to_owned()
    };
    let made = std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(make)).map(|maker| maker.join().unwrap()));
    assert!(made.iter().all(|prefix| *prefix == made[0]) && export(&copy) == bytes);

    place.rados("lock get larder_turn.copy rbd_lock --lock-cookie dead");
    store("larder").delete(&copy).unwrap();
    place.assert_empty();
}

#[test]
#[ignore = "needs Ceph"]
fn a_claimant_is_fenced_only_while_nobody_else_has_had_the_image() {
    let (store, image) = (store("larder"), new_name("volumes"));
    store.create(&image, MIB).unwrap();
    assert!(store.claimant(&image).unwrap().is_none());
    block_on(async {
        let old = larder_origin::open(&address(&image), None).await.unwrap();
        let [prompt, late] = [(); 2].map(|()| store.claimant(&image).unwrap().unwrap());
        prompt.fence().unwrap();
        let new = larder_origin::open(&address(&image), None).await.unwrap();
        assert!(matches!(late.fence(), Err(OriginError::TakenOver { .. })));
        assert!(old.write(0, larder_io::Buf::zeroed(4096)).await.is_err());
        new.write(0, larder_io::Buf::zeroed(4096)).await.unwrap();
        new.close().await.unwrap();
    });
    assert!(store.claimant(&image).unwrap().is_none());
}
