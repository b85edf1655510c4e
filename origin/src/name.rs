//! The names of volumes and snapshots in a directory.

use std::fmt;
use std::str::FromStr;

use crate::OriginError;

const MAX_LEN: usize = 128;

/// A name that is one plain component of a path, and never that of a temporary file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name(String);

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = OriginError;

    fn from_str(name: &str) -> Result<Self, OriginError> {
        let allowed = |(at, c): (usize, char)| c.is_ascii_alphanumeric() || (at > 0 && matches!(c, '-' | '_' | '.'));
        if (1..=MAX_LEN).contains(&name.len()) && name.char_indices().all(allowed) {
            Ok(Self(name.to_owned()))
        } else {
            Err(OriginError::BadName { name: name.chars().take(2 * MAX_LEN).collect() })
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
