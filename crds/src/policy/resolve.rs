//! What a policy's rules and a claim's annotations come to for one volume.

use std::collections::BTreeMap;

use super::{Eviction, FileMatch, Mode, PoolSettings, QosSettings, RuleSettings};
use crate::Amount;

/// A volume, and what has been granted to it beyond the policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subject<'a> {
    /// `None` outside Kubernetes, where no rule with `namespaces` matches.
    pub namespace: Option<&'a str>,
    pub name: &'a str,
    pub labels: &'a BTreeMap<String, String>,
    pub modes: [Option<Mode>; 2],
    pub pin: bool,
}

/// How some of a volume is cached, in L1 and in L2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Treatment {
    /// An index into the policy's `rules`.
    pub rule: Option<usize>,
    /// A tier whose size is 0 is never in `WriteBack`.
    pub modes: [Mode; 2],
    pub evictions: [Eviction; 2],
    pub pin: bool,
    /// For files, it limits them together, within the volume's own limit.
    pub qos: QosSettings,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resolved {
    /// For all that is in none of `files`.
    pub usual: Treatment,
    /// A file gets the first that it meets.
    pub files: Vec<(FileMatch, Treatment)>,
}

impl Resolved {
    /// Whether any of the volume may be dirty.
    pub fn writes_back(&self) -> bool {
        let mut all = self.files.iter().map(|(_, treatment)| treatment).chain([&self.usual]);
        all.any(|treatment| treatment.modes.contains(&Mode::WriteBack))
    }
}

impl PoolSettings {
    /// The first rule that matches wins, so rules for files count only if they come before the volume's own.
    pub fn resolve(&self, subject: &Subject<'_>) -> Resolved {
        let holds = |rule: &RuleSettings| rule.volumes.holds(subject.namespace, subject.name, subject.labels);
        let (mut files, mut whole) = (Vec::new(), None);
        for (index, rule) in self.rules.iter().enumerate().filter(|(_, rule)| holds(rule)) {
            let Some(conditions) = &rule.files else {
                whole = Some((index, rule));
                break;
            };
            files.push((conditions.clone(), self.for_files(index, rule, subject)));
        }
        let given = self.treatment(whole);
        let modes = [0, 1].map(|tier| self.possible(tier, subject.modes[tier].unwrap_or(given.modes[tier])));
        Resolved { usual: Treatment { modes, pin: given.pin || subject.pin, ..given }, files }
    }

    fn for_files(&self, index: usize, rule: &RuleSettings, subject: &Subject<'_>) -> Treatment {
        let given = self.treatment(Some((index, rule)));
        let mode = |tier: usize| match (subject.modes[tier], rule.tiers[tier].mode) {
            (Some(Mode::Exclude), _) => Mode::Exclude,
            (Some(asked), None) => asked,
            (None | Some(Mode::WriteBack), _) => given.modes[tier],
            (Some(_), Some(ruled)) => ruled.without_write_back(),
        };
        let modes = [0, 1].map(|tier| self.possible(tier, mode(tier)));
        let pin = rule.pin.unwrap_or(subject.pin) && modes != [Mode::Exclude; 2];
        Treatment { modes, pin, qos: rule.qos.unwrap_or_default(), ..given }
    }

    fn treatment(&self, rule: Option<(usize, &RuleSettings)>) -> Treatment {
        let (index, rule) = rule.unzip();
        let [l1, l2] = rule.map(|rule| rule.tiers).unwrap_or_default();
        Treatment {
            rule: index,
            modes: [l1.mode.unwrap_or(self.l1.mode), l2.mode.unwrap_or(self.l2.mode)],
            evictions: [l1.eviction.unwrap_or(self.l1.eviction), l2.eviction.unwrap_or(self.l2.eviction)],
            pin: rule.and_then(|rule| rule.pin).unwrap_or(false),
            qos: rule.and_then(|rule| rule.qos).unwrap_or(self.qos),
        }
    }

    /// Whether L1 and L2 have any room.
    pub fn tiers_on(&self) -> [bool; 2] {
        [self.l1.size != 0, self.l2.size != Amount::Bytes(0)]
    }

    fn possible(&self, tier: usize, mode: Mode) -> Mode {
        if self.tiers_on()[tier] { mode } else { mode.without_write_back() }
    }
}
