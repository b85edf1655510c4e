//! The layer that a volume writes to: batched appends to its log, and flushes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use futures_util::future::join;
use larder_io::{Error, RangeLock, Result, unblock};

use super::data::Data;
use crate::OriginError;
use crate::directory::catalog::Claim;
use crate::directory::format::{Layer, Layout, Run};

/// How far the log may outgrow twice its compact length.
const SLACK: u64 = 256 << 10;

pub struct Top {
    pub data: Rc<Data>,
    layer: RefCell<Layer>,
    /// Where the log ends.
    end: Cell<u64>,
    compact_at: Cell<u64>,
    next_batch: RefCell<Rc<Batch>>,
    appending: RangeLock,
    committing: RangeLock,
    commits_begun: Cell<u64>,
    /// Once it is unknown what the files hold, nothing more is acknowledged.
    failure: Cell<Option<Error>>,
}

#[derive(Default)]
struct Batch {
    runs: RefCell<Vec<Run>>,
    outcome: Cell<Option<Result<()>>>,
}

impl Top {
    /// The layer must have no uncommitted changes.
    pub fn new(Claim { layer, files }: Claim) -> Result<Rc<Self>> {
        let data = Data::new(layer.header.data, files)?;
        data.assume_unsynced();
        Ok(Rc::new(Self {
            data,
            end: Cell::new(layer.header.committed),
            compact_at: Cell::new(compaction_point(layer.header.compacted)),
            layer: RefCell::new(layer),
            next_batch: RefCell::default(),
            appending: RangeLock::default(),
            committing: RangeLock::default(),
            commits_begun: Cell::new(0),
            failure: Cell::new(None),
        }))
    }

    pub fn layer(&self) -> Layer {
        self.layer.borrow().clone()
    }

    pub fn check(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), Err)
    }

    pub fn fail(&self, error: Error) -> Error {
        self.failure.set(self.failure.get().or(Some(error)));
        error
    }

    /// Runs `action` on another thread, which keeps the volume locked even if this one lets go of it.
    async fn with_layer<T: Send + 'static>(
        &self,
        action: impl FnOnce(Layer) -> crate::error::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (layer, locks) = (self.layer(), self.data.files());
        unblock(move || (action(layer), locks).0).await.map_err(OriginError::into_disk_error)
    }

    /// Logs a change whose data has been written. Changes that arrive during an append share the next.
    pub async fn record(&self, run: Run) -> Result<()> {
        let batch = self.next_batch.borrow().clone();
        batch.runs.borrow_mut().push(run);
        let _turn = self.appending.lock(0..1).await;
        if let Some(outcome) = batch.outcome.get() {
            return outcome;
        }
        self.next_batch.take();
        let outcome = self.append(batch.runs.take()).await;
        batch.outcome.set(Some(outcome));
        outcome
    }

    async fn append(&self, runs: Vec<Run>) -> Result<()> {
        self.check()?;
        let at = self.end.get();
        match self.with_layer(move |layer| layer.append(at, &runs)).await {
            Ok(end) => self.end.set(end),
            Err(error) => {
                // Whole frames of a failed append could otherwise be replayed after later ones.
                self.with_layer(move |layer| layer.truncate(at)).await.map_err(|error| self.fail(error))?;
                return Err(error);
            }
        }
        Ok(())
    }

    /// Flushes that arrive during a commit share the next.
    pub async fn flush(&self) -> Result<()> {
        let begun = self.commits_begun.get();
        let _turn = self.committing.lock(0..1).await;
        if self.commits_begun.get() == begun { self.commit().await } else { self.check() }
    }

    async fn commit(&self) -> Result<()> {
        self.check()?;
        self.commits_begun.set(self.commits_begun.get() + 1);
        let end = self.end.get();
        let steps = async {
            if end == self.layer.borrow().header.committed {
                return self.data.sync().await;
            }
            let (data, log) = join(self.data.sync(), self.with_layer(|layer| layer.sync())).await;
            data.and(log)?;
            self.layer.replace(self.with_layer(move |mut layer| layer.commit(end).map(|()| layer)).await?);
            Ok(())
        };
        let Err(error) = steps.await else { return Ok(()) };
        self.fail(error);
        let note = |layer: Layer| {
            layer.note_failure();
            Ok(())
        };
        self.with_layer(note).await.and(Err(error))
    }

    pub fn wants_compaction(&self) -> bool {
        self.end.get() > self.compact_at.get()
    }

    /// Replaces the log with the map that it adds up to. Only writes to blocks that are new to the layer wait.
    pub async fn compact(&self, layout: &Layout) -> Result<()> {
        self.compact_at.set(compaction_point(self.end.get()));
        self.flush().await?;
        let _no_commits = self.committing.lock(0..1).await;
        let _no_appends = self.appending.lock(0..1).await;
        self.commit().await?;
        let (for_draft, layout) = (layout.clone(), layout.clone());
        let draft = self.with_layer(move |old| Layer::draft(&for_draft, old.header, &old.load()?));
        let draft = draft.await?;
        // After a failure here, either file may be the layer's.
        let layer = self.with_layer(move |_| draft.install(&layout)).await.map_err(|error| self.fail(error))?;
        self.end.set(layer.header.committed);
        self.compact_at.set(compaction_point(layer.header.compacted));
        self.layer.replace(layer);
        Ok(())
    }
}

fn compaction_point(compacted: u64) -> u64 {
    compacted.saturating_mul(2).saturating_add(SLACK)
}
