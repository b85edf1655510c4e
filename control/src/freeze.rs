//! How a client has an engine hold the deadline of a filesystem's freeze.
//!
//! The kernel keeps a filesystem frozen after the process that froze it has died. So a client first leaves a note with an
//! engine, and removes it once it has thawed. It is a file and no request, so that it outlasts the engine too. The engine
//! must not be the one that serves the filesystem: thawing writes, and would keep a killed engine from ending.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The folder of the state directory that holds the notes, each as JSON under a name that is used once.
pub const FROZEN_DIR: &str = "frozen";

/// An engine thaws a filesystem once it has seen its note for this long.
pub const FREEZE_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FreezeNote {
    pub version: u32,
    /// Where the host has the filesystem mounted.
    pub path: PathBuf,
    /// Its device's number. Whatever else is at `path` by then is left alone.
    pub device: u64,
}

impl FreezeNote {
    pub const VERSION: u32 = 1;

    /// `None` for a note that is damaged, still being written or of a later version.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice::<Self>(bytes).ok().filter(|note| note.version == Self::VERSION)
    }
}
