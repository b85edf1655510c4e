//! The annotations on a claim. Tenants write them, so a wrong one is a warning and never stops a volume.

mod grant;
mod wishes;

use std::collections::BTreeMap;

pub use grant::Grant;
pub use wishes::ClaimWishes;

use crate::names::{
    ADOPT_ANNOTATION, GROUP, HAND_TO_ANNOTATION, L1_MODE_ANNOTATION, L2_MODE_ANNOTATION, MAX_CACHE_ANNOTATION,
    PIN_ANNOTATION, POLICY_ANNOTATION, UNCACHED_POOL, WARM_ANNOTATION, is_pool_name,
};
use crate::text::{advise, quoted};
use crate::{Amount, Mode, Size};

/// The annotations that say how a volume is cached.
const SETTINGS: [&str; 6] =
    [POLICY_ANNOTATION, L1_MODE_ANNOTATION, L2_MODE_ANNOTATION, MAX_CACHE_ANNOTATION, WARM_ANNOTATION, PIN_ANNOTATION];

const WARMS: [(&str, Warm); 2] = [("all", Warm::All), ("learned", Warm::Learned)];
const BOOLEANS: [(&str, bool); 2] = [("true", true), ("false", false)];
const MODES: [(&str, Mode); 5] = [
    ("WriteThrough", Mode::WriteThrough),
    ("WriteBack", Mode::WriteBack),
    ("WriteAround", Mode::WriteAround),
    ("ReadOnly", Mode::ReadOnly),
    ("Exclude", Mode::Exclude),
];

/// What to fetch ahead of a volume's user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Warm {
    All,
    Learned,
}

/// What a claim's annotations ask for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClaimAnnotations {
    /// The pool to use in place of the class's: a policy's name or [`UNCACHED_POOL`], which is also what a value that
    /// can't be a name gives. It is safe as a file name.
    pub policy: Option<String>,
    /// As they were asked for. [`grant`](Self::grant) holds these two against the policy.
    modes: [Option<Mode>; 2],
    pin: bool,
    /// The most of L2 that the volume may hold, in bytes.
    pub max_cache: Option<u64>,
    pub warm: Option<Warm>,
    /// Each is worth a Warning Event on the claim.
    pub warnings: Vec<AnnotationWarning>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AnnotationWarning {
    #[error(
        "the annotation {} is ignored: Larder reads only {}, {ADOPT_ANNOTATION} and {HAND_TO_ANNOTATION}",
        quoted(.0), SETTINGS.join(", ")
    )]
    UnknownKey(String),
    #[error(
        "the annotation {POLICY_ANNOTATION} is {}, so the volume runs uncached: set it to the name of a CachePolicy \
         (lower-case letters, digits, '-' and '.') or to \"{UNCACHED_POOL}\"",
        quoted(.0)
    )]
    BadPolicyName(String),
    #[error("the annotation {key} is {}, so it is ignored: {advice}", quoted(value))]
    BadValue { key: &'static str, value: String, advice: String },
    #[error(
        "the annotation {PIN_ANNOTATION} is ignored, because the volume has {size} and the policy lets a claim pin \
         {limit}: use a smaller claim, or have an administrator raise claimLimits.maxPinned"
    )]
    PinNotAllowed { size: Size, limit: Size },
    #[error("the annotation {PIN_ANNOTATION} is ignored, because both tiers are excluded or off: give the volume one")]
    NothingToPinIn,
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
                L1_MODE_ANNOTATION => parsed.modes[0] = parsed.choice(L1_MODE_ANNOTATION, value, &MODES),
                L2_MODE_ANNOTATION => parsed.modes[1] = parsed.choice(L2_MODE_ANNOTATION, value, &MODES),
                MAX_CACHE_ANNOTATION => parsed.max_cache = parsed.quantity(MAX_CACHE_ANNOTATION, value),
                WARM_ANNOTATION => parsed.warm = parsed.choice(WARM_ANNOTATION, value, &WARMS),
                PIN_ANNOTATION => parsed.pin = parsed.choice(PIN_ANNOTATION, value, &BOOLEANS) == Some(true),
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
            || SETTINGS
                .iter()
                .chain([&ADOPT_ANNOTATION])
                .any(|&key| key != POLICY_ANNOTATION && annotations.contains_key(key))
    }

    fn choice<T: Copy>(&mut self, key: &'static str, value: &str, choices: &[(&str, T)]) -> Option<T> {
        let chosen = choices.iter().find(|(name, _)| *name == value).map(|&(_, choice)| choice);
        if chosen.is_none() {
            let advice = advise(value, &choices.iter().map(|&(name, _)| name).collect::<Vec<_>>());
            self.warnings.push(AnnotationWarning::BadValue { key, value: value.to_owned(), advice });
        }
        chosen
    }

    fn quantity(&mut self, key: &'static str, value: &str) -> Option<u64> {
        let advice = match Size::from(value).amount() {
            Ok(Amount::Bytes(bytes)) if !value.ends_with('%') => return Some(bytes),
            Ok(_) => "write a quantity, such as 512Mi".to_owned(),
            Err(error) => format!("it {error}"),
        };
        self.warnings.push(AnnotationWarning::BadValue { key, value: value.to_owned(), advice });
        None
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
mod tests;
