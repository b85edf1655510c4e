//! An image's header object, which bears Ceph's lock and Larder's record of who last held it.

use std::ffi::CStr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::error::{Doing, RbdError};
use super::image::Image;
use super::pool::{Locker, Pool, Roll};
use crate::error::{OriginError, Result};

/// An attribute, because the image's own metadata is copied to its clones and changes only under the lock.
const RECORD: &CStr = c"larder.owner";
const VERSION: u32 = 1;
/// Nobody knows when a lost owner will wake, and Ceph's default is an hour.
const FOR_GOOD: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
/// How often a record that others keep changing is read again.
const ATTEMPTS: usize = 8;

/// Who last attached an image. This is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Record {
    /// Drawn at every attach, and when the lock is broken.
    pub lease: String,
    /// The clients that may hold the lock under this lease.
    pub clients: Vec<String>,
    /// Set while the lease's holder has left the image unlocked, to the [`Header::epoch`] at which it did.
    pub left_at: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    #[serde(flatten)]
    record: Record,
}

/// A record, and the bytes that it was read from.
pub struct Seen {
    pub record: Record,
    bytes: Vec<u8>,
}

pub struct Header {
    pool: Arc<Pool>,
    pub id: String,
    pub object: String,
    /// The image's name, for messages.
    pub name: String,
}

/// An engine that was found not to have let go of an image. Whoever has had the image since is not meant by it.
pub struct Claimant {
    header: Header,
    seen: Seen,
}

impl Claimant {
    /// That engine can write nothing from now on. This fails, and changes nothing, if the image has changed hands.
    pub fn fence(self) -> Result<()> {
        // The clients stay on record, so that this can be repeated after a crash.
        let clients = &self.seen.record.clients;
        self.header.replace(&self.seen, Record { lease: new_lease()?, clients: clients.clone(), left_at: None })?;
        let lockers = self.header.lockers()?;
        lockers.iter().filter(|it| clients.contains(&it.client)).try_for_each(|it| self.header.fence(it))
    }
}

pub fn new_lease() -> Result<String> {
    let mut bytes = [0; 16];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty()).doing("draw", "a lease")?;
    Ok(format!("{:032x}", u128::from_le_bytes(bytes)))
}

impl Header {
    pub fn new(pool: &Arc<Pool>, id: String, name: String) -> Self {
        Self { pool: pool.clone(), object: format!("rbd_header.{id}"), id, name }
    }

    pub fn of(image: &Image, name: &impl ToString) -> Result<Self> {
        let name = name.to_string();
        Ok(Self::new(&image.pool, image.id().doing("identify", &format!("image {name}"))?, name))
    }

    pub fn what(&self) -> String {
        format!("image {}", self.name)
    }

    /// A number that changes whenever any client takes the lock, since it then locks the object map too. Reading the
    /// image or cloning its snapshots leaves it alone. It is always zero for an image that has no object map.
    pub fn epoch(&self) -> Result<u64> {
        let version = self.pool.version(&format!("rbd_object_map.{}", self.id));
        Ok(version.doing("inspect", &self.what())?.unwrap_or(0))
    }

    /// A record that is missing or unreadable is nobody's.
    pub fn read(&self) -> Result<Seen> {
        let bytes = self.pool.attribute(&self.object, RECORD).doing("inspect", &self.what())?;
        let value = serde_json::from_slice::<serde_json::Value>(&bytes).unwrap_or_default();
        if let Some(version) = value["version"].as_u64().filter(|&version| version > VERSION.into()) {
            let fix = format!("its owner's record has format version {version}, which needs a newer Larder");
            return Err(RbdError::Unsuitable { image: self.name.clone(), fix }.into());
        }
        Ok(Seen { record: Stored::deserialize(value).map(|stored| stored.record).unwrap_or_default(), bytes })
    }

    /// Fails as taken over if the record is no longer as it was seen.
    pub fn replace(&self, seen: &Seen, record: Record) -> Result<Seen> {
        let stored = Stored { version: VERSION, record };
        let bytes = serde_json::to_vec(&stored).expect("strings and numbers can be written");
        let swapped = self.pool.swap_attribute(&self.object, RECORD, &seen.bytes, &bytes);
        if !swapped.doing("record the owner of", &self.what())? {
            return Err(self.taken_over());
        }
        Ok(Seen { record: stored.record, bytes })
    }

    /// Replaces whatever record there is. Returns that, and the new one.
    pub fn overwrite(&self, record: &Record) -> Result<(Record, Seen)> {
        for _ in 0..ATTEMPTS {
            let old = self.read()?;
            match self.replace(&old, record.clone()) {
                Err(OriginError::TakenOver { .. }) => {}
                outcome => return outcome.map(|new| (old.record, new)),
            }
        }
        Err(OriginError::Busy { what: self.what() })
    }

    pub fn taken_over(&self) -> OriginError {
        OriginError::TakenOver { volume: self.what() }
    }

    pub fn lockers(&self) -> Result<Vec<Locker>> {
        self.pool.lockers(&self.object).doing("inspect", &self.what())
    }

    fn locked_by(&self, locker: &Locker) -> OriginError {
        RbdError::Locked { image: self.name.clone(), holder: format!("{} at {}", locker.client, locker.address) }.into()
    }

    fn roll_call(&self) -> Result<Roll> {
        self.pool.roll_call(&self.object).doing("reach the owner of", &self.what())
    }

    /// Comes before anything that makes librbd want the lock, since it would break that of a client that Ceph has
    /// forgotten. That is right for any client but an engine, which may be down and have dirty data.
    pub fn check_free(&self) -> Result<()> {
        let (lockers, Record { clients, left_at, .. }) = (self.lockers()?, self.read()?.record);
        for locker in &lockers {
            let is_known =
                |Roll { running, silent }| running.contains(&locker.client) || silent.contains(&locker.client);
            if clients.contains(&locker.client) || !locker.is_automatic() || is_known(self.roll_call()?) {
                return Err(self.locked_by(locker));
            }
        }
        if !clients.is_empty() && left_at == Some(self.epoch()?) {
            let holder = "an engine that is taking it back".to_owned();
            return Err(RbdError::Locked { image: self.name.clone(), holder }.into());
        }
        Ok(())
    }

    /// As [`check_free`](Self::check_free), for what librbd leaves to the lock's owner if that is running.
    pub fn check_owner_runs(&self) -> Result<()> {
        match self.lockers()?.first() {
            Some(locker) if self.roll_call()?.running.contains(&locker.client) => Ok(()),
            _ => self.check_free(),
        }
    }

    /// Blocklists a locker, and only then takes its lock away.
    pub fn evict(&self, locker: &Locker, duration: Duration) -> Result<()> {
        self.pool.cluster.blocklist(&locker.address, duration).doing("blocklist the owner of", &self.what())?;
        self.pool.unlock(&self.object, locker).doing("break the lock of", &self.what())
    }

    /// Ends the lease, and fences whoever holds the lock.
    ///
    /// The lease goes first. An owner that is resuming then either holds the lock by now, or fails at its last step.
    pub fn break_lock(&self) -> Result<()> {
        self.overwrite(&Record { lease: new_lease()?, ..Record::default() })?;
        self.lockers()?.iter().try_for_each(|locker| self.fence(locker))
    }

    fn fence(&self, locker: &Locker) -> Result<()> {
        tracing::warn!(image = self.name, client = locker.client, address = locker.address, "fencing the owner");
        self.evict(locker, FOR_GOOD)
    }

    pub fn claimant(self) -> Result<Option<Claimant>> {
        let seen = self.read()?;
        Ok((!seen.record.clients.is_empty()).then_some(Claimant { header: self, seen }))
    }
}
