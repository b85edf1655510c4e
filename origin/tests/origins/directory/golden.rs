//! A raw image as the parent of new volumes.

use std::fs;
use std::os::unix::fs::{FileExt, symlink};

use larder_io::block_on;
use larder_origin::{ErrorKind, OriginError};

use super::Fixture;
use crate::support::MIB;

#[test]
fn an_image_that_changes_becomes_another_parent_and_its_old_clones_keep_theirs() {
    let fixture = Fixture::new();
    let path = fixture.root.join("base.raw");
    let mut old = [vec![0; MIB as usize], vec![1; 700]].concat();
    fs::write(&path, &old).unwrap();
    let create = |volume: &str| {
        fixture.store.create_from_image(volume, "base.raw", 2 * MIB).unwrap();
        block_on(async { fixture.open(volume).await.lineage().unwrap().parents().to_vec() })
    };
    let first = create("first");
    assert_eq!((first.len(), create("second")), (1, first.clone()));

    fs::File::options().write(true).open(&path).unwrap().write_all_at(&[2], 5).unwrap();
    let third = create("third");
    assert!(third.len() == 1 && third != first && create("first") == first);
    fixture.store.collect().unwrap();
    old.resize(2 * MIB as usize, 0);
    assert!(fixture.contents("second") == old);
    old[5] = 2;
    assert!(fixture.contents("third") == old);
    assert_eq!(fs::read_dir(fixture.root.join("snapshots")).unwrap().count(), 1);
}

#[test]
fn what_is_no_image_or_does_not_fit_makes_nothing() {
    let fixture = Fixture::new();
    fs::write(fixture.root.join("big"), vec![1; 2 * MIB as usize]).unwrap();
    fs::write(fixture.root.join("empty"), "").unwrap();
    symlink("big", fixture.root.join("link")).unwrap();
    let refusal = |image| fixture.store.create_from_image("v", image, MIB).unwrap_err();
    for image in ["empty", "link", "volumes", "../big"] {
        assert_eq!(refusal(image).kind(), ErrorKind::Invalid, "{image}");
    }
    assert!(matches!(refusal("big"), OriginError::SmallerThanSource { .. }));
    assert_eq!(refusal("absent").kind(), ErrorKind::NotFound);
    assert!(
        ["volumes", "snapshots"].iter().all(|folder| fs::read_dir(fixture.root.join(folder)).unwrap().count() == 0)
    );
}
