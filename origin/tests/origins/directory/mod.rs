mod crash;
mod damage;
mod disks;
mod golden;
mod lineage;
mod model;
mod restore;
mod space;
mod store;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use larder_io::block_on;
use larder_origin::{Address, Origin, Store};
use tempfile::TempDir;

use crate::support::{contents, fill, open};

pub struct Fixture {
    pub store: Store,
    pub root: PathBuf,
    _dir: Option<TempDir>,
}

impl Fixture {
    pub fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let fixture = Self::at(&dir.path().join("store"));
        Self { _dir: Some(dir), ..fixture }
    }

    pub fn at(root: &Path) -> Self {
        Self { store: Store::open(root).unwrap(), root: root.to_owned(), _dir: None }
    }

    pub fn address(&self, volume: &str) -> Address {
        self.store.address(volume).unwrap()
    }

    pub async fn open(&self, volume: &str) -> Rc<dyn Origin> {
        open(&self.address(volume)).await
    }

    pub async fn create(&self, volume: &str, size: u64) -> Rc<dyn Origin> {
        self.store.create(volume, size).unwrap();
        self.open(volume).await
    }

    /// Attaches, fills a range, and detaches.
    pub fn fill(&self, volume: &str, offset: u64, len: u64, byte: u8) {
        block_on(async {
            let origin = self.open(volume).await;
            fill(&origin, offset, len, byte).await;
            origin.close().await.unwrap();
        });
    }

    pub fn contents(&self, volume: &str) -> Vec<u8> {
        block_on(contents(&self.address(volume)))
    }

    pub fn files(&self, folder: &str) -> Vec<PathBuf> {
        fs::read_dir(self.root.join(folder)).unwrap().map(|entry| entry.unwrap().path()).collect()
    }

    pub fn data_bytes(&self) -> u64 {
        self.files("data").iter().map(|path| path.metadata().unwrap().blocks() * 512).sum()
    }

    pub fn top_layer(&self, volume: &str) -> PathBuf {
        let record = fs::read_to_string(self.root.join("volumes").join(volume)).unwrap();
        let record: serde_json::Value = serde_json::from_str(record.split_once('\n').unwrap().1).unwrap();
        self.root.join("layers").join(record["top"].as_str().unwrap())
    }
}

/// Changes both copies of a layer's header, and mends their checksums.
pub fn edit_header(layer: &Path, edit: impl Fn(&mut [u8])) {
    let mut bytes = fs::read(layer).unwrap();
    for copy in bytes.chunks_mut(4096).take(2) {
        edit(copy);
        let checksum = twox_hash::XxHash3_64::oneshot(&copy[..112]);
        copy[112..120].copy_from_slice(&checksum.to_le_bytes());
    }
    fs::write(layer, bytes).unwrap();
}

/// Makes a layer look as if its last owner ran on another node, or before a reboot.
pub fn change_boot(layer: &Path) {
    edit_header(layer, |header| header[64] ^= 1);
}
