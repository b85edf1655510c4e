//! When a volume's figures are worth a write. Each reaches etcd and every watcher of the volumes.

use std::time::Duration;

use larder_crds::{CachedVolumeStatus, VolumeStatistics};

/// How many volumes have their figures written at one look, however many the node has.
pub const WRITES_PER_LOOK: usize = 2;

const WHILE_MOVING: Duration = Duration::from_secs(30);
const WHILE_CREEPING: Duration = Duration::from_secs(15 * 60);

const DIRTY_STEP: u64 = 64 << 10;
const TRAFFIC_STEP: u64 = 1 << 20;
const HIT_STEP: u32 = 5;

/// The most urgent is first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// That is worth knowing early, should the node be lost.
    TurnedDirty,
    Due,
}

/// `None` unless `new` is worth writing over what was written `age` ago.
pub fn urgency(old: &CachedVolumeStatus, new: &CachedVolumeStatus, age: Duration) -> Option<Urgency> {
    let [was, is] = [old, new].map(|status| status.statistics.clone().unwrap_or_default());
    if was.dirty_bytes == 0 && is.dirty_bytes.unsigned_abs() >= DIRTY_STEP {
        return Some(Urgency::TurnedDirty);
    }
    let rest = |status: &CachedVolumeStatus| CachedVolumeStatus { statistics: None, ..status.clone() };
    let is_moving = has_moved(&was, &is) || rest(old) != rest(new);
    (old != new && age >= if is_moving { WHILE_MOVING } else { WHILE_CREEPING }).then_some(Urgency::Due)
}

fn has_moved(was: &VolumeStatistics, is: &VolumeStatistics) -> bool {
    let by_a_quarter = |was: i64, is: i64| was.abs_diff(is) >= TRAFFIC_STEP.max(was.unsigned_abs() / 4);
    let hits = match (was.hit_percent, is.hit_percent) {
        (Some(was @ 1..), Some(is)) => was.abs_diff(is) >= HIT_STEP,
        (was, is) => was != is,
    };
    hits || was.dirty_bytes.abs_diff(is.dirty_bytes) >= DIRTY_STEP
        || by_a_quarter(was.read_bytes, is.read_bytes)
        || by_a_quarter(was.written_bytes, is.written_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How often a volume's figures are written in a day, looking every five seconds.
    fn writes(at: impl Fn(i64) -> VolumeStatistics) -> usize {
        let status = |second| CachedVolumeStatus { statistics: Some(at(second)), ..CachedVolumeStatus::default() };
        let mut last = 0;
        let is_written = |&now: &i64| {
            let age = Duration::from_secs(now.abs_diff(last));
            urgency(&status(last), &status(now), age).inspect(|_| last = now).is_some()
        };
        (0..86_400).step_by(5).filter(is_written).count()
    }

    #[test]
    fn figures_are_written_the_less_often_the_less_they_move() {
        let idle = VolumeStatistics { hit_percent: Some(90), ..VolumeStatistics::default() };
        assert_eq!(writes(|_| idle.clone()), 0);
        let heartbeat = |now| VolumeStatistics { written_bytes: now * 400, dirty_bytes: now % 2 * 4096, ..idle };
        assert!((90..=96).contains(&writes(heartbeat)));
        assert!((96..=130).contains(&writes(|now| VolumeStatistics { read_bytes: now << 27, ..idle })));
        assert!((2800..=2881).contains(&writes(|now| VolumeStatistics { dirty_bytes: now << 20, ..idle })));
    }
}
