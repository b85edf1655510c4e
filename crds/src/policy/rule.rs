//! Rules, which give some volumes or files another treatment than the policy's own.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Eviction, FieldError, FileMatch, MatchSpec, Mode, Problem, QosSettings, QosSpec, VolumeMatch};

const MAX_RULES: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct RuleSpec {
    /// What the rule applies to. Every condition that is set must hold, and a list holds if any of its items does.
    #[serde(rename = "match")]
    pub conditions: MatchSpec,
    /// What differs in RAM.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub l1: Option<TierRule>,
    /// What differs on the node's disk.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub l2: Option<TierRule>,
    /// Whether to cache it at once and never evict it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pin: Option<bool>,
    /// For whole volumes, in place of the policy's `qos`. For files, a limit on those of one volume together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub qos: Option<QosSpec>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct TierRule {
    /// In place of the policy's mode for this tier.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
    /// In place of the policy's eviction for this tier.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub eviction: Option<Eviction>,
}

/// A checked rule. What it leaves unset comes from the policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleSettings {
    pub volumes: VolumeMatch,
    /// `None` for a rule of whole volumes.
    pub files: Option<FileMatch>,
    pub tiers: [TierRule; 2],
    pub pin: Option<bool>,
    pub qos: Option<QosSettings>,
}

/// `modes` are the policy's own, and `None` for a tier that is off.
pub(super) fn settings(rules: &[RuleSpec], modes: [Option<Mode>; 2]) -> Result<Vec<RuleSettings>, FieldError> {
    if rules.len() > MAX_RULES {
        return Err(Problem::TooMany(MAX_RULES as u64).at("spec.rules", format!("spec.rules[{MAX_RULES}]")));
    }
    rules.iter().enumerate().map(|(i, rule)| rule.settings(&format!("spec.rules[{i}]"), modes)).collect()
}

impl RuleSpec {
    fn settings(&self, at: &str, modes: [Option<Mode>; 2]) -> Result<RuleSettings, FieldError> {
        let (volumes, files) = self.conditions.settings(&format!("{at}.match"))?;
        let tiers = [self.l1, self.l2].map(Option::unwrap_or_default);
        let is_excluded =
            |tier: usize| modes[tier].is_none_or(|mode| tiers[tier].mode.unwrap_or(mode) == Mode::Exclude);
        if self.pin == Some(true) && is_excluded(0) && is_excluded(1) {
            return Err(Problem::PinnedAndExcluded.at(&format!("{at}.pin"), true));
        }
        let qos = self.qos.as_ref().map(|qos| qos.settings(&format!("{at}.qos"))).transpose()?;
        let files = (files != FileMatch::default()).then_some(files);
        Ok(RuleSettings { volumes, files, tiers, pin: self.pin, qos })
    }
}

impl From<&RuleSettings> for RuleSpec {
    fn from(rule: &RuleSettings) -> Self {
        let [l1, l2] = rule.tiers.map(|tier| (tier != TierRule::default()).then_some(tier));
        let conditions = MatchSpec::of(&rule.volumes, &rule.files.clone().unwrap_or_default());
        Self { conditions, l1, l2, pin: rule.pin, qos: rule.qos.map(Into::into) }
    }
}
