//! How the kernel or a client reaches a volume.
//!
//! An export serves a [`Disk`] from the worker thread that owns it, and is found again after a restart by the token in
//! its [`Spec`]. The [`Keeper`] holds the descriptors that must outlive the process.

mod apart;
mod error;
mod flight;
mod fuse;
mod keeper;
mod nbd;
mod socket;
mod ublk;

use std::path::PathBuf;
use std::rc::Rc;

use larder_io::{Disk, Op, unblock};

pub use error::ExportError;
pub use keeper::{Keeper, KeeperServer, POOL_MEMORY, serve_keeper};

const TOKEN_DIGITS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A block device of the kernel's ublk driver.
    Ublk,
    /// A block device: a FUSE file under a loop device with direct I/O.
    Fuse,
    /// An NBD server on a Unix socket.
    Nbd,
}

impl Kind {
    /// Says why this process cannot use the export, if it cannot.
    pub fn available(self) -> Result<(), ExportError> {
        match self {
            Self::Ublk => ublk::available(),
            Self::Fuse => fuse::available(),
            Self::Nbd => Ok(()),
        }
    }

    /// The export and the token that one of the [`Keeper`]'s names stands for, if it stands for a device.
    pub fn of_kept(name: &str) -> Option<(Self, &str)> {
        let prefixes = [(Self::Ublk, ublk::KEPT_PREFIX), (Self::Fuse, fuse::KEPT_PREFIX)];
        prefixes.into_iter().find_map(|(kind, prefix)| Some((kind, name.strip_prefix(prefix)?)))
    }
}

/// One attachment of a volume. It must be the same after a restart.
#[derive(Clone, Debug)]
pub struct Spec {
    pub kind: Kind,
    /// 32 hexadecimal digits that no other attachment on the machine has. Record it before [`start`], since it is the
    /// only way to find what an interrupted start left.
    pub token: String,
    /// A folder for sockets and markers, which volumes may share. It is made if it is missing.
    pub dir: PathBuf,
    pub read_only: bool,
    pub keeper: Keeper,
    /// Whether writes that were acknowledged before a restart may be lost along with what the keeper held.
    ///
    /// If not, a ublk device goes on even after the engine and the keeper have both died. No other export can.
    pub writes_need_keeper: bool,
}

impl Spec {
    /// The token becomes part of paths.
    fn check(&self) -> Result<(), ExportError> {
        if self.token.len() == TOKEN_DIGITS && self.token.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            Ok(())
        } else {
            Err(ExportError::BadToken(self.token.clone()))
        }
    }
}

/// A running export. Dropping it is like a crash: a device stays paused, under `fuse` for as long as the keeper
/// holds it. Start it again, or remove it, on the same thread or in another process.
pub trait Export {
    /// The device's path, or an NBD URI.
    fn address(&self) -> String;

    /// Takes up the size that the disk has grown to.
    fn resize(&self) -> Op<'_, Result<(), ExportError>>;

    /// Finishes all I/O and removes the export. It does not flush the disk.
    ///
    /// A device that is mounted or open goes on working, and the error [`is_busy`](ExportError::is_busy).
    fn stop(&self) -> Op<'_, Result<(), ExportError>>;

    /// Finishes the requests in flight and takes no more, for a process that is about to exit.
    fn suspend(&self) -> Op<'_, ()>;
}

/// Serves `disk`, taking over the device that an earlier process left under the same token if there is one.
///
/// `previous` is the address before a restart. It is used again unless the device died and its number is now taken.
pub async fn start(spec: &Spec, disk: Rc<dyn Disk>, previous: Option<&str>) -> Result<Box<dyn Export>, ExportError> {
    spec.check()?;
    Ok(match spec.kind {
        Kind::Ublk => Box::new(ublk::start(spec, disk, previous).await?),
        Kind::Fuse => Box::new(fuse::start(spec, disk, previous).await?),
        Kind::Nbd => Box::new(nbd::start(spec, disk).await?),
    })
}

/// Removes whatever is left of an export that is not running, and may be repeated.
///
/// I/O that waits on a paused device fails. A device that is still open vanishes when it is last closed.
pub async fn remove(spec: &Spec) -> Result<(), ExportError> {
    spec.check()?;
    let spec = spec.clone();
    match spec.kind {
        Kind::Ublk => ublk::remove(&spec).await,
        Kind::Fuse => unblock(move || fuse::remove(&spec)).await,
        Kind::Nbd => unblock(move || nbd::remove(&spec)).await,
    }
}
