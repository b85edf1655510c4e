//! Holding what a claim asks for against what its policy allows.

use std::collections::BTreeMap;

use super::{AnnotationWarning, ClaimAnnotations};
use crate::names::{L1_MODE_ANNOTATION, L2_MODE_ANNOTATION};
use crate::{Amount, CachePolicy, ClaimName, FieldError, Mode, Resolved, Subject};

/// What a claim gets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    /// The modes that it asked for and may have.
    pub modes: [Option<Mode>; 2],
    /// Whether it asked to be pinned and may be.
    pub pin: bool,
    /// What those and the policy come to.
    pub resolved: Resolved,
    /// One for each thing that it may not have.
    pub refusals: Vec<AnnotationWarning>,
}

impl ClaimAnnotations {
    /// `capacity` is the volume's size. It fails only for a policy that is wrong.
    pub fn grant(
        &self,
        policy: &CachePolicy,
        claim: &ClaimName,
        labels: &BTreeMap<String, String>,
        capacity: u64,
    ) -> Result<Grant, FieldError> {
        let (pool, limits) = (policy.settings()?, &policy.spec.claim_limits);
        let namespace = Some(claim.namespace.as_str());
        let plain = Subject { namespace, name: &claim.name, labels, modes: [None; 2], pin: false };
        let given = pool.resolve(&plain).usual;

        let (mut modes, mut refusals) = (self.modes, Vec::new());
        for (tier, key) in [L1_MODE_ANNOTATION, L2_MODE_ANNOTATION].into_iter().enumerate() {
            let may = limits.allow_write_back || given.modes[tier] == Mode::WriteBack;
            if modes[tier].take_if(|mode| *mode == Mode::WriteBack && !may).is_some() {
                refusals.push(AnnotationWarning::WriteBackNotAllowed(key));
            }
        }
        let limit = limits.max_pinned.amount().map_or(0, |limit| limit.of(u64::MAX));
        let has_tier = |tier: usize| pool.tiers_on()[tier] && modes[tier].unwrap_or(given.modes[tier]) != Mode::Exclude;
        let refusal = if !has_tier(0) && !has_tier(1) {
            Some(AnnotationWarning::NothingToPinIn)
        } else {
            let [size, limit_size] = [capacity, limit].map(|bytes| Amount::Bytes(bytes).into());
            (capacity > limit && !given.pin).then_some(AnnotationWarning::PinNotAllowed { size, limit: limit_size })
        };
        // A rule that pins the volume leaves out some files that the annotation would not.
        let pin = self.pin && refusal.is_none() && capacity <= limit;
        refusals.extend(refusal.filter(|_| self.pin));
        Ok(Grant { modes, pin, resolved: pool.resolve(&Subject { modes, pin, ..plain }), refusals })
    }
}
