//! Lengths of time as users write them, such as `500ms` or `1m30s`.

use std::fmt;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What [`Period::duration`] reads. Each such text means the same to the API server.
pub(crate) const PATTERN: &str = "^([0-9]{1,8}(ms|s|m|h)){1,4}$";
const UNITS: [(&str, u64); 4] = [("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000)];

/// A length of time as it was written, not yet checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Period(#[schemars(length(max = 40))] String);

impl Period {
    /// `None` unless it is one to four whole numbers, each with a unit.
    pub fn duration(&self) -> Option<Duration> {
        let (mut rest, mut millis) = (self.0.as_str(), 0);
        for _ in 0..4 {
            let digits = rest.find(|c: char| !c.is_ascii_digit()).filter(|&digits| digits <= 8)?;
            let (number, after) = rest.split_at(digits);
            let (after, scale) = UNITS.iter().find_map(|&(unit, scale)| Some((after.strip_prefix(unit)?, scale)))?;
            millis += number.parse::<u64>().ok()? * scale;
            if after.is_empty() {
                return Some(Duration::from_millis(millis));
            }
            rest = after;
        }
        None
    }
}

impl From<&str> for Period {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl From<Duration> for Period {
    /// The one spelling of whole milliseconds, in the largest unit that divides them.
    fn from(duration: Duration) -> Self {
        let millis = duration.as_millis();
        let fits = |&&(_, scale): &&(&str, u64)| millis != 0 && millis.is_multiple_of(scale.into());
        let (unit, scale) = *UNITS.iter().rfind(fits).unwrap_or(&UNITS[1]);
        Self(format!("{}{unit}", millis / u128::from(scale)))
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_is_the_sum_of_its_parts_and_survives_being_written() {
        for (text, millis) in [("0s", 0), ("500ms", 500), ("1m30s", 90_000), ("1h1m1s1ms", 3_661_001), ("60s", 60_000)]
        {
            let duration = Duration::from_millis(millis);
            assert_eq!(Period::from(text).duration(), Some(duration), "{text}");
            assert_eq!(Period::from(duration).duration(), Some(duration), "{text}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "5", "s", "-5s", "+5s", "1.5s", "5 s", "1d", "5sec", "1s1s1s1s1s", "123456789s", "5é"] {
            assert_eq!(Period::from(text).duration(), None, "{text:?}");
        }
    }
}
