//! Block devices, and read-only views of them.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::command::{BRIEF, Tool};
use super::{Doing, HostError};

/// A device's major and minor number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceNumber(pub u64);

pub fn number(device: &Path) -> Result<DeviceNumber, HostError> {
    Ok(DeviceNumber(fs::metadata(device).doing("find", device)?.rdev()))
}

pub fn size(device: &Path) -> Result<u64, HostError> {
    File::open(device).and_then(|mut file| file.seek(SeekFrom::End(0))).doing("measure", device)
}

/// Writes out what the kernel holds for the device, and flushes it.
pub fn sync(device: &Path) -> Result<(), HostError> {
    File::open(device).and_then(|file| file.sync_all()).doing("flush", device)
}

/// A second device with the same bytes that refuses writes. A read-only mount of a device's node would not.
pub fn read_only_view(device: &Path) -> Result<PathBuf, HostError> {
    if let Some(view) = views(device)?.pop() {
        return Ok(view);
    }
    let losetup = Tool::new("losetup", &["--find", "--show", "--read-only", "--direct-io=on"]);
    Ok(losetup.arg(device).run(BRIEF)?.trim().into())
}

/// Lets the views see that the device has grown.
pub fn resize_views(device: &Path) -> Result<(), HostError> {
    each_view(device, "--set-capacity")
}

pub fn remove_views(device: &Path) -> Result<(), HostError> {
    each_view(device, "--detach")
}

fn each_view(device: &Path, action: &str) -> Result<(), HostError> {
    views(device)?.iter().try_for_each(|view| Tool::new("losetup", &[action]).arg(view).run(BRIEF).map(drop))
}

/// The kernel is asked, so no crash can lose track of one. The kubelet keeps a loop device of its own on every block
/// volume in use, but a writable one.
fn views(device: &Path) -> Result<Vec<PathBuf>, HostError> {
    let losetup = Tool::new("losetup", &["--list", "--raw", "--noheadings", "--output", "NAME,RO", "--associated"]);
    Ok(losetup.arg(device).run(BRIEF)?.lines().filter_map(|line| line.strip_suffix(" 1")).map(PathBuf::from).collect())
}
