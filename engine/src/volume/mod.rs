//! A volume's life on its worker.

mod destage;
mod end;
mod kin;
mod learning;
mod logs;
mod ram_disk;
mod resume;
mod rules;
mod start;
mod trust;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use larder_cache::Stack;
use larder_control::{Attached, VolumeName};
use larder_export::{Export, Spec};
use larder_origin::Origin;

pub use self::destage::BRIEFLY;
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
    pub name: VolumeName,
    /// As it is on disk.
    record: RefCell<VolumeRecord>,
    pub known: OriginRecord,
    pub origin: Rc<dyn Origin>,
    pub cached: Rc<Stack>,
    rules: RefCell<rules::Rules>,
    log_files: logs::LogFiles,
    learning: RefCell<Option<larder_io::Task>>,
    cutting: RefCell<Option<destage::Cut>>,
    export: Box<dyn Export>,
    /// Whether `keep_cache` was asked for, and the private lines were dropped all the same.
    overruled: Cell<bool>,
    told_of_failed_flush: Cell<bool>,
}

impl Served {
    pub fn record(&self) -> VolumeRecord {
        self.record.borrow().clone()
    }

    pub fn attached(&self) -> Attached {
        Attached {
            export: self.record.borrow().export,
            address: self.export.address(),
            size: self.origin.size(),
            warning: self.warning(),
        }
    }

    fn warning(&self) -> Option<String> {
        let name = &self.name;
        if self.record.borrow().parent_id.is_some() && self.known.kinship.is_none() {
            return Some(format!(
                "this origin was attached before and may have changed, so it does not share the parent; only if it is \
                 an unwritten copy of the parent, run `larder detach {name} --forget` and attach it again"
            ));
        }
        let cold = "the cache starts cold, since the origin has changed or was last attached under another name";
        self.overruled.get().then(|| cold.to_owned())
    }
}

impl Worker {
    pub async fn grow(&self, served: &Served, size: u64) -> Result<Attached, VolumeError> {
        served.origin.grow(size).await?;
        served.export.resize().await?;
        served.record.borrow_mut().size = served.origin.size();
        self.save_volume(&served.record()).await?;
        // Where it is evicted by size, that has changed.
        self.tune(served, None).await.map(|()| served.attached())
    }

    fn spec(&self, record: &VolumeRecord, read_only: bool) -> Spec {
        let (dir, keeper) = (self.node.state.exports(), self.node.keeper.clone());
        // Without its outline, damage to the unsynced end of a log on L2 would pass for a tear.
        let writes_need_keeper = record.has_log();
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

    /// Changes `record` only once the change is on disk, so that a second try does not take it for done.
    async fn amend_volume(
        &self,
        record: &mut VolumeRecord,
        change: impl FnOnce(&mut VolumeRecord),
    ) -> Result<(), VolumeError> {
        let mut new = record.clone();
        change(&mut new);
        self.save_volume(&new).await.map(|()| *record = new)
    }

    async fn save_origin(&self, record: &OriginRecord) -> Result<(), VolumeError> {
        let record = record.clone();
        Ok(self.with_state(move |state| state.save_origin(&record)).await?)
    }
}
