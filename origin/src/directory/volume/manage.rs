//! Snapshots, growth and closing of an attached volume.

use std::sync::Arc;

use larder_io::{Source, unblock};

use super::load::lease;
use super::top::Top;
use super::view::{Holder, View};
use super::{EVERYTHING, Volume};
use crate::Name;
use crate::check_own_size;
use crate::directory::catalog::{Catalog, Claim};
use crate::directory::format::{LayerId, Token, VolumeRecord, data};
use crate::error::{CLOSED, OriginError, Result};

/// The store's lock, and the record of a volume that is still ours.
struct Session {
    catalog: Catalog,
    name: Name,
    record: VolumeRecord,
}

/// Runs a step on another thread.
async fn step<T: Send + 'static>(session: &Arc<Session>, action: impl FnOnce(&Session) -> T + Send + 'static) -> T {
    let session = session.clone();
    unblock(move || action(&session)).await
}

impl Volume {
    async fn session(&self) -> Result<Arc<Session>> {
        let (layout, name, ours) = (self.layout.clone(), self.name.clone(), self.lease.clone());
        unblock(move || {
            let catalog = Catalog::lock(&layout)?;
            let record = catalog.get(&name)?;
            if lease(&record) != ours {
                return Err(OriginError::TakenOver { volume: name.to_string() });
            }
            Ok(Arc::new(Session { catalog, name, record }))
        })
        .await
    }

    pub async fn snapshot(&self, snapshot: Name) -> Result<()> {
        let _alone = self.managing.lock(0..1).await;
        // This leaves little to sync while writes wait.
        self.top()?.flush().await?;
        let session = self.session().await?;
        let wanted = snapshot.clone();
        if step(&session, move |it| it.catalog.taken(&wanted, &it.name)).await?.is_none() {
            let layer = self.freeze(&session).await?;
            step(&session, move |it| it.catalog.name_snapshot(&snapshot, &it.name, &it.record, layer)).await?;
        }
        drop(session);
        self.tidy().await;
        Ok(())
    }

    async fn freeze(&self, session: &Arc<Session>) -> Result<Option<LayerId>> {
        let _no_writes = self.turns.lock(EVERYTHING).await;
        let old = self.top()?;
        old.flush().await?;
        let layer = old.layer();
        let frozen = step(session, move |it| it.catalog.freeze(&it.name, &it.record, &layer)).await;
        let switched = frozen.and_then(|(layer, new)| new.map_or(Ok(()), |new| self.switch_to(new)).map(|()| layer));
        if switched.is_err() {
            // If the record has moved on, the old top counts as frozen, and no write may reach it.
            let unchanged = |it: &Session| it.catalog.get(&it.name).is_ok_and(|now: VolumeRecord| now == it.record);
            if !step(session, unchanged).await {
                old.fail(larder_io::Error::Os(rustix::io::Errno::IO));
            }
        }
        switched
    }

    fn switch_to(&self, claim: Claim) -> Result<()> {
        let layer = claim.layer.header.id;
        let top = Top::new(claim)?;
        self.view.borrow_mut().holders.push(Holder { layer, data: top.data.clone(), source: Source::Private });
        self.top.replace(Some(top));
        Ok(())
    }

    pub async fn grow(&self, size: u64) -> Result<()> {
        check_own_size(size)?;
        let _alone = self.managing.lock(0..1).await;
        let top = self.top()?;
        if size <= self.size.get() {
            return Ok(());
        }
        let session = self.session().await?;
        let (id, held) = (top.data.id, top.data.files().len());
        let new_files = step(&session, move |it| {
            let files: Vec<_> = data::extend(&it.catalog.layout, id, size)?.into_iter().skip(held).collect();
            data::lock(&it.catalog.layout, id, &files)?;
            let record = VolumeRecord { size: size.max(it.record.size), ..it.record.clone() };
            it.catalog.put(&it.name, &record).map(|()| files)
        });
        top.data.add(new_files.await?)?;
        self.size.set(size);
        Ok(())
    }

    /// Lets go of the volume even if the flush fails. Returns the stamp, if one could be stored.
    pub async fn close(&self) -> Result<Option<Token>> {
        let _alone = self.managing.lock(0..1).await;
        let _no_writes = self.turns.lock(EVERYTHING).await;
        let top = self.top.take().ok_or(CLOSED)?;
        let flushed = top.flush().await;
        top.fail(CLOSED);
        self.view.replace(View::default());
        let stamp = self.restamp().await;
        if let Err(error) = &stamp {
            tracing::warn!(volume = %self.name, %error, "cannot stamp the volume, so its cache will not be kept");
        }
        let files = top.data.files();
        unblock(move || files.iter().try_for_each(|file| file.unlock())).await.map_err(larder_io::Error::from)?;
        flushed?;
        Ok(stamp.ok())
    }

    async fn restamp(&self) -> Result<Token> {
        let (session, stamp) = (self.session().await?, Token::random()?);
        step(&session, move |it| VolumeRecord { stamp, ..it.record.clone() }.update(&it.catalog.layout, &it.name))
            .await?;
        Ok(stamp)
    }
}
