//! What the two sides of the power-cut tests share: `power-guest` in the guest, and the tests on the host.

mod writer;

use serde::{Deserialize, Serialize};
pub use writer::{Damage, Pattern, Writer};

/// The guest has one volume with each of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Filesystem {
    Ext4,
    Xfs,
}

impl Filesystem {
    /// In the order of their origins' disks, which follow the cache disk.
    pub const ALL: [Self; 2] = [Self::Ext4, Self::Xfs];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
        }
    }

    pub fn writers(self) -> [Writer; 3] {
        [Pattern::Overwrite, Pattern::Append, Pattern::Replace].map(|pattern| Writer { volume: self, pattern })
    }
}

/// A line of JSON from the guest. It travels over a console, and so past no disk.
#[derive(Debug, Serialize, Deserialize)]
pub enum Report {
    /// The engine has the volumes, which are not yet mounted.
    Serving,
    /// The writer's files hold this step and all before it.
    Found(Writer, u64),
    /// This step's last fsync has returned.
    Acknowledged(Writer, u64),
    /// The sum of the volumes' `dirtyBytes`.
    Dirty(u64),
    Detached,
    Failed(String),
}
