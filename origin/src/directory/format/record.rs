//! The small files that give layers their names.
//!
//! The first line is `larder VERSION CHECKSUM`, and the rest is JSON, padded with spaces to fill one sector. The
//! checksum is the rest's XXH3-64 in hexadecimal.

use std::fs::File;
use std::io::{self, Read, Write};
use std::time::SystemTime;

use larder_io::SECTOR;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::layout::{damaged, private};
use super::{Folder, LayerId, Layout, Token, VERSION, VolumeId};
use crate::Name;
use crate::check_own_size;
use crate::error::{Context, OriginError, Result};

const MAX_LEN: u64 = 64 << 10;
/// One name serves, because records are written under the store's lock.
const DRAFT: &str = ".draft";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeRecord {
    pub id: VolumeId,
    pub size: u64,
    /// Changes whenever a new owner opens the volume.
    pub lease: Token,
    /// Changes with the lease and at every close, so no backup of an attached volume has the stamp of its close.
    pub stamp: Token,
    pub top: LayerId,
    pub seed: Seed,
}

/// What a volume was made from. It serves only to recognise a repeated request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Seed {
    Blank,
    Snapshot(String),
    Volume(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SnapshotRecord {
    /// None if the volume was blank.
    pub layer: Option<LayerId>,
    pub size: u64,
    pub created: SystemTime,
    pub volume: String,
    pub volume_id: VolumeId,
}

pub trait Record: Serialize + DeserializeOwned {
    const FOLDER: Folder;
    const NOUN: &str;

    fn size(&self) -> u64;

    fn read(layout: &Layout, name: &Name) -> Result<Option<Self>> {
        let path = layout.path(Self::FOLDER, name);
        let mut bytes = Vec::new();
        match File::open(&path).and_then(|file| file.take(MAX_LEN).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            result => result.cannot("read", &path)?,
        };
        let (version, checksum, body) = split(&bytes).ok_or_else(|| damaged(&path))?;
        if version > VERSION {
            return Err(OriginError::NewerFormat { path, version });
        }
        let intact = version == VERSION && checksum == checksum_of(body);
        let record =
            serde_json::from_str::<Self>(body).ok().filter(|record| intact && check_own_size(record.size()).is_ok());
        record.map(Some).ok_or_else(|| damaged(&path))
    }

    fn write(&self, layout: &Layout, name: &Name) -> Result<()> {
        let draft = layout.path(Self::FOLDER, DRAFT);
        let write = || {
            let mut file = private().create(true).truncate(true).open(&draft)?;
            file.write_all(&encode(self)?)?;
            file.sync_all()
        };
        write().cannot("write", &draft)?;
        layout.install(Self::FOLDER, &draft, &layout.path(Self::FOLDER, name))
    }
}

impl VolumeRecord {
    /// Once this is stored, the last owner can neither resume nor trust what it has cached.
    pub fn end_lease(&mut self) -> Result<()> {
        (self.lease, self.stamp) = (Token::random()?, Token::random()?);
        Ok(())
    }

    /// Like [`write`](Record::write) for a record that exists, but works on a full disk too: its volume must still
    /// attach, or nobody could discard anything. It then relies on a sector being written whole.
    pub fn update(&self, layout: &Layout, name: &Name) -> Result<()> {
        match self.write(layout, name) {
            Err(error) if error.is_disk_full() => {
                let path = layout.path(Self::FOLDER, name);
                let overwrite = |mut file: File| file.write_all(&encode(self)?).and_then(|()| file.sync_all());
                private().open(&path).and_then(overwrite).cannot("write", &path)
            }
            outcome => outcome,
        }
    }
}

fn encode(record: &impl Serialize) -> io::Result<Vec<u8>> {
    let first_line = |body: &str| format!("larder {VERSION} {}\n", checksum_of(body));
    let width = SECTOR as usize - first_line("").len() - 1;
    let body = format!("{:width$}\n", serde_json::to_string(record)?);
    Ok((first_line(&body) + &body).into_bytes())
}

fn split(bytes: &[u8]) -> Option<(u32, &str, &str)> {
    let (first_line, body) = str::from_utf8(bytes).ok()?.split_once('\n')?;
    let (version, checksum) = first_line.strip_prefix("larder ")?.split_once(' ')?;
    Some((version.parse().ok()?, checksum, body))
}

fn checksum_of(body: &str) -> String {
    format!("{:016x}", XxHash3_64::oneshot(body.as_bytes()))
}

impl Record for VolumeRecord {
    const FOLDER: Folder = Folder::Volumes;
    const NOUN: &str = "volume";

    fn size(&self) -> u64 {
        self.size
    }
}

impl Record for SnapshotRecord {
    const FOLDER: Folder = Folder::Snapshots;
    const NOUN: &str = "snapshot";

    fn size(&self) -> u64 {
        self.size
    }
}
