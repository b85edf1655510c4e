//! How the engine, which sees blocks, learns where the files are that its rules speak of.

use serde::{Deserialize, Serialize};

use crate::{Mode, VolumeName};

/// What an engine wants to know of one volume's files.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FileQuery {
    pub name: VolumeName,
    /// The volume's block device.
    pub device: String,
    /// Changes whenever the engine's map starts afresh: with each engine, attachment and change of `matchers`.
    pub edition: u64,
    /// A file belongs to the first that it meets.
    pub matchers: Vec<FileMatcher>,
}

/// A file meets it if every condition that is set holds. A list holds if any of its items does.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct FileMatcher {
    /// Patterns of paths from the root of the volume, each with a leading `/`.
    pub paths: Vec<String>,
    /// Patterns of the last part of the path.
    pub file_names: Vec<String>,
    /// With no leading dot. Case does not count.
    pub extensions: Vec<String>,
    pub min_file_size: Option<u64>,
    pub max_file_size: Option<u64>,
    /// The file's owner, as a number or as a name that the node knows.
    pub users: Vec<String>,
    /// Patterns of the name of a process that has used the file.
    pub processes: Vec<String>,
    /// Whether the engine wants to know the sizes of these files.
    pub wants_size: bool,
}

/// A change to the engine's map of a volume. The parts take effect in the order of the fields.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct FileUpdate {
    /// That of the [`FileQuery`]. An update for another is refused as a conflict.
    pub edition: u64,
    /// Empties the map.
    pub reset: bool,
    /// Bytes of the device that no longer belong to a file of any matcher, as a first and the one after the last.
    pub clear: Vec<[u64; 2]>,
    pub set: Vec<FileExtent>,
    pub state: FileMapState,
}

impl FileUpdate {
    /// So many of `clear` and `set` together always fit in a request.
    pub const MAX_CHANGES: usize = 4096;
    /// The most extents that an engine keeps for a volume.
    pub const MAX_EXTENTS: usize = 128 << 10;
}

/// Bytes of the device that hold part of a file, or of several that are alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FileExtent {
    pub start: u64,
    pub end: u64,
    /// An index into [`FileQuery::matchers`].
    pub matcher: u8,
    /// The file's size with all but its three highest bits cleared, or zero if that is not wanted.
    pub size: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct FileMapState {
    /// Whether the volume is mounted, and all of it has been looked at once.
    pub is_complete: bool,
    /// The files that meet a matcher.
    pub files: u64,
    /// Why some or all of the files get the treatment of the volume as a whole, with the fix.
    pub problem: Option<String>,
}

/// Which rules apply to some of a volume's bytes, and how many of those are cached.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Explanation {
    /// One for each rule for files, in the order of [`FileQuery::matchers`], and last the rest of the volume.
    pub shares: Vec<Share>,
    /// `None` if no rule for files applies to the volume.
    pub files: Option<FileMapState>,
}

/// The bytes that one rule decides on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Share {
    /// An index into the policy's `rules`. `None` where no rule matches.
    pub rule: Option<usize>,
    pub l1_mode: Mode,
    pub l2_mode: Mode,
    pub l1_eviction: String,
    pub l2_eviction: String,
    pub pin: bool,
    /// Zero for no limit.
    pub iops_limit: u64,
    pub bytes_per_second_limit: u64,
    pub bytes: u64,
    pub l1_bytes: u64,
    pub l2_bytes: u64,
    /// In either tier.
    pub cached_bytes: u64,
}

impl Explanation {
    /// So many ranges always fit in a request.
    pub const MAX_RANGES: usize = 8192;
}
