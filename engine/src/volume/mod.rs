//! A volume's life on its worker.

mod end;
mod start;
mod trust;

use std::rc::Rc;

use larder_cache::Volume;
use larder_control::{Attached, ExportKind};
use larder_export::{Export, Kind, Spec};
use larder_io::Disk;
use larder_origin::Origin;

use crate::error::VolumeError;
use crate::state::{OriginRecord, VolumeRecord};
use crate::worker::Worker;

pub struct Served {
    pub record: VolumeRecord,
    known: OriginRecord,
    pub origin: Rc<dyn Origin>,
    pub cached: Rc<Volume>,
    export: Box<dyn Export>,
}

impl Served {
    pub fn attached(&self) -> Attached {
        let unshared = self.record.parent_id.is_some() && self.known.kinship.is_none();
        let warning = "this origin was attached before and may have changed, so it does not share the parent; \
                       if it is a fresh copy, run `larder detach --forget` and attach it again";
        Attached {
            export: self.record.export,
            address: self.export.address(),
            size: self.cached.size(),
            warning: unshared.then(|| warning.to_owned()),
        }
    }

    pub async fn grow(&self, size: u64) -> Result<Attached, VolumeError> {
        self.origin.grow(size).await?;
        self.export.resize().await?;
        Ok(self.attached())
    }
}

fn kind(export: ExportKind) -> Kind {
    match export {
        ExportKind::Fuse => Kind::Fuse,
        ExportKind::Nbd => Kind::Nbd,
    }
}

impl Worker {
    fn spec(&self, record: &VolumeRecord, read_only: bool) -> Spec {
        let (dir, keeper) = (self.node.state.exports(), self.node.keeper.clone());
        Spec { kind: kind(record.export), token: record.token.clone(), dir, read_only, keeper }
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
