//! The names of volumes and snapshots.

use std::fmt;

use larder_control::VolumeName;
use twox_hash::XxHash3_128;

use crate::error::RequestError;

/// Leaves room for a prefix within the 128 bytes that the engine and the origin allow.
const MAX_LEN: usize = 100;

/// Starts every id that is a hash, and no other.
const HASHED: &str = "x--";

/// A CSI id that is also the name of a record, of the data in its origin and of the volume in an engine.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(VolumeName);

impl Id {
    /// The id for a name that a caller chose: the name itself where it is safe, as Kubernetes' are, or else its hash.
    pub fn for_name(name: &str) -> Result<Self, RequestError> {
        let plain = Self::given("name", name)?.filter(|_| !name.starts_with(HASHED));
        plain.or_else(|| Self::parse(&format!("{HASHED}{}", digest(name)))).ok_or(RequestError::Missing("name"))
    }

    /// The id in a request's `field`, or `None` if Larder can't have issued it.
    pub fn given(field: &'static str, id: &str) -> Result<Option<Self>, RequestError> {
        if id.is_empty() { Err(RequestError::Missing(field)) } else { Ok(Self::parse(id)) }
    }

    pub fn parse(id: &str) -> Option<Self> {
        let plain = id.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'-');
        if plain && id.len() <= MAX_LEN && !id.ends_with('-') { id.parse().ok().map(Self) } else { None }
    }

    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    pub fn in_engine(&self) -> VolumeName {
        self.0.clone()
    }

    /// The passing snapshot through which this volume is cloned. No id has an underscore, so it is nobody else's.
    pub fn clone_snapshot(&self) -> String {
        format!("clone_{self}")
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// 32 hex digits that stand for a text in a name. They are stored, so the hash can never change.
pub fn digest(text: impl AsRef<[u8]>) -> String {
    format!("{:032x}", XxHash3_128::oneshot(text.as_ref()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNSAFE: [&str; 9] = ["..", "../x", "a/b", "/a", "-rf", "a b", "A", "a\0", "a-"];

    #[test]
    fn a_name_from_kubernetes_is_its_own_id() {
        let name = "pvc-0b9e1c1e-6c1d-4a53-9f3b-1f2a3b4c5d6e";
        assert_eq!(Id::for_name(name).unwrap().as_str(), name);
    }

    #[test]
    fn an_unsafe_name_gets_a_safe_id_of_its_own() {
        let long = "a".repeat(128);
        let hashed = Id::for_name("..").unwrap().to_string();
        let names: Vec<&str> = UNSAFE.into_iter().chain([long.as_str(), hashed.as_str()]).collect();
        let ids: std::collections::BTreeSet<Id> = names.iter().map(|name| Id::for_name(name).unwrap()).collect();
        assert_eq!(ids.len(), names.len());
        for id in ids {
            assert!(id.as_str().starts_with(HASHED));
            assert_eq!(Id::parse(id.as_str()), Some(id));
        }
    }

    #[test]
    fn an_unsafe_id_names_nothing() {
        for id in UNSAFE {
            assert_eq!(Id::given("volume_id", id).unwrap(), None, "{id:?}");
        }
    }

    #[test]
    fn the_digest_is_xxh3_128() {
        assert_eq!(digest(""), "99aa06d3014798d86001c324468d497f");
    }
}
