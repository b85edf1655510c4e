//! Makes a FUSE connection and a mount of it that is attached nowhere, so that no crash can leave one behind.

use std::os::fd::{AsRawFd, OwnedFd};

use larder_io::MAX_TRANSFER;
use rustix::fs::{Mode, OFlags};
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};
use rustix::thread::{CapabilitySet, capabilities};

use super::FUSE_DEVICE;
use super::ioctl::LOOP_CONTROL;
use super::sysfs::BLOCK_DEVICES;
use crate::error::{Context, ExportError, Result};

pub fn available() -> Result<()> {
    if !capabilities(None).is_ok_and(|held| held.effective.contains(CapabilitySet::SYS_ADMIN)) {
        return Err(ExportError::NotPrivileged("fuse"));
    }
    open_driver(FUSE_DEVICE, "fuse")?;
    open_driver(LOOP_CONTROL, "loop")?;
    mount::fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC).context("mount", FUSE_DEVICE)?;
    std::fs::metadata(BLOCK_DEVICES).map(drop).context("list", BLOCK_DEVICES)
}

/// Returns the connection and the mount. Nothing here waits for a reply.
pub fn mount() -> Result<(OwnedFd, OwnedFd)> {
    available()?;
    let connection = open_driver(FUSE_DEVICE, "fuse")?;
    let options = [
        ("source", "larder".to_owned()),
        ("fd", connection.as_raw_fd().to_string()),
        ("rootmode", format!("{:o}", libc::S_IFDIR)),
        ("user_id", rustix::process::geteuid().as_raw().to_string()),
        ("group_id", rustix::process::getegid().as_raw().to_string()),
        ("max_read", MAX_TRANSFER.to_string()),
    ];
    let mounted = mount::fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC).and_then(|context| {
        options.iter().try_for_each(|(key, value)| mount::fsconfig_set_string(&context, *key, value))?;
        // The loop driver's threads are not this process. Nobody else has a path to the file.
        mount::fsconfig_set_flag(&context, "allow_other")?;
        mount::fsconfig_create(&context)?;
        mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::MOUNT_ATTR_NOATIME)
    });
    Ok((connection, mounted.context("mount", FUSE_DEVICE)?))
}

fn open_driver(path: &'static str, module: &'static str) -> Result<OwnedFd> {
    rustix::fs::open(path, OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())
        .map_err(|errno| ExportError::NoDriver { path, module, reason: errno.into() })
}
