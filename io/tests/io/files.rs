//! Real files and devices.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::rc::Rc;

use larder_io::testing::{exercise, random_bytes};
use larder_io::{Disk, Erase, Error, FileDisk};

use crate::on_each_backend;

const SIZE: usize = 3 << 20;

fn disk_with(contents: &[u8], folder: &Path) -> Rc<FileDisk> {
    let mut file = tempfile::tempfile_in(folder).unwrap();
    file.write_all(contents).unwrap();
    Rc::new(FileDisk::new(file).unwrap())
}

async fn matches_a_byte_vector(folder: &Path) {
    let initial = random_bytes(1, SIZE + 512);
    let disk = disk_with(&initial, folder);
    exercise(disk.clone(), initial, 2, 600).await;
    disk.write(SIZE as u64, larder_io::Buf::zeroed(512)).await.unwrap();
    assert_eq!(disk.refresh_size().unwrap(), SIZE as u64 + 512);
}

#[test]
fn a_file_matches_a_byte_vector() {
    on_each_backend(async || matches_a_byte_vector(Path::new(env!("CARGO_TARGET_TMPDIR"))).await);
}

#[test]
fn reading_past_the_end_gives_no_bytes_and_unmapping_frees_space() {
    on_each_backend(async || {
        let disk = disk_with(&random_bytes(1, SIZE), Path::new(env!("CARGO_TARGET_TMPDIR")));
        assert_eq!(disk.read(SIZE as u64 - 512, 8192).await.err(), Some(Error::Short));
        disk.erase(0, SIZE as u64, Erase::Unmap).await.unwrap();
        assert!(disk.file().metadata().unwrap().blocks() < 64);
    });
}

fn run(program: &str, args: &[&str]) -> String {
    let output = Command::new(program).args(args).output().unwrap();
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

struct Undo<'a>(&'a str, &'a [&'a str]);

impl Drop for Undo<'_> {
    fn drop(&mut self) {
        let _ = Command::new(self.0).args(self.1).status();
    }
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_device_with_large_sectors_and_a_file_on_it_take_small_writes() {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (image, mount) = (folder.path().join("image"), folder.path().join("mount"));
    let initial = random_bytes(3, 16 << 20);
    fs::write(&image, &initial).unwrap();
    let device = run("losetup", &["--find", "--show", "--sector-size", "4096", image.to_str().unwrap()]);
    let _detach = Undo("losetup", &["--detach", &device]);
    larder_io::block_on(async {
        let disk = FileDisk::new(File::options().read(true).write(true).open(&device).unwrap()).unwrap();
        assert!(disk.is_direct());
        exercise(Rc::new(disk), initial, 4, 600).await;
    });

    run("mkfs.ext4", &["-qF", &device]);
    fs::create_dir(&mount).unwrap();
    run("mount", &[&device, mount.to_str().unwrap()]);
    let _unmount = Undo("umount", &["--lazy", mount.to_str().unwrap()]);
    on_each_backend(async || matches_a_byte_vector(&mount).await);
}
