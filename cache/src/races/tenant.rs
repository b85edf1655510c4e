//! A volume whose every block says whose it is, where it lies and which write made it.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use futures_util::FutureExt;
use larder_io::testing::MemDisk;
use larder_io::{BLOCK, Buf, Disk, Result};

use super::{Node, below, dawdle, slow};
use crate::geometry::{Key, SHARDS};
use crate::{TrackedClone, Volume, VolumeParts};

pub const LINE: u64 = 2 * BLOCK;
const LINES: u64 = 3 * SHARDS as u64;
const PARENT: &str = "parent";

fn block(owner: &str, number: u64, version: u8) -> Vec<u8> {
    [owner.as_bytes()[0], number as u8, version, 0xff].repeat(BLOCK as usize / 4)
}

pub struct Tenant {
    name: &'static str,
    /// Whose blocks it starts with.
    source: &'static str,
    pub origin: Rc<MemDisk>,
    volume: Volume,
    /// Its three lines that fall to the first shard.
    lines: Vec<u64>,
    /// For each block, the last write that began and the last that ended.
    versions: Vec<Cell<[u8; 2]>>,
}

impl Tenant {
    pub fn private(node: &Node, name: &'static str) -> Self {
        Self::open(node, name, name)
    }

    pub fn clone_of_parent(node: &Node, name: &'static str) -> Self {
        Self::open(node, name, PARENT)
    }

    fn open(node: &Node, name: &'static str, source: &'static str) -> Self {
        let blocks: Vec<_> = (0..LINES * LINE / BLOCK).map(|number| block(source, number, 0)).collect();
        let origin = Rc::new(MemDisk::from(blocks.concat()));
        slow(&origin, || Ok(()));
        let lease = node.pool.lease(source == PARENT, source).unwrap().unwrap();
        let lines = (0..LINES).filter(|&line| Key::new(lease.id, line).shard() == 0).collect();
        drop(lease);
        let l2 = Some(node.l2.clone() as Rc<dyn Disk>);
        let mut parts =
            VolumeParts { origin: origin.clone(), lineage: None, token: name, l2, tuning: Default::default() };
        if source == PARENT {
            let map = Rc::new(MemDisk::new(BLOCK));
            let clone =
                Rc::new(TrackedClone::create(origin.clone(), PARENT, map, name).now_or_never().unwrap().unwrap());
            parts.origin = clone.clone();
            parts.lineage = Some(clone);
        }
        let volume = Volume::open(&node.pool, parts).unwrap();
        Self { name, source, origin, volume, lines, versions: vec![Cell::default(); blocks.len()] }
    }

    /// One block of a line, or both.
    fn part_of(&self, line: usize) -> Range<u64> {
        let first = self.lines[line] * 2;
        [first..first + 1, first + 1..first + 2, first..first + 2][below(3)].clone()
    }

    fn assert_holds(&self, blocks: Range<u64>, ended: &[u8], data: &[u8]) {
        for ((number, &oldest), found) in blocks.zip(ended).zip(data.chunks(BLOCK as usize)) {
            let allowed = oldest..=self.versions[number as usize].get()[0];
            let wanted = |version| block(if version == 0 { self.source } else { self.name }, number, version);
            let is_right = allowed.clone().any(|version| found == wanted(version));
            assert!(is_right, "{} read {:?} for block {number}, versions {allowed:?}", self.name, &found[..3]);
        }
    }

    /// Reads as an export does, and checks what comes.
    pub async fn read(&self, line: usize) -> Result<()> {
        dawdle().await;
        let blocks = self.part_of(line);
        let ended: Vec<_> = blocks.clone().map(|number| self.versions[number as usize].get()[1]).collect();
        let (offset, len) = (blocks.start * BLOCK, ended.len() * BLOCK as usize);
        let lent = self.volume.lend(offset, len, &mut |parts| {
            // Other threads go on while the kernel copies. To shuttle, this is only a chance to switch.
            (0..20).for_each(|_| shuttle::thread::sleep(std::time::Duration::ZERO));
            self.assert_holds(blocks.clone(), &ended, &parts[0]);
        });
        if !lent {
            self.assert_holds(blocks, &ended, &self.volume.read(offset, len).await?);
        }
        Ok(())
    }

    /// One at a time.
    pub async fn write(&self, line: usize) {
        dawdle().await;
        let blocks = self.part_of(line);
        let versions = &self.versions[blocks.start as usize..blocks.end as usize];
        versions.iter().for_each(|version| version.update(|[begun, ended]| [begun + 1, ended]));
        let data = blocks.clone().zip(versions).map(|(number, version)| block(self.name, number, version.get()[0]));
        self.volume.write(blocks.start * BLOCK, Buf::copy_from(&data.collect::<Vec<_>>().concat())).await.unwrap();
        versions.iter().for_each(|version| version.update(|[begun, _]| [begun, begun]));
    }

    /// Reads and writes at once, within the first few of its `lines`.
    pub async fn work(&self, lines: usize, reads: usize, writes: usize) {
        let reading = async {
            for _ in 0..reads {
                self.read(below(lines)).await.unwrap();
            }
        };
        let writing = async {
            for _ in 0..writes {
                let line = below(lines);
                self.write(line).await;
                self.read(line).await.unwrap();
            }
        };
        futures_util::future::join(reading, writing).await;
    }
}
