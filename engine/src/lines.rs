//! The control requests about what is cached. None changes what a volume holds, so none takes its turn.

use larder_cache::{WarmUp, Whose};
use larder_control::{Explanation, FileUpdate, Learned, PurgeTarget, Purged, VolumeName};
use larder_io::block_on;

use crate::engine::Core;
use crate::error::VolumeError;
use crate::volume::{Served, parent_id};

impl Core {
    fn ask<T: Send + 'static>(
        &self,
        name: &VolumeName,
        job: impl AsyncFnOnce(&Served) -> Result<T, VolumeError> + Send + 'static,
    ) -> Result<T, VolumeError> {
        let (entry, name) =
            (self.registry.entry(name).ok_or_else(|| VolumeError::Unknown(name.clone()))?, name.clone());
        match entry.fault {
            Some(fault) => Err(fault.into_error()),
            None => self.workers[entry.worker].run(async move |worker| job(&*worker.served(&name)?).await),
        }
    }

    pub fn warm(&self, name: &VolumeName, bytes_per_second: Option<u64>) -> Result<(), VolumeError> {
        let all = WarmUp::All { bytes_per_second: bytes_per_second.filter(|&rate| rate > 0), insists: true };
        self.ask(name, async |served| {
            served.cached.warm(all);
            Ok(())
        })
    }

    pub fn learned(&self, name: &VolumeName) -> Result<Option<Learned>, VolumeError> {
        self.ask(name, async |served| Ok(served.learned()))
    }

    pub fn explain(&self, name: &VolumeName, ranges: Option<Vec<[u64; 2]>>) -> Result<Explanation, VolumeError> {
        self.ask(name, async |served| Ok(served.explain(ranges.unwrap_or(vec![[0, u64::MAX]])).await))
    }

    pub fn map_files(&self, name: &VolumeName, update: FileUpdate) -> Result<(), VolumeError> {
        self.ask(name, async |served| served.map_files(update))
    }

    /// Ends a clean volume's warm-up, and gives the token of its lines.
    fn ready_for_purge(&self, name: &VolumeName) -> Result<String, VolumeError> {
        self.ask(name, async |served| {
            if served.cached.backlog().bytes > 0 {
                return Err(VolumeError::HasDirty(served.name.clone()));
            }
            served.cached.stop_warming();
            Ok(served.known.lines.clone())
        })
    }

    pub fn purge(&self, target: PurgeTarget) -> Result<Purged, VolumeError> {
        let [l1_bytes, l2_bytes] = match target {
            PurgeTarget::Volume(name) => {
                block_on(self.node.pool.purge(Whose::Volume(&self.ready_for_purge(&name)?))).unwrap_or_default()
            }
            PurgeTarget::Parent(id) => block_on(self.node.pool.purge(Whose::Parents(&|name| parent_id(name) == id)))
                .ok_or(VolumeError::UnknownParent(id))?,
            PurgeTarget::Pool => {
                self.registry
                    .names(|entry| entry.fault.is_none())
                    .iter()
                    .try_for_each(|name| self.ready_for_purge(name).map(drop))?;
                block_on(self.node.pool.purge(Whose::All)).unwrap_or_default()
            }
        };
        Ok(Purged { l1_bytes, l2_bytes })
    }
}
