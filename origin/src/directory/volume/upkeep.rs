//! What an attached volume does in the background: compacting its log, and following merges.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;
use std::time::Duration;

use larder_io::{timeout, unblock};

use super::Volume;
use super::data::Data;
use super::view::Holder;
use crate::directory::format::{DataId, Header, Layer, LayerId, Layout, data};
use crate::error::Result;

/// How long files that a merge has deleted may stay open here, holding their space.
const MERGE_CHECK: Duration = Duration::from_secs(10);
/// The chain is read without a lock, so a merge can delete a file on the way.
const WALK_ATTEMPTS: usize = 8;

impl Volume {
    pub async fn keep_up(self: Rc<Self>) {
        let wants_compaction = || self.top().is_ok_and(|top| top.wants_compaction());
        while self.top().is_ok() {
            timeout(MERGE_CHECK, self.needs_upkeep.wait_until(wants_compaction)).await;
            let _alone = self.managing.lock(0..1).await;
            if let Ok(top) = self.top()
                && top.wants_compaction()
                && let Err(error) = top.compact(&self.layout).await
            {
                tracing::warn!(volume = %self.name, %error, "cannot compact the volume's map");
            }
            self.tidy().await;
        }
    }

    /// Lets go of deleted files.
    pub async fn tidy(&self) {
        let named = |it: &Holder| (data::path(&self.layout, it.data.id, 0), it.data.files());
        let frozen: Vec<_> = self.view.borrow().holders.iter().rev().skip(1).map(named).collect();
        // An NFS client keeps a link to a file that it deletes while open, and a name for one that another deleted.
        let is_deleted = |file: &File| !file.metadata().is_ok_and(|metadata| metadata.nlink() > 0);
        if !frozen.is_empty()
            && unblock(move || {
                frozen.iter().any(|(path, files)| !path.exists() || files.iter().any(|it| is_deleted(it)))
            })
            .await
            && let Err(error) = self.follow_merges().await
        {
            tracing::warn!(volume = %self.name, %error, "cannot read the volume's chain again");
        }
    }

    /// Takes no lock of the store's, because its caller may be a write that a snapshot is waiting for.
    pub async fn follow_merges(&self) -> Result<()> {
        let _alone = self.following.lock(0..1).await;
        let mut outcome = self.walk_chain().await;
        for _ in 1..WALK_ATTEMPTS {
            if outcome.is_err() {
                outcome = self.walk_chain().await;
            }
        }
        outcome
    }

    async fn walk_chain(&self) -> Result<()> {
        let (layout, top) = (self.layout.clone(), self.top()?.layer().header.id);
        let mut open: HashMap<_, _> =
            self.view.borrow().holders.iter().map(|it| (it.data.id, it.data.clone())).collect();
        let counts = open.iter().map(|(id, data)| (*id, data.files().len())).collect();
        let mut chain = Vec::new();
        for (header, files) in unblock(move || read_chain(&layout, top, &counts)).await? {
            if let Some(files) = files {
                open.insert(header.data, Data::new(header.data, files)?);
            }
            chain.extend(open.get(&header.data).map(|data| (header.id, data.clone())));
        }
        self.view.borrow_mut().follow(&chain);
        Ok(())
    }
}

/// The chain, with the data files of those layers for which `open` doesn't count them all.
fn read_chain(
    layout: &Layout,
    top: LayerId,
    open: &HashMap<DataId, usize>,
) -> Result<Vec<(Header, Option<Vec<File>>)>> {
    layout.revalidate()?;
    let with_files = |header: Header| {
        // A merge can add files to a layer's. The top's hold the locks, and are never opened twice.
        let has_all = |&count| header.id == top || !data::path(layout, header.data, count).exists();
        let files = (!open.get(&header.data).is_some_and(has_all)).then(|| data::open(layout, header.data));
        Ok((header, files.transpose()?))
    };
    Layer::chain(layout, top)?.into_iter().map(with_files).collect()
}
