//! The annotations on a claim. Tenants write them, so a wrong one is a warning and never stops a volume.

use std::collections::BTreeMap;

use crate::names::{
    ADOPT_ANNOTATION, GROUP, HAND_TO_ANNOTATION, L1_MODE_ANNOTATION, L2_MODE_ANNOTATION, POLICY_ANNOTATION,
    UNCACHED_POOL, is_pool_name,
};
use crate::text::{advise, quoted};
use crate::{Amount, CachePolicySpec, Mode, Size};

const MODES: [(&str, Mode); 5] = [
    ("WriteThrough", Mode::WriteThrough),
    ("WriteBack", Mode::WriteBack),
    ("WriteAround", Mode::WriteAround),
    ("ReadOnly", Mode::ReadOnly),
    ("Exclude", Mode::Exclude),
];

/// What a claim's annotations ask for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClaimAnnotations {
    /// The pool to use in place of the class's: a policy's name or [`UNCACHED_POOL`], which is also what a value that
    /// can't be a name gives. It is safe as a file name.
    pub policy: Option<String>,
    /// As they were asked for. [`modes`](Self::modes) holds them against the policy.
    l1_mode: Option<Mode>,
    l2_mode: Option<Mode>,
    /// Each is worth a Warning Event on the claim.
    pub warnings: Vec<AnnotationWarning>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AnnotationWarning {
    #[error(
        "the annotation {} is ignored: Larder reads only {POLICY_ANNOTATION}, whose value is the name of a \
         CachePolicy or \"{UNCACHED_POOL}\", {L1_MODE_ANNOTATION} and {L2_MODE_ANNOTATION}, whose values are modes, \
         and {ADOPT_ANNOTATION} and {HAND_TO_ANNOTATION}, whose values are claims",
        quoted(.0)
    )]
    UnknownKey(String),
    #[error(
        "the annotation {POLICY_ANNOTATION} is {}, so the volume runs uncached: set it to the name of a CachePolicy \
         (lower-case letters, digits, '-' and '.') or to \"{UNCACHED_POOL}\"",
        quoted(.0)
    )]
    BadPolicyName(String),
    #[error(
        "the annotation {key} is {}, which is no mode, so the policy's applies: {}",
        quoted(value), advise(value, &MODES.map(|(name, _)| name))
    )]
    BadMode { key: &'static str, value: String },
    #[error(
        "the annotation {0} asks for WriteBack, which the policy does not allow, so the policy's mode applies: choose \
         WriteThrough, WriteAround, ReadOnly or Exclude, or have an administrator set claimLimits.allowWriteBack"
    )]
    WriteBackNotAllowed(&'static str),
}

impl ClaimAnnotations {
    pub fn parse(annotations: &BTreeMap<String, String>) -> Self {
        let mut parsed = Self::default();
        for (key, value) in annotations {
            match key.as_str() {
                POLICY_ANNOTATION if is_pool_name(value) => parsed.policy = Some(value.clone()),
                POLICY_ANNOTATION => {
                    parsed.policy = Some(UNCACHED_POOL.to_owned());
                    parsed.warnings.push(AnnotationWarning::BadPolicyName(value.clone()));
                }
                L1_MODE_ANNOTATION => parsed.l1_mode = parsed.mode(L1_MODE_ANNOTATION, value),
                L2_MODE_ANNOTATION => parsed.l2_mode = parsed.mode(L2_MODE_ANNOTATION, value),
                ADOPT_ANNOTATION | HAND_TO_ANNOTATION => {}
                _ if is_meant_for_larder(key) => parsed.warnings.push(AnnotationWarning::UnknownKey(key.clone())),
                _ => {}
            }
        }
        parsed
    }

    /// Whether they would have done anything on a claim of Larder's.
    pub fn ask_for_a_cache(annotations: &BTreeMap<String, String>) -> bool {
        annotations.get(POLICY_ANNOTATION).is_some_and(|policy| policy != UNCACHED_POOL)
            || [L1_MODE_ANNOTATION, L2_MODE_ANNOTATION, ADOPT_ANNOTATION]
                .iter()
                .any(|&key| annotations.contains_key(key))
    }

    fn mode(&mut self, key: &'static str, value: &str) -> Option<Mode> {
        let mode = MODES.iter().find(|(name, _)| *name == value).map(|&(_, mode)| mode);
        if mode.is_none() {
            self.warnings.push(AnnotationWarning::BadMode { key, value: value.to_owned() });
        }
        mode
    }

    /// The claim's modes for L1 and L2 under a policy, and a warning for each that it asked for and may not have.
    pub fn modes(&self, policy: &CachePolicySpec) -> ([Mode; 2], Vec<AnnotationWarning>) {
        let mut warnings = Vec::new();
        let mut grant = |key, asked: Option<Mode>, usual: Mode, size: &Size| {
            let mut mode = asked.unwrap_or(usual);
            if mode == Mode::WriteBack && usual != Mode::WriteBack && !policy.claim_limits.allow_write_back {
                warnings.push(AnnotationWarning::WriteBackNotAllowed(key));
                mode = usual;
            }
            // A tier that is off holds nothing dirty, and must not start to if an edit turns it on.
            if size.amount() == Ok(Amount::Bytes(0)) { mode.without_write_back() } else { mode }
        };
        let l1 = grant(L1_MODE_ANNOTATION, self.l1_mode, policy.l1.mode, &policy.l1.size);
        let l2 = grant(L2_MODE_ANNOTATION, self.l2_mode, policy.l2.mode, &policy.l2.size);
        ([l1, l2], warnings)
    }
}

/// Also catches the likely slips in the prefix, such as `larder.io/policy` and `csi.larder.dev/policy`.
fn is_meant_for_larder(key: &str) -> bool {
    let key = key.to_ascii_lowercase();
    let Some((prefix, name)) = key.split_once('/') else {
        return key.starts_with(GROUP);
    };
    prefix == GROUP || (name == "policy" && prefix.split('.').any(|part| part == "larder"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn parse(key: &str, value: &str) -> ClaimAnnotations {
        ClaimAnnotations::parse(&[(key.to_owned(), value.to_owned())].into())
    }

    #[test]
    fn a_policy_is_chosen_by_name() {
        for name in ["fast", "none"] {
            assert_eq!(
                parse(POLICY_ANNOTATION, name),
                ClaimAnnotations { policy: Some(name.into()), ..ClaimAnnotations::default() }
            );
        }
    }

    fn modes(key: &str, value: &str, policy: serde_json::Value) -> ([Mode; 2], String) {
        let parsed = parse(key, value);
        let (modes, refused) = parsed.modes(&serde_json::from_value(policy).unwrap());
        (modes, parsed.warnings.iter().chain(&refused).map(ToString::to_string).collect())
    }

    #[test]
    fn a_claim_gets_write_back_only_where_the_policy_has_or_allows_it() {
        use Mode::{ReadOnly, WriteBack, WriteThrough};
        let ask = |policy| modes(L2_MODE_ANNOTATION, "WriteBack", policy);
        let granted = ([WriteThrough, WriteBack], String::new());
        assert_eq!(ask(json!({"claimLimits": {"allowWriteBack": true}})), granted);
        assert_eq!(ask(json!({"l2": {"mode": "WriteBack"}})), granted);
        assert_eq!(ask(json!({"l2": {"mode": "WriteBack", "size": 0}})).0, [WriteThrough; 2]);
        let (modes, warning) = ask(json!({"l1": {"mode": "WriteBack"}, "l2": {"mode": "ReadOnly"}}));
        assert_eq!(modes, [WriteBack, ReadOnly]);
        assert!(warning.contains("claimLimits.allowWriteBack"), "{warning}");
    }

    #[test]
    fn every_mode_is_read_as_a_policy_spells_it_and_a_wrong_one_leaves_the_policys() {
        for (name, mode) in MODES {
            assert_eq!(json!(mode), name);
            assert_eq!(modes(L1_MODE_ANNOTATION, name, json!({"l1": {"mode": "WriteBack"}})).0[0], mode);
        }
        let (modes, warning) = modes(L1_MODE_ANNOTATION, "write-back", json!({"l1": {"mode": "Exclude"}}));
        assert_eq!(modes[0], Mode::Exclude);
        assert!(warning.contains("did you mean WriteBack?") && warning.contains("ReadOnly"), "{warning}");
    }

    #[test]
    fn other_programs_annotations_are_left_alone() {
        for key in ["volume.kubernetes.io/selected-node", "example.com/policy", "policy"] {
            assert_eq!(parse(key, "x"), ClaimAnnotations::default());
        }
    }

    #[test]
    fn a_misspelt_key_is_ignored_with_a_warning_that_names_the_right_one() {
        for key in
            ["larder.dev/polcy", "larder.dev/Policy", "larder.dev/accept-loss", "larder.io/policy", "larder.dev.policy"]
        {
            let parsed = parse(key, "fast");
            assert_eq!(parsed.policy, None);
            let warning = parsed.warnings[0].to_string();
            assert!(warning.contains(key) && warning.contains("only larder.dev/policy"), "{warning}");
        }
    }

    #[test]
    fn a_value_that_is_no_name_runs_uncached_with_a_short_warning() {
        for value in ["", "../../etc", "Fast", "fast\n", &"x".repeat(100_000)] {
            let parsed = parse(POLICY_ANNOTATION, value);
            assert_eq!(parsed.policy.as_deref(), Some(UNCACHED_POOL));
            let warning = parsed.warnings[0].to_string();
            assert!(warning.len() < 400 && !warning.contains('\n'), "{warning}");
        }
    }
}
