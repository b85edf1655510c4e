//! What a volume's status says, given what its engine says.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::runtime::reflector::ObjectRef;
use larder_control::{Mode, PoolStats, Stats, VolumeStats};
use larder_crds::{CachePolicy, CachedVolume, CachedVolumeStatus, VolumeOwner, VolumeStatistics};

use super::Plugin;
use super::detach::is_forgotten;
use super::terms::Terms;
use crate::capacity::signed;
use crate::error::{Result, clipped};
use crate::events::Warning;
use crate::id::Id;
use crate::loss::{Cause, Stranded};

/// The kubelet brings a pod's files up to date within this time at the latest.
const EDIT_TIME: SignedDuration = SignedDuration::from_secs(90);
const UNCACHED_MODE: &str = "Uncached";
const NO_LOG: &str = "writes go straight to the origin, since the volume has no log on the cache disk; mend l2.path and \
                      restart the engine";

/// What this node knows of a volume that it owns.
pub struct Sighting<'a> {
    volume: &'a CachedVolume,
    owner: &'a VolumeOwner,
    /// `None` for an engine that does not answer.
    pool: Option<&'a Stats>,
    pub served: Option<&'a VolumeStats>,
    forgotten: bool,
    /// Whether the engine has had time to put the whole volume into L2 write-back.
    needs_log: bool,
}

impl Plugin {
    pub(super) fn sight<'a>(
        &self,
        id: &Id,
        volume: &'a CachedVolume,
        owner: &'a VolumeOwner,
        pool: Option<&'a Stats>,
    ) -> Result<Sighting<'a>> {
        let engine = self.engines.of(&owner.pool)?;
        let served = pool.and_then(|pool| pool.volumes.iter().find(|volume| volume.name.as_str() == id.as_str()));
        let absent = served.is_none() && (pool.is_some() || engine.has_no_state());
        let needs_log = served.is_some_and(|served| self.needs_log(volume, owner, served));
        Ok(Sighting { volume, owner, pool, served, forgotten: absent && is_forgotten(id, volume, &engine), needs_log })
    }

    fn needs_log(&self, volume: &CachedVolume, owner: &VolumeOwner, served: &VolumeStats) -> bool {
        let is_asked =
            |terms: Terms| terms.usual_modes[1] == larder_crds::Mode::WriteBack && terms.tuning == served.tuning;
        owner.may_be_dirty
            && self.policies.get(&ObjectRef::new(&owner.pool)).is_some_and(|policy| has_reached_engines(&policy))
            && self.terms_now(volume).is_some_and(is_asked)
    }

    /// What is wrong with a volume, from its engine's own mouth.
    pub(super) async fn trouble_now(&self, id: &Id) -> Result<Option<Warning>> {
        let volume = self.volumes.ready(id).await?;
        let Some(owner) = self.holding(&volume) else { return Ok(None) };
        let pool = self.engines.of(&owner.pool)?.stats_soon().await.ok();
        Ok(self.sight(id, &volume, owner, pool.as_ref())?.trouble())
    }
}

impl Sighting<'_> {
    /// The worst of what is wrong.
    pub fn trouble(&self) -> Option<Warning> {
        let stranded = |cause| Some(Warning::DirtyDataStranded(Stranded::new(self.volume, self.owner, cause)));
        if self.forgotten {
            return stranded(Cause::Forgotten);
        }
        let Some(pool) = self.pool else { return Some(Warning::VolumePaused { pool: self.owner.pool.clone() }) };
        let Some(served @ VolumeStats { fault, data_lost, backlog, .. }) = self.served else {
            return (!self.owner.leaving).then(|| Warning::VolumeFault("its engine has lost it".into()));
        };
        match (fault.clone(), backlog.destage_error.clone()) {
            (Some(fault), _) if *data_lost => stranded(Cause::Unrecoverable(fault)),
            (Some(fault), _) => Some(Warning::VolumeFault(fault)),
            (_, Some(error)) => Some(Warning::DestageFailing(error)),
            _ if self.owner.leaving => {
                Some(Warning::Destaging { bytes: backlog.dirty_bytes, seconds: seconds(backlog.flush_seconds) })
            }
            _ if served.pin_shortfall_bytes > 0 => {
                Some(Warning::PinsDoNotFit { pool: self.owner.pool.clone(), bytes: served.pin_shortfall_bytes })
            }
            _ => {
                let mut warnings = pool.pool.warnings.clone();
                if self.needs_log && served.l2_mode == Mode::WriteThrough {
                    warnings.push(NO_LOG.into());
                }
                let degraded =
                    (!warnings.is_empty()).then(|| Warning::CacheDegraded { pool: self.owner.pool.clone(), warnings });
                degraded.or_else(|| served.files.as_ref()?.problem.clone().map(Warning::FilesNotMapped))
            }
        }
    }

    /// An engine that does not serve the volume has no figures. The last ones then stay, to say what may be lost.
    pub fn status(&self, trouble: Option<&Warning>) -> CachedVolumeStatus {
        let old = self.volume.status.clone().unwrap_or_default();
        let live = self.served.filter(|served| served.fault.is_none());
        CachedVolumeStatus {
            mode: live
                .map(|live| mode(if live.writes_back { Mode::WriteBack } else { live.l1_mode }, live.l2_mode))
                .or(old.mode),
            export: live.map(|live| live.export.to_string()).or(old.export),
            export_reason: live.zip(self.pool).map(|(live, all)| export_reason(live, &all.pool)).or(old.export_reason),
            problem: trouble.map(|trouble| clipped(&trouble.to_string()).into()),
            pin_shortfall_bytes: live.map(|live| signed(live.pin_shortfall_bytes)).filter(|&bytes| bytes > 0),
            statistics: live.map(statistics).or(old.statistics),
        }
    }
}

/// This plugin hears of an edit before the engines do.
fn has_reached_engines(policy: &CachePolicy) -> bool {
    let is_old_news = |ready: &Condition| {
        let age = Timestamp::now().duration_since(ready.last_transition_time.0);
        ready.status == "True" && ready.observed_generation == policy.metadata.generation && age >= EDIT_TIME
    };
    let mut conditions = policy.status.iter().flat_map(|status| &status.conditions);
    policy.metadata.generation == Some(1) || conditions.find(|it| it.type_ == "Ready").is_some_and(is_old_news)
}

/// Write-back if either tier is, or else the mode of the lowest tier in use.
fn mode(l1: Mode, l2: Mode) -> String {
    match (l1, l2) {
        (Mode::Exclude, Mode::Exclude) => UNCACHED_MODE.into(),
        (mode @ Mode::WriteBack, _) | (mode, Mode::Exclude) | (_, mode) => format!("{mode:?}"),
    }
}

/// The engine speaks of its choice for new volumes. One that it took over keeps the device that it has.
fn export_reason(served: &VolumeStats, PoolStats { export, export_reason, .. }: &PoolStats) -> String {
    let reason = match export.as_str() {
        "" => "the engine does not say".into(),
        same if same == served.export.to_string() => export_reason.clone(),
        _ => format!("an earlier engine chose it; when next staged, the volume gets {export} ({export_reason})"),
    };
    clipped(&reason).into()
}

fn seconds(exact: f64) -> i64 {
    exact.ceil() as i64
}

fn statistics(VolumeStats { traffic, backlog, .. }: &VolumeStats) -> VolumeStatistics {
    VolumeStatistics {
        hit_percent: traffic.hit_ratio().map(|ratio| (ratio * 100.0).round() as i32),
        read_bytes: signed(traffic.read_bytes),
        written_bytes: signed(traffic.written_bytes),
        l1_hit_bytes: signed(traffic.l1_hit_bytes),
        l2_hit_bytes: signed(traffic.l2_hit_bytes),
        parent_hit_bytes: signed(traffic.parent_hit_bytes),
        origin_read_bytes: signed(traffic.origin_read_bytes),
        dirty_bytes: signed(backlog.dirty_bytes),
        dirty_age_seconds: seconds(backlog.dirty_age_seconds),
        flush_seconds: seconds(backlog.flush_seconds),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;
    use crate::loss::tests::dirty_volume;

    /// The reason and the dirty bytes that are reported for a volume whose last report had 5.
    fn report(mut served: Value, leaving: bool, warnings: &[&str]) -> (Option<&'static str>, i64) {
        let rest = json!({"name": "db", "origin": "", "export": "fuse", "address": "", "size": 1, "parents": []});
        served.as_object_mut().unwrap().entry("l2Mode").or_insert("WriteBack".into());
        served.as_object_mut().unwrap().extend(rest.as_object().unwrap().clone());
        let pool: Stats = from_value(json!({"pool": {"warnings": warnings}, "volumes": [served]})).unwrap();
        let mut volume = dirty_volume(None);
        volume.status = from_value(json!({"statistics": {"dirtyBytes": 5}})).unwrap();
        let owner = VolumeOwner { leaving, ..volume.spec.owner.clone().unwrap() };
        let (volume, owner, served) = (&volume, &owner, pool.volumes.first());
        let sighting = Sighting { volume, owner, pool: Some(&pool), served, forgotten: false, needs_log: true };
        (sighting.trouble().map(|it| it.reason()), sighting.status(None).statistics.unwrap().dirty_bytes)
    }

    #[test]
    fn the_worst_trouble_is_shown_and_a_fault_keeps_the_last_figures() {
        let no_l2 = &["no L2"];
        assert_eq!(report(json!({"dirtyBytes": 9}), false, &[]), (None, 9));
        assert_eq!(report(json!({}), false, no_l2), (Some("CacheDegraded"), 0));
        assert_eq!(report(json!({"l2Mode": "WriteThrough"}), false, &[]), (Some("CacheDegraded"), 0));
        assert_eq!(report(json!({"pinShortfallBytes": 1}), false, no_l2), (Some("PinsDoNotFit"), 0));
        assert_eq!(report(json!({"files": {"problem": "too many"}}), false, &[]), (Some("FilesNotMapped"), 0));
        assert_eq!(report(json!({"dirtyBytes": 9}), true, no_l2), (Some("Destaging"), 9));
        assert_eq!(report(json!({"destageError": "EIO"}), true, no_l2), (Some("DestageFailing"), 0));
        assert_eq!(report(json!({"fault": "gone"}), true, no_l2), (Some("VolumeFault"), 5));
        assert_eq!(report(json!({"fault": "gone", "dataLost": true}), true, no_l2), (Some("DirtyDataStranded"), 5));
    }

    #[test]
    fn a_volume_that_was_taken_over_is_not_given_the_reason_for_another_export() {
        let served = json!({"name": "db", "origin": "", "export": "fuse", "address": "", "size": 1, "parents": []});
        let reason = |export: &str| {
            let pool = from_value(json!({"export": export, "exportReason": "because"})).unwrap();
            export_reason(&from_value(served.clone()).unwrap(), &pool)
        };
        assert_eq!(reason("fuse"), "because");
        assert!(reason("ublk").ends_with("gets ublk (because)"));
    }

    #[test]
    fn the_mode_shown_is_write_back_or_that_of_the_lowest_tier_in_use() {
        assert_eq!(mode(Mode::WriteBack, Mode::ReadOnly), "WriteBack");
        assert_eq!(mode(Mode::WriteThrough, Mode::ReadOnly), "ReadOnly");
        assert_eq!(mode(Mode::WriteAround, Mode::Exclude), "WriteAround");
        assert_eq!(mode(Mode::Exclude, Mode::Exclude), UNCACHED_MODE);
    }
}
