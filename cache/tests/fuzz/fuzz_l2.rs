//! The table, as a stopped run leaves it on L2 and as a killed one leaves it in memory.

use std::os::fd::OwnedFd;
use std::rc::Rc;

use larder_cache::{Config, OpenError, RunId, Volume, check_format};
use larder_io::testing::{Endian, MemDisk, Mutator, fuzz, read_all};

use twox_hash::XxHash3_64;

use crate::regions::Regions;
use crate::rig::*;
use crate::simulate;

const SMALL_LINE: u64 = 2 * BLOCK;
const SIZE: u64 = 16 * SMALL_LINE;
const LINES: usize = 64;

const HEADER: [usize; 7] = [8, 4, 4, 8, 8, 8, 8];
const OWNERS: usize = BLOCK as usize;
const OWNER: [usize; 4] = [4, 4, 1, 119];
const L2_RECORDS: usize = OWNERS + 8192 * 128;
/// In the second region of memory.
const L1_RECORDS: usize = 8192 * 4;
/// The line, the owner, and two marks.
const RECORD: [usize; 4] = [6, 2, 4, 4];

fn small() -> Config {
    let size = LINES as u64 * SMALL_LINE;
    Config { line_size: SMALL_LINE, promote_after_reads: 1, ..config(size, size) }
}

/// Two volumes and a clone, which a flipped bit of a name or a key can turn into each other.
struct Tenants {
    origins: [Rc<MemDisk>; 3],
    clone: Copy,
}

impl Tenants {
    async fn new(images: &[Vec<u8>; 3]) -> Self {
        let [a, b, image] = images.clone().map(MemDisk::from);
        let clone = Copy::of(&image, "c").await;
        Self { origins: [Rc::new(a), Rc::new(b), clone.origin.clone()], clone }
    }

    async fn open(&self, rig: &Rig) -> [Rc<Volume>; 3] {
        [rig.volume(&self.origins[0], "a"), rig.volume(&self.origins[1], "b"), rig.clone_of("a", &self.clone).await]
    }

    /// Returns the bytes that were fetched.
    async fn sweep(&self, rig: &Rig) -> u64 {
        let mut fetched = 0;
        for (volume, origin) in self.open(rig).await.iter().zip(&self.origins) {
            fetched += sweep(volume, origin).await;
        }
        fetched
    }
}

/// Changes one of the `count` structures that start `bytes`, or copies one over another.
fn harm_one_of(mutator: &mut Mutator, bytes: &mut [u8], count: usize, widths: &[usize]) {
    let len: usize = widths.iter().sum();
    let [at, from] = [(); 2].map(|()| mutator.usize(..count) * len);
    match mutator.u8(..6) {
        0 => bytes.copy_within(from..from + len, at),
        1 => bytes.copy_within(from..from + 8, at),
        2 => mutator.bytes(&mut bytes[..count * len]),
        _ => mutator.fields(&mut bytes[at..], widths, Endian::Little),
    }
}

fn harm_header(mutator: &mut Mutator, table: &mut [u8]) {
    mutator.fields(table, &HEADER, Endian::Little);
    if !mutator.one_in(4) {
        let checksum = XxHash3_64::oneshot(&table[..OWNERS - 8]);
        table[OWNERS - 8..OWNERS].copy_from_slice(&checksum.to_le_bytes());
    }
}

/// What one run left.
struct Remains {
    images: [Vec<u8>; 3],
    index: Vec<u8>,
    data: Vec<u8>,
    memory: Regions,
}

impl Remains {
    async fn new() -> Self {
        let (rig, images) = (Rig::new(small()).await, [1, 2, 3].map(|seed| origin(seed, SIZE).contents()));
        Tenants::new(&images).await.sweep(&rig).await;
        rig.pool.close(&*rig.index, &*rig.data).await.unwrap();
        let memory = Regions::of(&rig.pool);
        let in_use = |region: usize, at: usize| memory.bytes[region][at..at + 16] != [0; 16];
        assert!(
            [(0, OWNERS), (0, L2_RECORDS), (1, L1_RECORDS)]
                .into_iter()
                .all(|(region, at)| in_use(region, at) && !in_use(region, at - 32))
        );
        Self { images, index: rig.index.contents(), data: rig.data.contents(), memory }
    }

    async fn resume(&self, config: Config, index: Vec<u8>, data: Vec<u8>, memory: Option<OwnedFd>) -> (Rig, Tenants) {
        let rig = Rig::open(config, Rc::new(index.into()), Rc::new(data.into()), memory, Some(RunId(1)));
        (rig.await, Tenants::new(&self.images).await)
    }
}

/// Checks every byte, also after writes and one more restart, which would bring out a copy that the writes missed.
async fn check(mutator: &mut Mutator, rig: Rig, tenants: &Tenants) -> &'static str {
    let fetched = tenants.sweep(&rig).await;
    for volume in tenants.open(&rig).await {
        write(&volume, 0, SIZE / 2, 7).await;
    }
    tenants.sweep(&rig.restart(mutator.pick(&[End::Killed, End::Stopped, End::PowerCut])).await).await;
    match fetched {
        0 => "warm",
        _ if fetched < 3 * SIZE => "partly warm",
        _ => "cold",
    }
}

#[test]
fn no_index_gives_a_wrong_byte_even_when_its_header_is_sealed() {
    let remains = simulate(Remains::new());
    fuzz(60, &["warm", "partly warm", "cold", "newer"], |mutator| {
        let (mut index, mut data, mut config) = (remains.index.clone(), remains.data.clone(), small());
        for _ in 0..mutator.usize(1..6) {
            match mutator.u8(..8) {
                0..2 => harm_header(mutator, &mut index),
                2 => harm_one_of(mutator, &mut index[OWNERS..], 5, &OWNER),
                3 => mutator.bytes(&mut data),
                4 => config.l2.size = mutator.u64(..2 * LINES as u64) * SMALL_LINE,
                _ => harm_one_of(mutator, &mut index[L2_RECORDS..], LINES + 2, &RECORD),
            }
        }
        if let Err(error) = check_format(&index[..OWNERS]) {
            assert!(matches!(error, OpenError::NewerFormat(2..)));
            return "newer";
        }
        simulate(async {
            let (rig, tenants) = remains.resume(config, index, data, None).await;
            check(mutator, rig, &tenants).await
        })
    });
}

/// L1 has no checksums, so with its owners or records changed it can only be asked not to fall over.
#[test]
fn no_table_in_memory_stops_the_next_run() {
    let remains = simulate(Remains::new());
    fuzz(60, &["warm", "partly warm", "L1 changed"], |mutator| {
        let (mut memory, in_l1) = (remains.memory.clone(), mutator.bool());
        for _ in 0..mutator.usize(1..12) {
            match mutator.u8(..16) {
                0 => harm_header(mutator, &mut memory.bytes[0]),
                1..4 if in_l1 => harm_one_of(mutator, &mut memory.bytes[0][OWNERS..], 5, &OWNER),
                4..12 if in_l1 => harm_one_of(mutator, &mut memory.bytes[1][L1_RECORDS..], LINES, &RECORD),
                _ => harm_one_of(mutator, &mut memory.bytes[0][L2_RECORDS..], LINES, &RECORD),
            }
        }
        if mutator.one_in(20) {
            memory.file_size = mutator.u64(..memory.file_size);
        }
        simulate(async {
            let (index, data, memory) = (remains.index.clone(), remains.data.clone(), memory.into_memory());
            let (rig, tenants) = remains.resume(small(), index, data, Some(memory)).await;
            if !in_l1 {
                return check(mutator, rig, &tenants).await;
            }
            for volume in tenants.open(&rig).await {
                read_all(&*volume).await;
                write(&volume, 0, SIZE, 7).await;
                assert!(read(&volume, 0, SIZE).await == [7; SIZE as usize]);
            }
            rig.pool.forget(|_| true);
            let usage = rig.pool.usage();
            assert_eq!(usage.l1.used_bytes, usage.parents.iter().map(|parent| parent.l1_bytes).sum::<u64>());
            "L1 changed"
        })
    });
}
