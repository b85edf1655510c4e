//! A filesystem on a loop device of the test's own.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};
use tempfile::TempDir;

pub const BLOCK: usize = 4096;

pub struct Disk {
    pub device: PathBuf,
    pub root: PathBuf,
    pub scratch: TempDir,
    filesystem: &'static str,
}

impl Disk {
    pub fn mounted(filesystem: &'static str) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let (image, root) = (scratch.path().join("image"), scratch.path().join("a mount"));
        File::create(&image).unwrap().set_len(320 << 20).unwrap();
        fs::create_dir(&root).unwrap();
        let options: &[_] = if filesystem == "xfs" { &["-q"] } else { &["-q", "-b4096", "-N40000"] };
        run(Command::new(format!("mkfs.{filesystem}")).args(options).arg(&image));
        let device = run(Command::new("losetup").args(["--find", "--show"]).arg(&image)).trim().into();
        let disk = Self { device, root, scratch, filesystem };
        disk.mount();
        disk
    }

    pub fn mount(&self) {
        mount(&self.device, &self.root, self.filesystem, MountFlags::empty(), None).unwrap();
    }

    pub fn unmount(&self) -> rustix::io::Result<()> {
        unmount(&self.root, UnmountFlags::empty())
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join(path)
    }

    /// Adds blocks that are full of `byte` to a file, and leaves them in the page cache.
    pub fn append_lazily(&self, path: impl AsRef<Path>, byte: u8, blocks: usize) -> File {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let mut file = File::options().create(true).append(true).open(path).unwrap();
        file.write_all(&vec![byte; blocks * BLOCK]).unwrap();
        file
    }

    pub fn append(&self, path: impl AsRef<Path>, byte: u8, blocks: usize) {
        self.append_lazily(path, byte, blocks).sync_all().unwrap();
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    /// The byte that each block of a range of the device is full of, or '?'.
    pub fn read(&self, [start, end]: [u64; 2]) -> Vec<u8> {
        // The device's own page cache may be behind the filesystem's writes, and its backing file is not.
        let mut bytes = vec![0; (end - start) as usize];
        File::open(self.scratch.path().join("image")).unwrap().read_exact_at(&mut bytes, start).unwrap();
        bytes.chunks(BLOCK).map(|block| if block == [block[0]; BLOCK] { block[0] } else { b'?' }).collect()
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = unmount(&self.root, UnmountFlags::DETACH);
        let _ = Command::new("losetup").arg("--detach").arg(&self.device).status();
    }
}

pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
