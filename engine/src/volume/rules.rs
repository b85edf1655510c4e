//! Following the policy and a volume's tuning, and the map of its files that the rules need.

use std::time::Duration;

use larder_cache::FileTag;
use larder_control::{Explanation, ExportKind, FileMapState, FileQuery, FileUpdate, Share, Tuning};
use larder_io::{Disk, timeout};

use super::{BRIEFLY, Served};
use crate::error::VolumeError;
use crate::policy::{Verdict, mode_shown};
use crate::state::{VolumeRecord, files};
use crate::worker::Worker;

/// How long a volume that leaves write-back is destaged before its writers have to wait for that.
const HEAD_START: Duration = Duration::from_secs(2);
const NO_DEVICE: &str = "rules for files need a block device; attach the volume with another export than nbd";

/// What a volume goes by.
#[derive(Default)]
pub(super) struct Rules {
    verdict: Verdict,
    edition: u64,
    files: FileMapState,
}

impl Worker {
    pub(super) fn verdict(&self, record: &VolumeRecord, read_only: bool) -> Verdict {
        Verdict::new(&self.node.policy(), &record.name, &record.tuning(), read_only)
    }

    /// Notes the verdict that the cache now has, and starts the map of files afresh if it asks for another.
    pub(super) fn adopt_verdict(&self, served: &Served, verdict: Verdict) {
        let mut rules = served.rules.borrow_mut();
        let is_same = std::mem::replace(&mut rules.verdict, verdict).matchers == rules.verdict.matchers;
        if is_same {
            return;
        }
        served.cached.clean().map_file(0..u64::MAX, None);
        let has_device = served.record.borrow().export != ExportKind::Nbd;
        rules.files = FileMapState { problem: (!has_device).then(|| NO_DEVICE.to_owned()), ..FileMapState::default() };
        // JSON's readers keep 53 bits.
        rules.edition = files::random().map_or(rules.edition + 1, |random| random as u64 >> 11);
        let mut queries = self.node.file_queries.lock();
        queries.remove(&served.name);
        if has_device && !rules.verdict.matchers.is_empty() {
            let query = FileQuery {
                name: served.name.clone(),
                device: served.export.address(),
                edition: rules.edition,
                matchers: rules.verdict.matchers.clone(),
            };
            queries.insert(served.name.clone(), query);
        }
    }

    /// Has a volume follow the present policy and `tuning`, or else the tuning that it has.
    pub async fn tune(&self, served: &Served, tuning: Option<Tuning>) -> Result<(), VolumeError> {
        let old = served.record();
        if let Some(tuning) = tuning.filter(|tuning| *tuning != old.tuning()) {
            let record = VolumeRecord { modes: [tuning.l1_mode, tuning.l2_mode], tuning, ..old.clone() };
            self.save_volume(&record).await?;
            served.record.replace(record);
        }
        let verdict = self.verdict(&served.record(), served.origin.is_read_only());
        let was = served.cached.clean().wants_logs();
        if was.into_iter().zip(verdict.writes_back()).any(|(was, will)| was && !will) {
            timeout(HEAD_START, served.cached.drain()).await;
        }
        served.cached.tune(verdict.tuning.clone(), self.l2()?);
        self.adopt_verdict(served, verdict);
        if served.record.borrow().tuning.warm != old.tuning.warm {
            served.cached.stop_warming();
            served.warm_all_if_asked();
        }
        self.keep_up_logs(served).await
    }
}

impl Served {
    /// Succeeds once the origin durably has all that was in a log which the volume no longer uses.
    pub async fn leave_write_back(&self) -> Result<(), VolumeError> {
        let (wanted, had) = (self.cached.clean().wants_logs(), self.cached.has_logs());
        if had.into_iter().zip(wanted).all(|(had, wanted)| wanted || !had) {
            return Ok(());
        }
        self.within(BRIEFLY, async {
            self.cached.close_unwanted_logs().await?;
            if wanted == [false; 2] { self.cached.clean().flush().await } else { Ok(()) }
        })
        .await
    }

    pub fn files(&self) -> Option<FileMapState> {
        let rules = self.rules.borrow();
        (!rules.verdict.matchers.is_empty()).then(|| rules.files.clone())
    }

    pub fn map_files(&self, update: FileUpdate) -> Result<(), VolumeError> {
        let (mut rules, clean) = (self.rules.borrow_mut(), self.cached.clean());
        if update.edition != rules.edition || rules.verdict.matchers.is_empty() {
            return Err(VolumeError::OldEdition);
        }
        let cleared = update.reset.then_some([0, u64::MAX]).into_iter().chain(update.clear);
        // Its sender keeps to the limit. This one leaves room for a change that is half made.
        let has_room = || clean.mapped_extents() < 2 * FileUpdate::MAX_EXTENTS;
        cleared.for_each(|[start, end]| clean.map_file(if has_room() { start..end } else { 0..u64::MAX }, None));
        for extent in update.set.into_iter().take_while(|_| has_room()) {
            clean.map_file(
                extent.start..extent.end,
                Some(FileTag { treatment: extent.matcher, file_size: extent.size }),
            );
        }
        rules.files = update.state;
        Ok(())
    }

    pub async fn explain(&self, ranges: Vec<[u64; 2]>) -> Explanation {
        let (treatments, modes) = (self.rules.borrow().verdict.treatments.clone(), self.cached.modes());
        let coverage = self.cached.clean().coverage(ranges.into_iter().map(|[start, end]| start..end).collect()).await;
        let share = |((treatment, modes), found): ((larder_crds::Treatment, [_; 2]), larder_cache::Coverage)| {
            let [l1_mode, l2_mode] = modes.map(mode_shown);
            let [l1_eviction, l2_eviction] =
                treatment.evictions.map(|it| serde_json::json!(it).as_str().unwrap_or_default().to_owned());
            let larder_cache::Coverage { bytes, l1_bytes, l2_bytes, cached_bytes } = found;
            Share {
                rule: treatment.rule,
                l1_mode,
                l2_mode,
                l1_eviction,
                l2_eviction,
                pin: treatment.pin,
                iops_limit: treatment.qos.iops.limit,
                bytes_per_second_limit: treatment.qos.bytes.limit,
                bytes,
                l1_bytes,
                l2_bytes,
                cached_bytes,
            }
        };
        Explanation {
            shares: treatments.into_iter().zip(modes).zip(coverage).map(share).collect(),
            files: self.files(),
        }
    }
}
