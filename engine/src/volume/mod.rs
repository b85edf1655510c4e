//! A volume's life on its worker.

mod destage;
mod end;
mod kin;
mod logs;
mod ram_disk;
mod resume;
mod start;
mod trust;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use larder_cache::{Mode, Stack};
use larder_control::{Attached, VolumeName};
use larder_export::{Export, Spec};
use larder_origin::Origin;

pub use self::logs::OUTLINE;
use crate::error::VolumeError;
use crate::exports::kind;
use crate::state::{Kinship, OriginRecord, VolumeRecord};
use crate::worker::Worker;

/// Leaves room, in the pool's name for a parent, for the image's size.
pub const MAX_PARENT_ID: usize = larder_io::MAX_PARENT_ID - 20;

/// The pool's name for a parent. Copies of different sizes are not of one image, whatever they are said to be.
fn parent_name(kinship: &Kinship) -> String {
    format!("{}\n{:x}", kinship.parent_id, kinship.image_size)
}

/// The ID within the pool's name for a parent.
pub fn parent_id(name: &str) -> String {
    name.lines().next().unwrap_or_default().to_owned()
}

pub struct Served {
    pub record: VolumeRecord,
    known: OriginRecord,
    pub origin: Rc<dyn Origin>,
    pub cached: Rc<Stack>,
    /// The modes of L1 and L2 that are in force.
    pub modes: [Mode; 2],
    cutting: RefCell<Option<destage::Cut>>,
    export: Box<dyn Export>,
    /// Whether `keep_cache` was asked for, and the private lines were dropped all the same.
    overruled: Cell<bool>,
    told_of_failed_flush: Cell<bool>,
}

impl Served {
    pub fn attached(&self) -> Attached {
        Attached {
            export: self.record.export,
            address: self.export.address(),
            size: self.origin.size(),
            warning: self.warning(),
        }
    }

    fn warning(&self) -> Option<String> {
        let name = &self.record.name;
        if self.record.parent_id.is_some() && self.known.kinship.is_none() {
            return Some(format!(
                "this origin was attached before and may have changed, so it does not share the parent; only if it is \
                 an unwritten copy of the parent, run `larder detach {name} --forget` and attach it again"
            ));
        }
        let cold = "the cache starts cold, since the origin has changed or was last attached under another name";
        self.overruled.get().then(|| cold.to_owned())
    }

    pub async fn grow(&self, size: u64) -> Result<Attached, VolumeError> {
        self.origin.grow(size).await?;
        self.export.resize().await?;
        Ok(self.attached())
    }
}

impl Worker {
    fn spec(&self, record: &VolumeRecord, read_only: bool) -> Spec {
        let (dir, keeper) = (self.node.state.exports(), self.node.keeper.clone());
        // Without its outline, damage to the unsynced end of a log on L2 would pass for a tear.
        let writes_need_keeper = record.ram_log.is_some() || record.disk_log.is_some();
        Spec { kind: kind(record.export), token: record.token.clone(), dir, read_only, keeper, writes_need_keeper }
    }

    /// A volume's record as it is on disk, where an attempt that failed may have added to it.
    pub async fn stored(&self, name: &VolumeName) -> Result<VolumeRecord, VolumeError> {
        let wanted = name.clone();
        self.with_state(move |state| state.volume(&wanted)).await?.ok_or_else(|| VolumeError::Unknown(name.clone()))
    }

    async fn save_volume(&self, record: &VolumeRecord) -> Result<(), VolumeError> {
        let record = record.clone();
        Ok(self.with_state(move |state| state.save_volume(&record)).await?)
    }

    async fn save_origin(&self, record: &OriginRecord) -> Result<(), VolumeError> {
        let record = record.clone();
        Ok(self.with_state(move |state| state.save_origin(&record)).await?)
    }
}
