//! Attaching a volume, and putting its parts together.

use std::rc::Rc;

use larder_cache::{Stack, Volume, VolumeParts};
use larder_control::{Attach, Warm};
use larder_export::Export;
use larder_origin::{Address, Origin};
use tracing::{Instrument, info_span};

use super::Served;
use super::trust::{Found, judge, lines_prefix};
use crate::error::VolumeError;
use crate::exports;
use crate::policy::Verdict;
use crate::state::{Acquaintance, OriginRecord, VolumeRecord, files};
use crate::worker::Worker;

pub(super) fn found(origin: &dyn Origin) -> Found {
    Found { identity: origin.identity(), stamp: origin.found_stamp(), size: origin.size() }
}

impl Worker {
    /// `reserve` is given the origin's identity, and fails if another volume has it.
    pub async fn attach(
        &self,
        attach: Attach,
        address: Address,
        reserve: impl FnOnce(&str) -> Result<(), VolumeError>,
    ) -> Result<Rc<Served>, VolumeError> {
        let export = exports::choose(attach.export)?;
        if attach.take_over {
            larder_origin::break_lock(&address).await?;
        }
        let origin = larder_origin::open(&address, None).instrument(info_span!("open origin")).await?;
        let outcome = async {
            let found = found(&*origin);
            reserve(&found.identity)?;
            let record = VolumeRecord {
                name: attach.name.clone(),
                origin: address.to_string(),
                parent_id: attach.parent_id.clone(),
                export,
                token: files::token()?,
                address: None,
                identity: found.identity.clone(),
                size: found.size,
                lease: origin.lease(),
                stamp_at_stop: None,
                modes: [attach.tuning.l1_mode, attach.tuning.l2_mode],
                tuning: attach.tuning.clone(),
                ram_log: None,
                disk_log: None,
            };
            self.attach_origin(&attach, record, &origin, &found).await
        };
        self.close_on_error(&origin, outcome.await).await
    }

    async fn attach_origin(
        &self,
        attach: &Attach,
        record: VolumeRecord,
        origin: &Rc<dyn Origin>,
        found: &Found,
    ) -> Result<Rc<Served>, VolumeError> {
        let before = self.acquaintance(&found.identity).await?;
        let is_first = matches!(before, Acquaintance::Never);
        let fresh = files::token()?;
        let known = judge(attach, &before, found, &fresh);
        let is_new_map = known.kinship.as_ref().is_some_and(|kinship| kinship.map_id == fresh);
        let written = attach.written.as_ref().map_or(&[][..], |written| &written.ranges);
        let prefix = lines_prefix(&attach.name);
        let is_last = |lines: &str| matches!(&before, Acquaintance::Known(last) if last.lines == lines);
        self.node.pool.forget(|lines| lines != known.lines && (lines.starts_with(&prefix) || is_last(lines)));

        let overruled = attach.keep_cache && !is_first && !is_last(&known.lines);

        let started = async {
            let cached = self.clean_lines(&record, origin, &known, is_new_map.then_some(written)).await?;
            // The origin's record goes first: once the volume's exists, a restart serves it and writes may follow.
            self.save_origin(&known).await?;
            self.save_volume(&record).await?;
            self.serve(record.clone(), known, origin, cached).await
        };
        let outcome = started.await.inspect(|served| served.overruled.set(overruled));
        // No client has learnt the address, so nothing was written, and a first attach may be tried again.
        if outcome.is_err() && larder_export::remove(&self.spec(&record, false)).await.is_ok() {
            let forgotten = record.clone();
            self.with_state(move |state| {
                let record = forgotten;
                state.remove_volume(&record.name)?;
                if is_first { state.remove_origin(&record.identity) } else { Ok(()) }
            })
            .await?;
            self.remove_logs(&record).await?;
        }
        if let Ok(served) = &outcome
            && attach.tuning.warm == Some(Warm::Learned)
        {
            self.begin_learning(served, attach.learned.clone()).await;
        }
        outcome
    }

    pub(super) async fn acquaintance(&self, identity: &str) -> Result<Acquaintance, VolumeError> {
        let identity = identity.to_owned();
        Ok(self.with_state(move |state| state.origin(&identity)).await?)
    }

    pub(super) async fn close_on_error<T>(
        &self,
        origin: &Rc<dyn Origin>,
        outcome: Result<T, VolumeError>,
    ) -> Result<T, VolumeError> {
        if outcome.is_err() {
            let _ = origin.close().await;
        }
        outcome
    }

    pub(super) async fn clean_lines(
        &self,
        record: &VolumeRecord,
        origin: &Rc<dyn Origin>,
        known: &OriginRecord,
        new_map: Option<&[[u64; 2]]>,
    ) -> Result<(Volume, Verdict), VolumeError> {
        let (lineage, verdict) = (origin.clone().lineage(), self.verdict(record, origin.is_read_only()));
        let mut parts = VolumeParts {
            origin: origin.clone(),
            lineage,
            token: &known.lines,
            l2: self.l2()?,
            tuning: verdict.tuning.clone(),
        };
        if let Some(kinship) = &known.kinship {
            let tracked = Rc::new(self.track(origin.clone(), &known.identity, kinship, new_map).await?);
            parts.lineage = Some(tracked.clone());
            parts.origin = tracked;
        }
        Ok((Volume::open(&self.node.pool, parts)?, verdict))
    }

    pub(super) async fn serve(
        &self,
        mut record: VolumeRecord,
        known: OriginRecord,
        origin: &Rc<dyn Origin>,
        (clean, verdict): (Volume, Verdict),
    ) -> Result<Rc<Served>, VolumeError> {
        let log_files = Default::default();
        let cached = self.stack(&mut record, clean, &log_files).instrument(info_span!("recover logs")).await?;
        let exporting = self.export(&mut record, &cached, origin.is_read_only());
        let export = match exporting.instrument(info_span!("export")).await {
            Ok(export) => export,
            Err(error) => {
                cached.stop().await;
                return Err(error);
            }
        };
        tracing::info!(volume = %record.name, origin = record.origin, address = export.address(), "serving");
        let (rules, learning, cutting, overruled, told_of_failed_flush) = Default::default();
        let (name, record, origin, cached) = (record.name.clone(), record.into(), origin.clone(), Rc::new(cached));
        let served = Rc::new(Served {
            name,
            record,
            known,
            origin,
            cached,
            rules,
            log_files,
            learning,
            export,
            cutting,
            overruled,
            told_of_failed_flush,
        });
        self.adopt_verdict(&served, verdict);
        served.warm_all_if_asked();
        self.volumes.borrow_mut().insert(served.name.clone(), served.clone());
        Ok(served)
    }

    async fn export(
        &self,
        record: &mut VolumeRecord,
        cached: &Stack,
        read_only: bool,
    ) -> Result<Box<dyn Export>, VolumeError> {
        let export =
            larder_export::start(&self.spec(record, read_only), cached.disk(), record.address.as_deref()).await?;
        let address = Some(export.address());
        if record.address != address
            && let Err(error) = self.amend_volume(record, |record| record.address = address).await
        {
            export.suspend().await;
            return Err(error);
        }
        Ok(export)
    }
}
