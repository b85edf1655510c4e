//! Where a volume's data lives: a file or block device, an NBD export, a Ceph RBD image, or thin layers in a directory.

mod address;
mod directory;
mod error;
mod lock;
mod name;
mod nbd;
mod path;
mod rbd;
mod span;
mod uri;

use std::rc::Rc;

use larder_io::{Disk, Lineage, Op};

pub use address::Address;
pub use directory::{SnapshotInfo, Store, VolumeInfo};
pub use error::{ErrorKind, OriginError};
pub use name::Name;
pub use nbd::{HandshakeError, NbdAddress};
pub use path::loan;
pub use rbd::{CephAccess, Claimant, ImageName, RbdAddress, RbdError, RbdStore};

/// A [`Disk`] that holds a volume's only lasting copy.
pub trait Origin: Disk {
    /// The same for the same origin, across restarts, and across reboots and renames where the origin allows.
    fn identity(&self) -> String;

    /// The mark that the origin bore when it was opened, if it has one. See [`close`](Self::close).
    fn found_stamp(&self) -> Option<String>;

    /// The claim that this open holds, which a restarted engine gives to [`open`] as `resume`.
    fn lease(&self) -> Option<String> {
        None
    }

    /// Which ranges still equal a parent's, if the origin knows.
    fn lineage(self: Rc<Self>) -> Option<Rc<dyn Lineage>> {
        None
    }

    fn is_read_only(&self) -> bool;

    /// Makes the origin at least `size` bytes long.
    fn grow(&self, size: u64) -> Op<'_, Result<(), OriginError>>;

    /// Takes a snapshot that holds every write acknowledged before the call. Repeating it changes nothing.
    fn snapshot(&self, _id: &str) -> Op<'_, Result<(), OriginError>> {
        Op::new(async { Err(OriginError::NoSnapshots) })
    }

    /// Flushes and lets go of the origin. Returns the stamp that the next open finds if nobody writes in between.
    fn close(&self) -> Op<'_, Result<Option<String>, OriginError>>;

    /// As [`close`](Self::close), for a process that is about to end and whose successor will resume. An origin whose
    /// lock can outlive a process stays locked, and then needs no stamp.
    fn suspend(&self) -> Op<'_, Result<Option<String>, OriginError>> {
        self.close()
    }
}

/// Opens an origin for this thread's sole use.
///
/// With `resume`, the [lease](Origin::lease) of an earlier open, it changes nothing and fails with
/// [`OriginError::TakenOver`] if anyone has opened the origin since, or with [`OriginError::SyncFailed`]. Origins that
/// have no leases ignore it.
pub async fn open(address: &Address, resume: Option<&str>) -> Result<Rc<dyn Origin>, OriginError> {
    Ok(match address {
        Address::Path(path) => Rc::new(path::PathOrigin::open(path, resume).await?),
        Address::Nbd(address) => Rc::new(nbd::NbdOrigin::open(address, nbd::Patience::default()).await?),
        Address::Lent { socket, key } => Rc::new(path::PathOrigin::borrow(socket, key, resume).await?),
        Address::Directory { root, volume } => directory::open(root, volume, resume).await?,
        Address::Rbd(address) => Rc::new(rbd::RbdOrigin::open(address, resume).await?),
    })
}

/// Takes an origin from an owner that is lost, so that [`open`] succeeds. That owner can write nothing from now on.
pub async fn break_lock(address: &Address) -> Result<(), OriginError> {
    let Address::Rbd(RbdAddress { image, access, .. }) = address.clone() else { return Err(OriginError::NoFencing) };
    larder_io::unblock(move || RbdStore::connect(&access)?.break_lock(&image)).await
}

/// Whether two stamps that differ still show that nothing wrote to the origin, as when only a file's mode has changed.
pub fn same_contents(a: &str, b: &str) -> bool {
    path::contents_stamp(a) == path::contents_stamp(b)
}

/// Checks the size of an origin, or one asked for.
fn check_size(size: u64) -> Result<(), OriginError> {
    if size == 0 || !size.is_multiple_of(larder_io::SECTOR) {
        return Err(OriginError::BadSize { size, fix: "make it a multiple of 512, and more than zero" });
    }
    Ok(())
}

/// The size of the largest volume that Larder makes, in a directory or in Ceph: 64 TiB. On much larger ones librbd's own
/// arithmetic overflows, and it then makes an image that can't be used.
pub const MAX_SIZE: u64 = 64 << 40;

fn check_own_size(size: u64) -> Result<(), OriginError> {
    if size > MAX_SIZE { Err(OriginError::BadSize { size, fix: "ask for at most 64 TiB" }) } else { check_size(size) }
}
