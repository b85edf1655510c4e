//! Becoming the only owner of an image, and ceasing to be. Every call blocks.
//!
//! An engine keeps the lock while it is stopped or dead. Nobody can write without taking it, so an engine that finds
//! the lock still its own knows that nobody has.

use std::time::Duration;

use rustix::io::Errno;

use super::address::RbdAddress;
use super::cluster::{Cluster, Patience, REQUIRED};
use super::error::{Doing, RbdError};
use super::ffi::RBD_FEATURE_EXCLUSIVE_LOCK;
use super::header::{Header, Record, Seen, new_lease};
use super::image::Image;
use super::layers::{self, Chain};
use super::parents::ParentObjects;
use super::pool::Pool;
use crate::check_size;
use crate::error::Result;

/// A process that has ended has left only requests that are on their way.
const FOR_STRAGGLERS: Duration = Duration::from_secs(24 * 3600);

pub struct Session {
    pub image: Image,
    pub header: Header,
    /// For each parent, where it is read with credentials of its own. Empty without such.
    pub parents: Vec<Option<ParentObjects>>,
    record: Seen,
}

/// An image as it was when it was opened.
pub struct Found {
    pub identity: String,
    pub stamp: String,
    pub lease: String,
    pub chain: Chain,
}

/// Every engine leaves a lease of its own, and every other writer a new epoch.
fn stamp(lease: &str, epoch: u64) -> String {
    format!("{lease}:{epoch}")
}

fn unsuitable(address: &RbdAddress, fix: String) -> Result<()> {
    Err(RbdError::Unsuitable { image: address.image.to_string(), fix }.into())
}

/// Finds what is wrong with an image or its cluster, on a connection that does not wait for ever as a volume's must.
fn probe(address: &RbdAddress) -> Result<()> {
    let (name, what) = (&address.image, &format!("image {}", address.image));
    let pool = Pool::of(&Cluster::connect(&address.access, Patience::Brief)?, name)?;
    let image = Image::inspect(&pool, &name.image, None).doing("open", what)?;
    if !image.has(RBD_FEATURE_EXCLUSIVE_LOCK).doing("inspect", what)? {
        let fix = format!("nothing would keep out a second writer; run `rbd feature enable {name} exclusive-lock`");
        return unsuitable(address, fix);
    }
    for (setting, value) in image.settings().doing("inspect", what)? {
        if let Some((_, needed)) = REQUIRED.iter().find(|(name, needed)| *name == setting && *needed != value) {
            let fix =
                format!("it or its pool overrides a setting; run `rbd config image set {name} {setting} {needed}`");
            return unsuitable(address, fix);
        }
    }
    check_size(image.info().doing("inspect", what)?.size)
}

impl Session {
    pub fn open(address: &RbdAddress, resume: Option<&str>) -> Result<(Self, Found)> {
        probe(address)?;
        let (name, what) = (&address.image, &format!("image {}", address.image));
        let reader = address.parent_access().map(|access| Cluster::connect(&access, Patience::Endless)).transpose()?;
        let pool = Pool::of(&Cluster::connect(&address.access, Patience::Endless)?, name)?;
        let image = Image::open(&pool, &name.image).doing("write to", what)?;
        let header = Header::of(&image, name)?;
        let fsid = pool.cluster.fsid().doing("identify", "the cluster")?;
        let identity = format!("rbd:{fsid}:{}/{}/{}", pool.id(), pool.namespace, header.id);

        let (stamp, record) = match resume {
            Some(lease) => take_back(&image, &header, lease)?,
            None => take(&image, &header)?,
        };
        let lease = record.record.lease.clone();
        let mut session = Self { image, header, parents: Vec::new(), record };
        match layers::read(&session.image, &session.header, &fsid, reader.as_ref()) {
            Ok((chain, parents)) => {
                session.parents = parents;
                Ok((session, Found { identity, stamp, lease, chain }))
            }
            Err(error) => session.release().and(Err(error)),
        }
    }

    /// Gives up the lock and keeps the lease. Returns the stamp that the next open finds if nobody writes in between.
    pub fn release(&self) -> Result<String> {
        self.image.unlock().doing("unlock", &self.header.what())?;
        let (lease, epoch) = (&self.record.record.lease, self.header.epoch()?);
        self.header
            .replace(&self.record, Record { lease: lease.clone(), clients: Vec::new(), left_at: Some(epoch) })?;
        Ok(stamp(lease, epoch))
    }
}

fn lock(image: &Image, header: &Header) -> Result<()> {
    match image.lock() {
        // Another was quicker, and will not hand the lock over.
        Err(Errno::ROFS) => header.check_free().and(Err(Errno::ROFS).doing("lock", &header.what())),
        outcome => outcome.doing("lock", &header.what()),
    }
}

/// Starts a lease. Returns the stamp that the image bore, and the record.
fn take(image: &Image, header: &Header) -> Result<(String, Seen)> {
    header.check_free()?;
    let epoch = header.epoch()?;
    lock(image, header)?;
    let record = Record { lease: new_lease()?, clients: vec![image.pool.cluster.client()], left_at: None };
    let (old, new) = header.overwrite(&record)?;
    Ok((stamp(&old.lease, epoch), new))
}

/// Carries on under a lease, and fences the process that had it. It can be repeated after a crash at any step.
fn take_back(image: &Image, header: &Header, lease: &str) -> Result<(String, Seen)> {
    let (seen, lockers, epoch) = (header.read()?, header.lockers()?, header.epoch()?);
    let is_untouched = match &lockers[..] {
        [] => seen.record.left_at == Some(epoch),
        lockers => lockers.iter().all(|locker| seen.record.clients.contains(&locker.client)),
    };
    if seen.record.lease != lease || !is_untouched {
        return Err(header.taken_over());
    }
    let record = |clients, left_at| Record { lease: lease.to_owned(), clients, left_at };
    let client = image.pool.cluster.client();
    let both = lockers.iter().map(|locker| locker.client.clone()).chain([client.clone()]).collect();
    // A crash from here on leaves the lock with the old client, with this one, or with nobody and the epoch as it is.
    let seen = header.replace(&seen, record(both, Some(epoch)))?;
    lockers.iter().try_for_each(|locker| header.evict(locker, FOR_STRAGGLERS))?;
    lock(image, header)?;
    Ok((stamp(lease, epoch), header.replace(&seen, record(vec![client], None))?))
}
