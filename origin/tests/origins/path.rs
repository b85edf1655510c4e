use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Command;

use larder_io::{Buf, Error, block_on};
use larder_origin::{Address, ErrorKind, OriginError};
use tempfile::tempdir;

use crate::suite;
use crate::support::*;

#[test]
fn a_file_passes_the_suite() {
    let dir = tempdir().unwrap();
    let size = 3 * MIB + 512;
    suite::check(&sparse_file(&dir.path().join("disk"), size), vec![0; size as usize]);
}

#[test]
#[ignore = "needs root and loop devices"]
fn devices_of_both_sector_sizes_pass_the_suite() {
    for sector in ["512", "4096"] {
        let dir = tempdir().unwrap();
        sparse_file(&dir.path().join("disk"), 3 * MIB);
        let device = LoopDevice::over(&dir.path().join("disk"), &["--sector-size", sector]);
        suite::check(&device.address(), vec![0; 3 * MIB as usize]);
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_device_has_one_user_and_grows_only_from_outside() {
    let dir = tempdir().unwrap();
    let file = dir.path().join("disk");
    sparse_file(&file, MIB);
    let device = LoopDevice::over(&file, &[]);
    block_on(async {
        let origin = open(&device.address()).await;
        assert_eq!(refusal(&device.address(), None).await.kind(), ErrorKind::Busy);
        assert!(matches!(origin.grow(2 * MIB).await, Err(OriginError::CannotGrow { size: MIB, .. })));
        sparse_file(&file, 2 * MIB);
        run(Command::new("losetup").arg("--set-capacity").arg(&device.0));
        origin.grow(2 * MIB).await.unwrap();
        fill(&origin, MIB, MIB, 1).await;
        origin.close().await.unwrap();

        let read_only = LoopDevice::over(&file, &["--read-only"]);
        let origin = open(&read_only.address()).await;
        assert!(origin.is_read_only() && holds(&origin, MIB, MIB, 1).await);
        assert_eq!(origin.write(0, Buf::zeroed(512)).await, Err(Error::ReadOnly));
        origin.close().await.unwrap();
    });
}

#[test]
fn a_file_has_one_user_under_any_name() {
    let dir = tempdir().unwrap();
    let address = sparse_file(&dir.path().join("disk"), MIB);
    fs::hard_link(dir.path().join("disk"), dir.path().join("link")).unwrap();
    block_on(async {
        let _first = open(&address).await;
        assert_eq!(refusal(&Address::Path(dir.path().join("link")), None).await.kind(), ErrorKind::Busy);
    });
}

#[test]
fn identity_follows_a_rename_and_not_a_name() {
    let dir = tempdir().unwrap();
    let (old, new) = (dir.path().join("old"), dir.path().join("new"));
    let identity = |address: Address| block_on(async { open(&address).await.identity() });
    let first = identity(sparse_file(&old, MIB));
    fs::rename(&old, &new).unwrap();
    assert_eq!(identity(Address::Path(new.clone())), first);
    fs::remove_file(&new).unwrap();
    assert_ne!(identity(sparse_file(&new, MIB)), first);
}

#[test]
fn a_write_right_after_closing_changes_the_stamp() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("disk");
    let address = sparse_file(&path, MIB);
    block_on(async {
        let origin = open(&address).await;
        fill(&origin, 0, 512, 1).await;
        let stamp = origin.close().await.unwrap();
        fs::File::options().write(true).open(&path).unwrap().write_all_at(&[2], 0).unwrap();
        assert_ne!(open(&address).await.found_stamp(), stamp);
    });
}

#[test]
fn a_file_grows_with_zeroes() {
    let dir = tempdir().unwrap();
    let address = sparse_file(&dir.path().join("disk"), 512);
    block_on(async {
        let origin = open(&address).await;
        fill(&origin, 0, 512, 1).await;
        assert_eq!(origin.grow(1000).await.unwrap_err().kind(), ErrorKind::Invalid);
        origin.grow(MIB + 512).await.unwrap();
        assert!(holds(&origin, 0, 512, 1).await && holds(&origin, 512, MIB, 0).await);
    });
}

#[test]
fn what_is_not_a_disk_is_refused() {
    let dir = tempdir().unwrap();
    block_on(async {
        for size in [0, 1000] {
            let error = refusal(&sparse_file(&dir.path().join("disk"), size), None).await;
            assert!(error.to_string().contains("multiple of 512"), "{error}");
        }
        let pipe = dir.path().join("pipe");
        run(Command::new("mkfifo").arg(&pipe));
        for path in [dir.path().to_owned(), pipe] {
            assert_eq!(refusal(&Address::Path(path), None).await.kind(), ErrorKind::Invalid);
        }
        assert_eq!(refusal(&Address::Path(dir.path().join("none")), None).await.kind(), ErrorKind::NotFound);
    });
}
