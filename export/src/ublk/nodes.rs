//! A ublk device's entries in `/sys` and `/dev`.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use larder_io::SECTOR;
use rustix::fs::{CWD, FileType, Mode, makedev, mknodat};
use rustix::io::Errno;

use crate::error::{Context, Result, unless_missing};

pub const CONTROL: &str = "/dev/ublk-control";
const DEVICES: &str = "/sys/class/ublk-char";

/// The number of a ublk device, which is anyone's once it is free.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Number(pub u32);

/// One of the devices that the driver makes.
pub struct Node {
    name: String,
    class: &'static str,
}

pub fn open_control() -> io::Result<File> {
    File::options().read(true).write(true).open(Node { name: "ublk-control".into(), class: "misc" }.provide()?)
}

impl Number {
    pub fn parse(address: &str) -> Option<Self> {
        address.strip_prefix("/dev/ublkb")?.strip_suffix("p1")?.parse().ok().map(Self)
    }

    /// Those of every program. There are none without the driver.
    pub fn all() -> Result<Vec<Self>> {
        let entries = match fs::read_dir(DEVICES) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.context("list", DEVICES)?,
        };
        let number =
            |entry: io::Result<fs::DirEntry>| entry.ok()?.file_name().to_str()?.strip_prefix("ublkc")?.parse().ok();
        Ok(entries.filter_map(number).map(Self).collect())
    }

    /// What the server takes requests from.
    pub fn channel(self) -> Node {
        Node { name: format!("ublkc{}", self.0), class: "ublk-char" }
    }

    pub fn disk(self) -> Node {
        Node { name: format!("ublkb{}", self.0), class: "block" }
    }

    /// The disk's one partition.
    pub fn volume(self) -> Node {
        Node { name: format!("ublkb{}p1", self.0), class: "block" }
    }
}

impl Node {
    pub fn path(&self) -> PathBuf {
        Path::new("/dev").join(&self.name)
    }

    pub fn attribute(&self, name: &str) -> PathBuf {
        ["/sys/class", self.class, &self.name, name].iter().collect()
    }

    /// Whether the kernel has the device, whatever `/dev` says.
    pub fn exists(&self) -> bool {
        self.attribute("dev").exists()
    }

    pub fn size(&self) -> Result<u64> {
        let path = self.attribute("size");
        let sectors = fs::read_to_string(&path).and_then(|text| text.trim().parse::<u64>().map_err(io::Error::other));
        Ok(sectors.context("read", path)? * SECTOR)
    }

    /// Returns the path, first making the node in a `/dev` that the kernel does not fill.
    ///
    /// One that an earlier device left there is replaced, since its numbers may now be those of any other disk.
    pub fn provide(&self) -> io::Result<PathBuf> {
        let (path, text) = (self.path(), fs::read_to_string(self.attribute("dev"))?);
        let numbers = text.trim().split_once(':').and_then(|(major, minor)| major.parse().ok().zip(minor.parse().ok()));
        let device = numbers.map(|(major, minor)| makedev(major, minor)).ok_or(io::ErrorKind::InvalidData)?;
        let kind = if self.class == "block" { FileType::BlockDevice } else { FileType::CharacterDevice };
        let is_right = || {
            rustix::fs::stat(&path).is_ok_and(|it| FileType::from_raw_mode(it.st_mode) == kind && it.st_rdev == device)
        };
        if !is_right() {
            self.unlink()?;
            match mknodat(CWD, &path, kind, Mode::RUSR | Mode::WUSR, device) {
                Err(Errno::EXIST) if is_right() => {}
                made => made?,
            }
        }
        Ok(path)
    }

    /// Removes the node, and leaves alone anything else that has its name.
    pub fn unlink(&self) -> io::Result<()> {
        match rustix::fs::lstat(self.path()).map(|found| FileType::from_raw_mode(found.st_mode)) {
            Ok(FileType::BlockDevice | FileType::CharacterDevice) => unless_missing(fs::remove_file(self.path())),
            _ => Ok(()),
        }
    }
}
