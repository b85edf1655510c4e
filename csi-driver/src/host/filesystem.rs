//! ext4 and XFS: recognising, making, checking, mounting and growing them.

use std::fs;
use std::io::{self, Read};
use std::path::Path;

use super::command::{BRIEF, LENGTHY, Tool};
use super::{Doing, HostError, device, mount};

/// blkid's exit status when it recognises nothing, and also when it could read nothing.
const BLKID_NOTHING: i32 = 2;

/// e2fsck's lowest exit status that means errors are left.
const E2FSCK_UNCORRECTED: i32 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Filesystem {
    #[default]
    Ext4,
    Xfs,
}

/// What a device seems to hold.
#[derive(Debug, PartialEq, Eq)]
pub enum Signature {
    Known(Filesystem),
    Other(String),
    /// This is no proof that the device is blank: it may hold anything, or be unreadable.
    Unrecognised,
}

impl Signature {
    pub fn of(device: &Path) -> Result<Self, HostError> {
        let blkid = Tool::new("blkid", &["--probe", "--output", "value", "--match-tag", "TYPE"]);
        let finished = blkid.arg(device).finish(BRIEF)?;
        match (finished.status.code(), finished.stdout.trim()) {
            (Some(BLKID_NOTHING), _) | (Some(0), "") => Ok(Self::Unrecognised),
            (Some(0), name) => Ok(Filesystem::named(name).map_or_else(|| Self::Other(name.into()), Self::Known)),
            _ => Err(finished.into_error()),
        }
    }

    /// Whether the device can be read, and has neither a partition table nor anything else that blkid knows.
    pub fn is_absent(device: &Path) -> Result<bool, HostError> {
        let read = |file: fs::File| io::copy(&mut file.take(1 << 20), &mut io::sink());
        fs::File::open(device).and_then(read).doing("read", device)?;
        let blkid =
            Tool::new("blkid", &["--probe", "--output", "value", "--match-tag", "TYPE", "--match-tag", "PTTYPE"]);
        let finished = blkid.arg(device).finish(BRIEF)?;
        match finished.status.code() {
            Some(0 | BLKID_NOTHING) => Ok(finished.stdout.trim().is_empty()),
            _ => Err(finished.into_error()),
        }
    }
}

impl Filesystem {
    pub fn named(name: &str) -> Option<Self> {
        [Self::Ext4, Self::Xfs].into_iter().find(|filesystem| filesystem.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
        }
    }

    /// Below this, mkfs leaves out ext4's journal, and refuses to make XFS.
    pub fn least_size(self) -> u64 {
        match self {
            Self::Ext4 => 16 << 20,
            Self::Xfs => 300 << 20,
        }
    }

    pub fn mounted_at(path: &Path) -> Result<Self, HostError> {
        let magic = rustix::fs::statfs(path).doing("look at", path)?.f_type;
        Ok(if magic == libc::XFS_SUPER_MAGIC { Self::Xfs } else { Self::Ext4 })
    }

    /// Makes a filesystem over whatever is there, durably.
    ///
    /// `all_zeroes` spares ext4 from zeroing its inode tables after the first mount, which would fill the cache with
    /// zeroes and give every clone a private copy of them.
    pub fn format(self, device: &Path, all_zeroes: bool) -> Result<(), HostError> {
        let mkfs = match self {
            // `-T default` keeps a small volume from getting a layout that is poor once it has grown.
            Self::Ext4 => Tool::new("mkfs.ext4", &["-q", "-F", "-m", "0", "-b", "4096", "-T", "default", "-E"])
                .arg(if all_zeroes { "nodiscard,assume_storage_prezeroed=1" } else { "nodiscard" }),
            Self::Xfs => Tool::new("mkfs.xfs", &["-q", "-f", "-K", "-s", "size=4096"]),
        };
        mkfs.arg(device).run(LENGTHY)?;
        device::sync(device)
    }

    /// Mends what needs no decision. XFS does that itself, as it is mounted.
    pub fn check(self, device: &Path) -> Result<(), HostError> {
        if self == Self::Ext4 { e2fsck(device, &["-p"]) } else { Ok(()) }
    }

    pub fn mount(self, device: &Path, path: &Path, options: &[String]) -> Result<(), HostError> {
        fs::create_dir_all(path).doing("create", path)?;
        // A clone has its source's UUID, and XFS would take it for a second path to the same disk.
        let own = if self == Self::Xfs { "nouuid" } else { "defaults" };
        let options: Vec<&str> = [own].into_iter().chain(options.iter().map(String::as_str)).collect();
        let mount = Tool::new("mount", &["--no-mtab", "--internal-only", "--types", self.name(), "--options"]);
        mount.arg(options.join(",")).arg("--source").arg(device).arg("--target").arg(path).run(LENGTHY).map(drop)
    }

    /// Grows a mounted filesystem to fill its device, through its journal. One that is read-only is left as it is.
    pub fn grow_mounted(self, device: &Path, path: &Path) -> Result<(), HostError> {
        if mount::is_read_only(path)? {
            return Ok(());
        }
        let tool = match self {
            Self::Ext4 => Tool::new("resize2fs", &[]).arg(device),
            Self::Xfs => Tool::new("xfs_growfs", &["-d"]).arg(path),
        };
        tool.run(LENGTHY).map(drop)
    }
}

/// Growing ext4 while it is not mounted, for where the kernel won't: that takes `CAP_SYS_RESOURCE`.
pub mod unmounted_ext4 {
    use super::*;

    /// Proves the filesystem sound, which resize2fs insists on.
    pub fn verify(device: &Path) -> Result<(), HostError> {
        e2fsck(device, &["-f", "-p"])
    }

    /// This is not journalled. If it is cut short, [`recover`] has to run before anything else.
    pub fn grow(device: &Path) -> Result<(), HostError> {
        Tool::new("resize2fs", &[]).arg(device).run(LENGTHY)?;
        device::sync(device)
    }

    /// Accepts every repair, which is right only because [`verify`] passed before the one thing that has written since.
    pub fn recover(device: &Path) -> Result<(), HostError> {
        e2fsck(device, &["-f", "-y"])?;
        device::sync(device)
    }
}

fn e2fsck(device: &Path, flags: &[&str]) -> Result<(), HostError> {
    let finished = Tool::new("e2fsck", flags).arg(device).finish(LENGTHY)?;
    if finished.status.code().is_some_and(|code| code < E2FSCK_UNCORRECTED) {
        Ok(())
    } else {
        Err(finished.into_error())
    }
}
