//! A layer's file: its header, and the log that says which blocks it has.
//!
//! A change is appended to the log, without a sync, after its data has been written and before it is acknowledged. So
//! it outlives the process. A power cut could keep such an entry and lose its data, so entries past the header's
//! `committed` count only under the kernel that wrote them. A flush syncs data and log, and then moves `committed`.

use std::collections::HashSet;
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use super::layout::{damaged, private};
use super::{BootId, Content, Folder, Header, ImageId, LayerId, Layout, Run, START, frame};
use crate::directory::block_map::BlockMap;
use crate::error::{Context, Result};

/// `None` leaves a block to the parent.
pub type LayerMap = BlockMap<Option<Content>>;

#[derive(Clone)]
pub struct Layer {
    file: Arc<File>,
    path: Arc<Path>,
    pub header: Header,
}

/// A layer's next file, synced under a temporary name.
pub struct Draft(Layer);

impl Layer {
    pub fn open(layout: &Layout, id: LayerId) -> Result<Self> {
        let path = layout.path(Folder::Layers, id);
        let file = private().open(&path).cannot("open", &path)?;
        // A read that meets a commit by the layer's owner can see half of it.
        let header = Header::read(&file, &path, id).or_else(|_| Header::read(&file, &path, id))?;
        Ok(Self { header, file: Arc::new(file), path: path.into() })
    }

    /// The headers of `top` and its ancestors, oldest first.
    pub fn chain(layout: &Layout, top: LayerId) -> Result<Vec<Header>> {
        let (mut chain, mut seen, mut next) = (Vec::new(), HashSet::new(), Some(top));
        while let Some(id) = next {
            let layer = Self::open(layout, id)?;
            if !seen.insert(id) {
                return Err(damaged(&layer.path));
            }
            next = layer.header.parent;
            chain.push(layer.header);
        }
        chain.reverse();
        Ok(chain)
    }

    /// Writes a whole file for the layer that `header` names. The data that `map` points at must be durable.
    pub fn draft(layout: &Layout, header: Header, map: &LayerMap) -> Result<Draft> {
        let path = layout.path(Folder::Layers, draft_name(header.id));
        let file = private().create(true).truncate(true).open(&path).cannot("create", &path)?;
        let header = Header { boot: BootId::current()?, ..header };
        let mut layer = Self { file: Arc::new(file), path: path.into(), header };
        let mut runs = map.marked().filter_map(|(blocks, content)| Some((blocks, content?))).peekable();
        let mut end = START;
        while runs.peek().is_some() {
            end = layer.append(end, &runs.by_ref().take(frame::MAX_RUNS).collect::<Vec<_>>())?;
        }
        layer.header.compacted = end;
        layer.commit(end)?;
        Ok(Draft(layer))
    }

    /// Shows `apply` the committed changes, in order.
    pub fn replay(&self, apply: impl FnMut(Run)) -> Result<()> {
        let end = self.scan(START, self.header.committed, apply)?;
        if end == self.header.committed { Ok(()) } else { Err(damaged(&self.path)) }
    }

    pub fn load(&self) -> Result<LayerMap> {
        let mut map = LayerMap::default();
        self.replay(|(blocks, content)| map.set(blocks, Some(content)))?;
        Ok(map)
    }

    /// Returns where the intact frames end.
    fn scan(&self, mut at: u64, limit: u64, mut apply: impl FnMut(Run)) -> Result<u64> {
        (&*self.file).seek(SeekFrom::Start(at)).cannot("read", &self.path)?;
        let mut log = BufReader::with_capacity(64 << 10, (&*self.file).take(limit - at));
        while let Some((runs, len)) = frame::read(self.header.id, at, &mut log).cannot("read", &self.path)? {
            runs.into_iter().for_each(&mut apply);
            at += len;
        }
        Ok(at)
    }

    pub fn has_uncommitted(&self) -> Result<bool> {
        Ok(self.file.metadata().cannot("inspect", &self.path)?.len() > self.header.committed)
    }

    /// Whether [`recover`](Self::recover) would go on without changes that the last owner may have acknowledged.
    pub fn has_lost_changes(&self) -> Result<bool> {
        Ok(self.header.boot == BootId::FAILED || self.has_uncommitted()? && self.header.boot != BootId::current()?)
    }

    /// Takes over a top layer: commits the changes that can be trusted, showing them to `apply`, and drops the rest.
    pub fn recover(&mut self, layout: &Layout, data: &[File], apply: impl FnMut(Run)) -> Result<()> {
        // Overwrites leave no trace in the log, and the last owner may have died between a header and its sync.
        let synced = data.iter().try_for_each(File::sync_data).cannot("sync the data of", &self.path);
        synced.and_then(|()| self.sync()).inspect_err(|_| self.note_failure())?;
        if self.header.boot != BootId::current()? {
            return self.start_afresh(layout);
        }
        if self.has_uncommitted()? {
            let end = self.scan(self.header.committed, u64::MAX, apply)?;
            self.truncate(end)?;
            self.commit(end).inspect_err(|_| self.note_failure())?;
        }
        Ok(())
    }

    /// Moves the committed changes to a new file. A node that was cut off from a file server may yet send its dirty
    /// pages to the old one.
    fn start_afresh(&mut self, layout: &Layout) -> Result<()> {
        match Self::draft(layout, self.header, &self.load()?).and_then(|draft| draft.install(layout)) {
            Err(error) if error.is_disk_full() => {
                layout.remove(Folder::Layers, draft_name(self.header.id))?;
                // The rename may have happened all the same.
                layout.sync(Folder::Layers)?;
                *self = Self::open(layout, self.header.id)?;
                // Foreign entries must be gone for good before the header vouches for this kernel's.
                self.truncate(self.header.committed)?;
                self.sync()?;
                self.header.boot = BootId::current()?;
                self.commit(self.header.committed)
            }
            installed => installed.map(|layer| *self = layer),
        }
    }

    /// Warns the next owner that a sync has failed, since its own will succeed whatever was lost. The page cache is
    /// enough for that: no other kernel trusts the uncommitted entries anyway.
    pub fn note_failure(&self) {
        // The file's header may be ahead of ours, and a collection may have acted on it.
        let noted = Header::read(&self.file, &self.path, self.header.id)
            .and_then(|header| Header { boot: BootId::FAILED, ..header }.write(&self.file).cannot("write", &self.path));
        if let Err(error) = noted {
            tracing::error!(%error, "cannot record a failed sync: reboot the node before attaching the volume again");
        }
    }

    /// Names what the layer shows. If it is not frozen after all, the next attempt draws another name.
    pub fn seal(mut self) -> Result<()> {
        self.header.image = ImageId::random()?;
        self.commit(self.header.committed)
    }

    /// Returns the new end of the log.
    pub fn append(&self, mut at: u64, runs: &[Run]) -> Result<u64> {
        for runs in runs.chunks(frame::MAX_RUNS) {
            let frame = frame::encode(self.header.id, at, runs);
            self.file.write_all_at(&frame, at).cannot("write", &self.path)?;
            at += frame.len() as u64;
        }
        Ok(at)
    }

    pub fn truncate(&self, end: u64) -> Result<()> {
        self.file.set_len(end).cannot("truncate", &self.path)
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync_data().cannot("sync", &self.path)
    }

    /// The log up to `end`, and its data, must be durable already.
    pub fn commit(&mut self, end: u64) -> Result<()> {
        self.header.committed = end;
        self.header.write(&self.file).cannot("write", &self.path)?;
        self.sync()
    }
}

fn draft_name(id: LayerId) -> String {
    format!("{id}.draft")
}

impl Draft {
    pub fn install(self, layout: &Layout) -> Result<Layer> {
        let path = layout.path(Folder::Layers, self.0.header.id);
        layout.install(Folder::Layers, &self.0.path, &path)?;
        Ok(Layer { path: path.into(), ..self.0 })
    }
}
