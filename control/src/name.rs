//! The name under which a volume is attached.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MAX_LEN: usize = 128;

/// A name that is safe as a file name, in a URI and on a command line.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct VolumeName(String);

#[derive(Debug, thiserror::Error)]
#[error("a volume name has 1 to {MAX_LEN} letters, digits, '-', '_' or '.', and starts with a letter or a digit")]
pub struct BadName;

impl VolumeName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for VolumeName {
    type Error = BadName;

    fn try_from(name: String) -> Result<Self, BadName> {
        let starts_well = name.starts_with(|c: char| c.is_ascii_alphanumeric());
        let plain = name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b));
        if starts_well && plain && name.len() <= MAX_LEN { Ok(Self(name)) } else { Err(BadName) }
    }
}

impl FromStr for VolumeName {
    type Err = BadName;

    fn from_str(name: &str) -> Result<Self, BadName> {
        name.to_owned().try_into()
    }
}

impl From<VolumeName> for String {
    fn from(name: VolumeName) -> Self {
        name.0
    }
}

impl fmt::Display for VolumeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_could_leave_a_directory_or_pass_for_a_flag_are_refused() {
        for bad in ["", ".", "..", "../x", "a/b", "/a", "-rf", "a b", "a\n", "a\0", "é", &"a".repeat(129)] {
            assert!(bad.parse::<VolumeName>().is_err(), "{bad:?}");
        }
        for good in ["a", "pvc-0f3.x_y", "7", &"a".repeat(128)] {
            assert_eq!(good.parse::<VolumeName>().unwrap().as_str(), good);
        }
    }
}
