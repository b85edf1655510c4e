//! The files of a store of thin layers, mutated. One that is *sealed* has had its checksums mended afterwards.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use larder_io::testing::{Endian, Mutator, fuzz};
use larder_io::{BLOCK, Buf, Erase, block_on};
use larder_origin::{OriginError, Store};
use twox_hash::XxHash3_64;

const SIZE: u64 = 16 * BLOCK;
const PAGE: usize = 4096;
const LOG: usize = 2 * PAGE;
/// Magic, version, id, parent, data, boot, committed, compacted and image.
const HEADER: [usize; 9] = [12, 4, 16, 16, 16, 16, 8, 8, 16];
const RECORDS: [&str; 3] = ["volumes/v", "volumes/c", "snapshots/kept"];

type Files = BTreeMap<PathBuf, Vec<u8>>;

/// A volume of three layers, of which a collection merges two, and a clone of its snapshot.
struct Sample {
    files: Files,
    /// Oldest first, so that a seed picks the same one whatever its name.
    layers: Vec<PathBuf>,
    contents: [(&'static str, Vec<u8>); 2],
}

/// Makes a few changes, each of which is a frame of the top layer's log, and returns what the volume then holds.
fn change(store: &Store, volume: &str, byte: u8) -> Vec<u8> {
    block_on(async {
        let origin = larder_origin::open(&store.address(volume).unwrap(), None).await.unwrap();
        let at = u64::from(byte) * BLOCK;
        origin.write(at, Buf::copy_from(&[byte; 3 * PAGE])).await.unwrap();
        origin.write(SIZE - at, Buf::copy_from(&[byte; 512])).await.unwrap();
        origin.erase(at, BLOCK, Erase::Zero).await.unwrap();
        let contents = origin.read(0, SIZE as usize).await.unwrap().to_vec();
        origin.close().await.unwrap();
        contents
    })
}

/// In RAM if possible, since most of a case's time would go in syncs.
fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

fn files_in(root: &Path, folder: &str) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(root.join(folder)).unwrap().map(move |entry| Path::new(folder).join(entry.unwrap().file_name()))
}

impl Sample {
    fn new() -> Self {
        let dir = scratch();
        let (store, mut layers) = (Store::open(dir.path()).unwrap(), Vec::new());
        let mut step = |volume, byte| {
            layers.push(files_in(dir.path(), "layers").find(|layer| !layers.contains(layer)).unwrap());
            (volume, change(&store, volume, byte))
        };
        store.create("v", SIZE).unwrap();
        for (byte, snapshot) in [(1, "gone"), (2, "kept")] {
            step("v", byte);
            store.snapshot("v", snapshot).unwrap();
        }
        store.delete_snapshot("gone").unwrap();
        let volume = step("v", 3);
        store.create_from_snapshot("c", "kept", SIZE).unwrap();
        let contents = [volume, step("c", 4)];
        let paths = ["volumes", "snapshots", "layers", "data"].into_iter().flat_map(|it| files_in(dir.path(), it));
        let files = paths.map(|path| (path.clone(), fs::read(dir.path().join(path)).unwrap())).collect();
        Self { files, layers, contents }
    }

    fn harm(&self, mutator: &mut Mutator, files: &mut Files, sealed: bool) {
        let other = &self.files[&mutator.pick(&self.layers)];
        if mutator.one_in(4) {
            let record = files.get_mut(Path::new(mutator.pick(&RECORDS))).unwrap();
            return if sealed { forge_record(mutator, record, other) } else { mutator.file(record) };
        }
        let layer = files.get_mut(&mutator.pick(&self.layers)).unwrap();
        match (sealed, mutator.u8(..4)) {
            _ if layer.len() < LOG => {}
            (true, 0..2) => forge_header(mutator, layer, other),
            (true, _) => forge_frame(mutator, layer),
            (false, 0) => mutator.file(layer),
            (false, 1) => mutator.bytes(&mut layer[LOG..]),
            (false, copy) => mutator.fields(&mut layer[usize::from(copy - 2) * PAGE..], &HEADER, Endian::Little),
        }
    }
}

fn id_of(layer: &[u8]) -> u128 {
    u128::from_le_bytes(layer[16..32].try_into().unwrap())
}

fn forge_record(mutator: &mut Mutator, record: &mut Vec<u8>, layer: &[u8]) {
    let mut body = str::from_utf8(record).unwrap().split_once('\n').unwrap().1.to_owned();
    match serde_json::from_str::<serde_json::Value>(&body) {
        Ok(mut value) if mutator.one_in(3) => {
            let name = if value.get("top").is_some() { "top" } else { "layer" };
            value[name] = format!("{:032x}", id_of(layer)).into();
            body = value.to_string();
        }
        _ => mutator.json(&mut body),
    }
    *record = format!("larder 1 {:016x}\n{body}", XxHash3_64::oneshot(body.as_bytes())).into_bytes();
}

fn store_header(layer: &mut [u8], mut header: Vec<u8>, copies: usize) {
    header.extend(XxHash3_64::oneshot(&header).to_le_bytes());
    layer.chunks_mut(PAGE).take(copies).for_each(|page| page[..header.len()].copy_from_slice(&header));
}

fn forge_header(mutator: &mut Mutator, layer: &mut [u8], other: &[u8]) {
    let mut header = layer[..112].to_vec();
    match mutator.u8(..6) {
        0 => header[32..48].copy_from_slice(&other[16..32]),
        1 => header[48..64].copy_from_slice(&other[48..64]),
        2 => mutator.fields(&mut header[80..], &[8, 8], Endian::Little),
        _ => mutator.fields(&mut header, &HEADER, Endian::Little),
    }
    store_header(layer, header, mutator.pick(&[1, 2, 2]));
}

/// Appends a frame of odd runs, and may commit it.
fn forge_frame(mutator: &mut Mutator, layer: &mut Vec<u8>) {
    let mut body = Vec::new();
    for _ in 0..2 * mutator.usize(..4) {
        let bits = mutator.pick(&[3, 5, 5, 35, 64]);
        let mut number = mutator.number(2, bits);
        while number >= 0x80 {
            body.push(number as u8 | 0x80);
            number >>= 7;
        }
        body.push(number as u8);
    }
    if mutator.one_in(6) {
        mutator.file(&mut body);
    }
    let len = if mutator.one_in(6) { mutator.number(body.len() as u64, 32) as u32 } else { body.len() as u32 };
    let checksum = XxHash3_64::oneshot_with_seed(id_of(layer) as u64 ^ layer.len() as u64, &body);
    layer.extend([&len.to_le_bytes()[..], &checksum.to_le_bytes(), &body].concat());
    if mutator.bool() {
        let header = [&layer[..80], &(layer.len() as u64).to_le_bytes(), &layer[88..112]].concat();
        store_header(layer, header, 2);
    }
}

/// Reads a volume, and then has it grow, and take a write of what it already holds.
fn visit(store: &Store, volume: &str) -> Result<Vec<u8>, OriginError> {
    block_on(async {
        let origin = larder_origin::open(&store.address(volume)?, None).await?;
        let len = origin.size().min(SIZE);
        let contents = origin.read(0, len as usize).await?;
        let (lineage, mut at) = (origin.clone().lineage().unwrap(), 0);
        while at < len {
            let step = lineage.locate(at, len - at).1;
            assert!((1..=len - at).contains(&step));
            at += step;
        }
        origin.grow(2 * SIZE).await?;
        origin.read(2 * SIZE - BLOCK, PAGE).await?;
        origin.write(0, contents.slice(..512)).await?;
        origin.close().await?;
        Ok(contents.to_vec())
    })
}

#[test]
fn fuzz_layers_are_refused_or_right_unless_they_were_sealed() {
    let sample = Sample::new();
    fuzz(100, &["right", "refused", "forged"], |mutator| {
        let (mut files, sealed) = (sample.files.clone(), !mutator.one_in(4));
        (0..mutator.usize(1..4)).for_each(|_| sample.harm(mutator, &mut files, sealed));
        let dir = scratch();
        let store = Store::open(dir.path()).unwrap();
        files.iter().for_each(|(path, bytes)| fs::write(dir.path().join(path), bytes).unwrap());

        let mut ending = "right";
        for _ in 0..2 {
            // Any of these may fail, and none may change what a volume holds.
            let _ = match mutator.u8(..6) {
                0 => store.snapshot("v", "new").map(drop),
                1 => store.clone_volume("d", "c", 2 * SIZE).map(drop),
                2 => store.create_from_snapshot("e", "kept", SIZE).and_then(|_| visit(&store, "e")).map(drop),
                3 => store.snapshot_info("kept").and(store.volume_info("v")).and(store.delete_snapshot("kept")),
                _ => store.collect(),
            };
            for (volume, contents) in &sample.contents {
                match visit(&store, volume) {
                    Ok(found) if found == *contents => {}
                    Ok(_) if sealed => ending = "forged",
                    Ok(_) => panic!("volume {volume} shows what it never held"),
                    Err(_) if ending == "right" => ending = "refused",
                    Err(_) => {}
                }
            }
        }
        ending
    });
}
