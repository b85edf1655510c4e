//! The annotations on a claim. Tenants write them, so a wrong one is a warning and never stops a volume.

use std::collections::BTreeMap;

use crate::names::{GROUP, POLICY_ANNOTATION, UNCACHED_POOL, is_pool_name};
use crate::text::quoted;

/// What a claim's annotations ask for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClaimAnnotations {
    /// The pool to use in place of the class's: a policy's name or [`UNCACHED_POOL`], which is also what a value that
    /// can't be a name gives. It is safe as a file name.
    pub policy: Option<String>,
    /// Each is worth a Warning Event on the claim.
    pub warnings: Vec<AnnotationWarning>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AnnotationWarning {
    #[error(
        "the annotation {} is ignored: Larder reads only {POLICY_ANNOTATION}, whose value is the name of a \
         CachePolicy or \"{UNCACHED_POOL}\"",
        quoted(.0)
    )]
    UnknownKey(String),
    #[error(
        "the annotation {POLICY_ANNOTATION} is {}, so the volume runs uncached: set it to the name of a CachePolicy \
         (lower-case letters, digits, '-' and '.') or to \"{UNCACHED_POOL}\"",
        quoted(.0)
    )]
    BadPolicyName(String),
}

impl ClaimAnnotations {
    pub fn parse(annotations: &BTreeMap<String, String>) -> Self {
        let mut parsed = Self::default();
        for (key, value) in annotations {
            if key == POLICY_ANNOTATION && is_pool_name(value) {
                parsed.policy = Some(value.clone());
            } else if key == POLICY_ANNOTATION {
                parsed.policy = Some(UNCACHED_POOL.to_owned());
                parsed.warnings.push(AnnotationWarning::BadPolicyName(value.clone()));
            } else if is_meant_for_larder(key) {
                parsed.warnings.push(AnnotationWarning::UnknownKey(key.clone()));
            }
        }
        parsed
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
    use super::*;

    fn parse(key: &str, value: &str) -> ClaimAnnotations {
        ClaimAnnotations::parse(&[(key.to_owned(), value.to_owned())].into())
    }

    #[test]
    fn a_policy_is_chosen_by_name() {
        for name in ["fast", "none"] {
            assert_eq!(
                parse(POLICY_ANNOTATION, name),
                ClaimAnnotations { policy: Some(name.into()), warnings: vec![] }
            );
        }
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
            ["larder.dev/polcy", "larder.dev/Policy", "larder.dev/l1-mode", "larder.io/policy", "larder.dev.policy"]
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
