//! What the state directory says of volumes and origins. These types are a stored format.

use std::path::PathBuf;

use larder_control::{ExportKind, Mode, Tuning, VolumeName};
use serde::{Deserialize, Serialize};

/// An attached volume. It is written before the export is made, and removed after the export is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VolumeRecord {
    pub name: VolumeName,
    pub origin: String,
    /// The parent that the attach request named.
    pub parent_id: Option<String>,
    pub export: ExportKind,
    /// By which the export is found again.
    pub token: String,
    /// The device or URI. `None` until the export has started, and so until any client can know of it.
    pub address: Option<String>,
    pub identity: String,
    /// The origin's size, as of the last attach or growth.
    pub size: u64,
    pub lease: Option<String>,
    /// The origin's stamp when the engine stopped. `None` while it runs, and so after a crash.
    pub stamp_at_stop: Option<String>,
    /// The modes of L1 and L2 that were last asked for, and the rest of that.
    #[serde(default)]
    pub modes: [Option<Mode>; 2],
    #[serde(default)]
    pub tuning: Tuning,
    /// The key of the log in RAM that the keeper holds, if the volume has one.
    #[serde(default)]
    pub ram_log: Option<u64>,
    #[serde(default)]
    pub disk_log: Option<DiskLog>,
}

impl VolumeRecord {
    pub fn tuning(&self) -> Tuning {
        Tuning { l1_mode: self.modes[0], l2_mode: self.modes[1], ..self.tuning.clone() }
    }

    pub fn has_log(&self) -> bool {
        self.ram_log.is_some() || self.disk_log.is_some()
    }
}

/// A volume's log on L2. Its ledger is made before this is recorded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DiskLog {
    /// It stays where it is when `l2.path` changes.
    pub path: PathBuf,
    pub key: u64,
    /// Its length when it was made. It never gets shorter.
    pub size: u64,
}

/// What is known of an origin. It outlives `detach`, because only a first attach can start sharing a parent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OriginRecord {
    /// The name that it was last attached under.
    pub name: VolumeName,
    pub identity: String,
    /// The last stamp of the origin as of which this record is known to be right.
    pub stamp: Option<String>,
    /// The token of its private lines in the pool.
    pub lines: String,
    /// `None` if it had no parent, or the map may have missed a write.
    pub kinship: Option<Kinship>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Kinship {
    pub parent_id: String,
    pub map_id: String,
    /// The origin's size at its first attach.
    pub image_size: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_with_no_tuning_keeps_its_modes_and_its_log() {
        let stored = r#"{"name": "db", "origin": "/db.raw", "parentId": null, "export": "fuse", "token": "0f",
            "address": "/dev/loop3", "identity": "inode", "size": 4096, "lease": null, "stampAtStop": null,
            "modes": [null, "WriteBack"], "ramLog": null, "diskLog": {"path": "/l2/db@0f", "key": 7, "size": 4096}}"#;
        let record: VolumeRecord = serde_json::from_str(stored).unwrap();
        assert_eq!(record.tuning(), Tuning { l2_mode: Some(Mode::WriteBack), ..Tuning::default() });
        assert_eq!(record.disk_log.map(|log| log.key), Some(7));
    }
}
