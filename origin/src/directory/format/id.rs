//! Identities that are never used twice.

use std::path::Path;
use std::{fmt, fs, io};

use rustix::rand::{GetRandomFlags, getrandom};
use serde::{Deserialize, Serialize};

use crate::error::{Context, Result};

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $name(pub(super) u128);

        impl $name {
            pub fn random() -> Result<Self> {
                random().map(Self)
            }

            pub fn parse(text: &str) -> Option<Self> {
                u128::from_str_radix(text, 16).ok().map(Self).filter(|id| id.to_string() == text)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:032x}", self.0)
            }
        }

        impl TryFrom<String> for $name {
            type Error = &'static str;

            fn try_from(text: String) -> std::result::Result<Self, Self::Error> {
                Self::parse(&text).ok_or("expected 32 hexadecimal digits")
            }
        }

        impl From<$name> for String {
            fn from(id: $name) -> Self {
                id.to_string()
            }
        }
    };
}

random_id!(
    /// Tells a volume from an earlier one of the same name.
    VolumeId
);
random_id!(
    /// Names a layer's file.
    LayerId
);
random_id!(
    /// Names what a frozen layer shows. The layer's id won't do: a copy of the store can freeze it with other bytes.
    ImageId
);
random_id!(
    /// Marks a point in a volume's life. A counter would repeat itself once the store is restored from a backup.
    Token
);
random_id!(
    /// Names a set of data files. A merge can pass it from a layer to its child.
    DataId
);

/// Never zero, which a header uses for "none".
fn random() -> Result<u128> {
    let mut bytes = [0; 16];
    rustix::io::retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty()))
        .cannot("call", "getrandom".as_ref())?;
    Ok(u128::from_le_bytes(bytes).max(1))
}

/// One run of one kernel, and so one page cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BootId(pub u128);

impl BootId {
    /// Stands in for a kernel that has lost writes. No real id has this value.
    pub const FAILED: Self = Self(u128::MAX);

    pub fn current() -> Result<Self> {
        let path = Path::new("/proc/sys/kernel/random/boot_id");
        let text = fs::read_to_string(path).cannot("read", path)?;
        u128::from_str_radix(&text.trim().replace('-', ""), 16).map(Self).map_err(io::Error::other).cannot("read", path)
    }
}
