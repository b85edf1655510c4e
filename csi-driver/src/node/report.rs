//! Writing the status of this node's volumes. News is written at once, and figures wait their turn.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use larder_crds::{CachedVolume, CachedVolumeStatus};
use serde_json::json;
use tokio::time::Instant;

use super::Plugin;
use super::pace::{Urgency, WRITES_PER_LOOK, urgency};
use super::status::Sighting;
use crate::error::Result;
use crate::events::Warning;
use crate::id::Id;
use crate::records::difference;

#[derive(Default)]
pub struct Reports {
    written: HashMap<Id, Written>,
    /// The figures that this look has found worth writing.
    waiting: Vec<(Urgency, Reverse<Duration>, Report)>,
}

/// The last time that a volume's status was brought up to date.
struct Written {
    at: Instant,
    reason: Option<&'static str>,
}

struct Report {
    id: Id,
    volume: CachedVolume,
    status: CachedVolumeStatus,
    trouble: Option<Warning>,
}

impl Reports {
    pub fn retain(&mut self, keep: impl Fn(&Id) -> bool) {
        self.written.retain(|id, _| keep(id));
    }

    /// A new mode or kind of trouble is news.
    pub async fn note(
        &mut self,
        plugin: &Plugin,
        id: &Id,
        volume: &CachedVolume,
        sighting: &Sighting<'_>,
    ) -> Result<()> {
        let old = volume.status.clone().unwrap_or_default();
        let last = self.written.entry(id.clone()).or_insert_with(|| Written { at: Instant::now(), reason: None });
        let is_news = |trouble: &Option<Warning>| {
            last.reason != trouble.as_ref().map(Warning::reason) || old.problem.is_some() != trouble.is_some()
        };
        let mut trouble = sighting.trouble();
        if trouble.is_some() && is_news(&trouble) {
            // The pool was asked before the volume was seen to be mounted, so it is asked again before any alarm.
            trouble = plugin.trouble_now(id).await?;
        }
        let (status, age) = (sighting.status(trouble.as_ref()), last.at.elapsed());
        let (is_news, urgency) = (is_news(&trouble) || status.mode != old.mode, urgency(&old, &status, age));
        let report = || Report { id: id.clone(), volume: volume.clone(), status, trouble };
        match urgency {
            _ if is_news => return self.write(plugin, report()).await,
            Some(urgency) => self.waiting.push((urgency, Reverse(age), report())),
            None => {}
        }
        Ok(())
    }

    /// Ends a look. Those that have waited longest go first, and the rest are found again.
    pub async fn write_figures(&mut self, plugin: &Plugin) -> Result<()> {
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.sort_by_key(|&(urgency, age, _)| (urgency, age));
        for (.., report) in waiting.into_iter().take(WRITES_PER_LOOK) {
            self.write(plugin, report).await?;
        }
        Ok(())
    }

    async fn write(&mut self, plugin: &Plugin, Report { id, volume, status, trouble }: Report) -> Result<()> {
        let old = volume.status.clone().unwrap_or_default();
        if let Some(patch) = difference(&json!(old), &json!(status))
            && !plugin.volumes.report_if_unchanged(&id, &volume, patch).await?
        {
            return Ok(());
        }
        self.written.insert(id, Written { at: Instant::now(), reason: trouble.as_ref().map(Warning::reason) });
        if let Some(trouble) = trouble.filter(|_| status.problem != old.problem) {
            plugin.events.warn(volume.spec.claim.as_ref(), &trouble).await;
        }
        Ok(())
    }
}
