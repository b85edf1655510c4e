//! What a volume's engine is asked for, as a pure function of its policy and its claim.

use larder_control::{Claim, Tuning};
use larder_crds::names::UNCACHED_POOL;
use larder_crds::{CachePolicy, CachedVolumeSpec, ClaimAnnotations, ClaimName, ClaimWishes, Mode, Warm};

use crate::capacity::unsigned;
use crate::events::Warning;

#[derive(Clone, Debug, PartialEq)]
pub struct Terms {
    pub tuning: Tuning,
    /// Of L1 and L2, for the volume as a whole.
    pub usual_modes: [Mode; 2],
    /// The same, but `WriteBack` where any of its files are.
    pub modes: [Mode; 2],
    /// What the claim asks for in vain.
    pub warnings: Vec<Warning>,
}

impl Terms {
    pub fn uncached(claim: Option<&ClaimName>, wishes: &ClaimWishes) -> Self {
        let exclude = Some(larder_control::Mode::Exclude);
        let warnings = ClaimAnnotations::parse(&wishes.annotations).warnings;
        // No rule looks at it here. It labels the volume's metrics.
        let claim = claim.cloned().map(|ClaimName { namespace, name }| Claim { namespace, name, ..Claim::default() });
        Self {
            tuning: Tuning { l1_mode: exclude, l2_mode: exclude, no_write_back: true, claim, ..Tuning::default() },
            usual_modes: [Mode::Exclude; 2],
            modes: [Mode::Exclude; 2],
            warnings: warnings.into_iter().map(Warning::InvalidAnnotation).collect(),
        }
    }

    /// `None` under a policy that is wrong.
    pub fn under(policy: &CachePolicy, claim: Option<&ClaimName>, wishes: &ClaimWishes, capacity: i64) -> Option<Self> {
        let (asked, claim) = (ClaimAnnotations::parse(&wishes.annotations), claim.cloned().unwrap_or_default());
        let grant = asked.grant(policy, &claim, &wishes.labels, unsigned(capacity)).ok()?;
        let [l1_mode, l2_mode] = grant.modes.map(|mode| mode.map(in_engine));
        let tuning = Tuning {
            l1_mode,
            l2_mode,
            no_write_back: !grant.resolved.writes_back(),
            pin: grant.pin,
            max_cache: asked.max_cache,
            warm: asked.warm.map(|warm| match warm {
                Warm::All => larder_control::Warm::All,
                Warm::Learned => larder_control::Warm::Learned,
            }),
            claim: Some(Claim { namespace: claim.namespace, name: claim.name, labels: wishes.labels.clone() }),
        };
        let usual_modes = grant.resolved.usual.modes;
        let in_files = |tier: usize| grant.resolved.files.iter().any(|(_, files)| files.modes[tier] == Mode::WriteBack);
        let modes = [0, 1].map(|tier| if in_files(tier) { Mode::WriteBack } else { usual_modes[tier] });
        let warnings = asked.warnings.into_iter().chain(grant.refusals).map(Warning::InvalidAnnotation).collect();
        Some(Self { tuning, usual_modes, modes, warnings })
    }

    pub fn writes_back(&self) -> bool {
        !self.tuning.no_write_back
    }

    pub fn forbid_write_back(&mut self) {
        self.tuning.no_write_back = true;
        // During an upgrade, the engine may be one that knows only the modes.
        for (asked, usual) in [&mut self.tuning.l1_mode, &mut self.tuning.l2_mode].into_iter().zip(self.usual_modes) {
            if usual == Mode::WriteBack {
                *asked = Some(larder_control::Mode::WriteThrough);
            }
        }
        self.usual_modes = self.usual_modes.map(Mode::without_write_back);
        self.modes = self.modes.map(Mode::without_write_back);
    }
}

/// The pool that a claim or its class names.
pub fn named_pool(volume: &CachedVolumeSpec, wishes: &ClaimWishes) -> String {
    let asked = ClaimAnnotations::parse(&wishes.annotations).policy;
    asked.or_else(|| volume.default_policy.clone()).unwrap_or_else(|| UNCACHED_POOL.into())
}

fn in_engine(mode: Mode) -> larder_control::Mode {
    match mode {
        Mode::WriteThrough => larder_control::Mode::WriteThrough,
        Mode::WriteBack => larder_control::Mode::WriteBack,
        Mode::WriteAround => larder_control::Mode::WriteAround,
        Mode::ReadOnly => larder_control::Mode::ReadOnly,
        Mode::Exclude => larder_control::Mode::Exclude,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_rule_for_files_makes_only_the_volumes_that_it_matches_dirty_and_a_claim_can_refuse() {
        let rule = json!({"match": {"claimLabels": {"app": "pg"}, "paths": ["/wal/**"]}, "l2": {"mode": "WriteBack"}});
        let policy = CachePolicy::new("fast", from_value(json!({"rules": [rule]})).unwrap());
        let terms = |wishes| Terms::under(&policy, None, &from_value(wishes).unwrap(), 4096).unwrap();

        let matched = terms(json!({"labels": {"app": "pg"}}));
        assert!(matched.writes_back() && matched.tuning.l2_mode.is_none());
        assert_eq!([matched.usual_modes[1], matched.modes[1]], [Mode::WriteThrough, Mode::WriteBack]);
        assert!(!terms(json!({})).writes_back());
        let annotations = json!({"larder.dev/l2-mode": "WriteThrough"});
        assert!(!terms(json!({"labels": {"app": "pg"}, "annotations": annotations})).writes_back());
    }

    #[test]
    fn forbidding_write_back_also_names_the_mode_in_its_place() {
        let policy = CachePolicy::new("fast", from_value(json!({"l2": {"mode": "WriteBack"}})).unwrap());
        let mut terms = Terms::under(&policy, None, &ClaimWishes::default(), 4096).unwrap();
        terms.forbid_write_back();
        assert_eq!([terms.tuning.l1_mode, terms.tuning.l2_mode], [None, Some(larder_control::Mode::WriteThrough)]);
    }
}
