//! Flushes, and waiting for the log to empty.

use std::rc::Rc;

use larder_io::{Error, Result};

use super::Log;
use super::record::Seq;

impl Log {
    /// Ends the epoch, and returns its last entry once that is in the log.
    ///
    /// That includes a record that is still being written. An entry may be skipped for a rewrite in its own epoch, so
    /// whatever covers the one must cover the other.
    async fn barrier(&self) -> Seq {
        let (last, refused) = {
            let mut state = self.state.borrow_mut();
            state.end_epoch();
            (state.formed, state.refused)
        };
        self.progress
            .wait_until(|| self.state.borrow().written >= last || self.state.borrow().refused != refused)
            .await;
        last.min(self.state.borrow().written)
    }

    pub(super) async fn flush(self: &Rc<Self>) -> Result<()> {
        if !self.is_durable() {
            self.drain().await?;
            return self.below.flush().await;
        }
        self.flushed_lately.set(true);
        self.rhythm.note_flush();
        let direct = self.state.borrow().direct;
        let last = self.barrier().await;
        if self.sync_through(last).await.is_err() {
            self.destaged_through(last).await?;
        }
        if self.state.borrow().direct_flushed < direct {
            self.below.flush().await?;
            let mut state = self.state.borrow_mut();
            state.direct_flushed = state.direct_flushed.max(direct);
        }
        Ok(())
    }

    /// Makes the log durable up to an entry that is in it. Those who wait here together share one sync.
    pub(super) async fn sync_through(self: &Rc<Self>, seq: Seq) -> Result<()> {
        let is_safe = || self.state.borrow().synced >= seq;
        if is_safe() {
            return Ok(());
        }
        let _turn = self.sync_turn.lock(0..1).await;
        if is_safe() {
            return Ok(());
        }
        // After a sync has failed, the next proves nothing of the writes before it.
        if let Some(error) = self.state.borrow().sync_failure {
            return Err(error);
        }
        let covered = self.state.borrow().written;
        let synced = self.change_log(async |disk| disk.flush().await).await;
        let mut state = self.state.borrow_mut();
        state.sync_failure = synced.err();
        synced?;
        state.synced = state.synced.max(covered);
        Ok(())
    }

    /// Waits for `condition`, which destaging brings about, or for the next failure of destaging.
    async fn destaging_until(&self, condition: impl Fn() -> bool) -> Result<()> {
        let failures = self.state.borrow().destage_failures;
        self.to_destage.notify();
        let is_hopeless = || self.state.borrow().destage_failures != failures || self.state.borrow().given_up;
        self.progress.wait_until(|| condition() || is_hopeless()).await;
        if condition() { Ok(()) } else { Err(self.state.borrow().destage_error.unwrap_or(Error::TimedOut)) }
    }

    async fn destaged_through(&self, seq: Seq) -> Result<()> {
        {
            let mut state = self.state.borrow_mut();
            state.wanted = state.wanted.max(seq);
        }
        self.destaging_until(|| self.state.borrow().applied >= seq).await
    }

    pub(super) async fn drain(&self) -> Result<()> {
        self.destaged_through(self.barrier().await).await
    }

    /// No more changes may be on their way to be logged.
    pub(super) async fn empty_and_close(&self) -> Result<()> {
        let tickets = self.state.borrow().tickets;
        self.progress.wait_until(|| self.state.borrow().answered >= tickets).await;
        self.drain().await?;
        let is_open = !self.is_bypassable();
        self.state.borrow_mut().close_wanted |= is_open;
        self.destaging_until(|| self.is_bypassable()).await
    }
}
