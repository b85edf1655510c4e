//! What must be known of a log before it is read: whether it may hold dirty data, and how far destaging has got.

use larder_io::{BLOCK, BufMut, Disk, Result, SECTOR, now};
use twox_hash::XxHash3_64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::record::{MAX_COUNT, SEGMENT, Seq, VERSION};
use super::{Log, LogDisks, RecoveryError};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Ledger {
    /// Goes up with each write.
    serial: u64,
    /// How often the log has been opened.
    pub cycle: u64,
    /// Records lie in segments below this one. Zero means that the log is closed, and that nothing in it counts.
    pub segments: u64,
    /// The disk below has every entry up to this one.
    pub done: Seq,
    /// The disk below may have entries up to this one. Destaging must go on with a batch that reaches it, or it could
    /// write an entry over one that is newer.
    pub begun: Seq,
    /// The log has held entries up to this one durably.
    pub known: Seq,
    /// How often a process has taken the log over without its outline, which voids any that an earlier one left.
    pub readings: u64,
}

/// The ledger is one block that has this in each of its sectors, so that a torn write leaves the old or the new.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stored {
    /// Of the rest of the sector. Every version keeps this and `version` where they are.
    checksum: u64,
    version: u64,
    ledger: Ledger,
}

impl Ledger {
    pub fn is_open(&self) -> bool {
        self.segments > 0
    }

    /// Destaging up to a `begun` that the log never reached would count writes as done that are yet to come.
    fn is_sound(&self) -> bool {
        self.begun <= self.known && self.done.max(self.known) < MAX_COUNT
    }

    async fn write(self, disk: &dyn Disk, key: u64) -> Result<()> {
        let mut block = BufMut::zeroed(BLOCK as usize);
        for sector in block.chunks_mut(SECTOR as usize) {
            sector[..size_of::<Stored>()]
                .copy_from_slice(Stored { checksum: 0, version: VERSION.into(), ledger: self }.as_bytes());
            let checksum = XxHash3_64::oneshot_with_seed(key, &sector[8..]);
            sector[..8].copy_from_slice(&checksum.to_le_bytes());
        }
        disk.write(0, block.freeze()).await?;
        disk.flush().await
    }

    pub async fn read(disk: &dyn Disk, key: u64) -> std::result::Result<Self, RecoveryError> {
        let block = disk.read(0, BLOCK as usize).await?;
        let intact = |sector: &[u8]| {
            let (stored, _) = Stored::read_from_prefix(sector).ok()?;
            (stored.checksum == XxHash3_64::oneshot_with_seed(key, &sector[8..])).then_some(stored)
        };
        match block
            .chunks(SECTOR as usize)
            .filter_map(intact)
            .max_by_key(|stored| (stored.version, stored.ledger.serial))
        {
            Some(Stored { version, .. }) if version > VERSION.into() => Err(RecoveryError::NewerFormat(version)),
            Some(Stored { ledger, .. }) if ledger.is_sound() => Ok(ledger),
            _ => Err(RecoveryError::NoLedger),
        }
    }
}

impl LogDisks {
    /// A log that is closed has nothing past this offset.
    pub const RECORDS_START: u64 = SEGMENT;

    /// Starts a log that holds nothing. The key must be new.
    pub async fn format(ledger: &dyn Disk, key: u64) -> Result<()> {
        Ledger::default().write(ledger, key).await
    }

    /// Whether this is the ledger that was formatted with `key`.
    pub async fn is_ledger(ledger: &dyn Disk, key: u64) -> bool {
        Ledger::read(ledger, key).await != Err(RecoveryError::NoLedger)
    }

    /// Whether the log of this ledger may hold writes that the disk below lacks.
    pub async fn may_be_dirty(ledger: &dyn Disk, key: u64) -> bool {
        // A killed process may have closed it without making that durable.
        ledger.flush().await.is_err() || Ledger::read(ledger, key).await.map_or(true, |ledger| ledger.is_open())
    }
}

impl Log {
    /// Changes the ledger durably. The caller holds `ledger_turn`.
    ///
    /// It has no deadline, since a write that was given up could land on top of a later one.
    pub(super) async fn amend(&self, change: impl FnOnce(&mut Ledger)) -> Result<()> {
        let mut ledger = {
            let ledger = &mut self.state.borrow_mut().ledger;
            ledger.serial = ledger.serial.saturating_add(1);
            *ledger
        };
        change(&mut ledger);
        ledger.write(&*self.disks.ledger, self.disks.key).await?;
        let state = &mut *self.state.borrow_mut();
        (state.ledger, state.last_amended) = (ledger, Some(now()));
        Ok(())
    }
}
