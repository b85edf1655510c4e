//! A hit calls no allocator.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::rc::Rc;

use larder_cache::{History, Pool, RunId, Volume, VolumeParts};
use larder_io::testing::MemDisk;
use larder_io::{Disk, FileDisk, block_on, ring_unavailable};

use crate::rig::*;

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[global_allocator]
static COUNTING: Counting = Counting;

/// Reads a warm clone in small and large requests, and returns the allocations that made and the bytes from L1 and L2.
fn hits(l1: u64, l2: u64) -> (u64, u64, u64) {
    block_on(async {
        let config = config(l1, l2);
        let (index_size, data_size) = config.l2_disk_sizes().unwrap();
        let data = tempfile::tempfile_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        data.set_len(data_size).unwrap();
        let history = History { memory: None, previous: None, current: RunId(1) };
        let pool = Pool::open(config, Some(&MemDisk::new(index_size)), history).await.unwrap();
        let tracked = Copy::of(&origin(1, 2 * MIB), "c").await.tracked("image").await;
        let l2 = Some(Rc::new(FileDisk::new(data).unwrap()) as Rc<dyn Disk>);
        let volume = Volume::open(
            &pool,
            VolumeParts { tuning: Default::default(), origin: tracked.clone(), lineage: Some(tracked), token: "c", l2 },
        )
        .unwrap();
        let pass = async || {
            for (offset, len) in [(0, BLOCK), (512, 512), (LINE - BLOCK, 2 * BLOCK), (BLOCK, MIB)] {
                volume.lend(offset, len as usize, &mut |_| {});
                volume.read(offset, len as usize).await.unwrap();
            }
            volume.settle().await;
        };
        // The sample for the curves takes memory for a line when it first meets it.
        for _ in 0..64 {
            pass().await;
        }
        let (allocations, before) = (ALLOCATIONS.get(), volume.traffic());
        for _ in 0..PASSES {
            pass().await;
        }
        let after = volume.traffic();
        (
            ALLOCATIONS.get() - allocations,
            after.l1_hit_bytes - before.l1_hit_bytes,
            after.l2_hit_bytes - before.l2_hit_bytes,
        )
    })
}

/// Enough for the sample to number its uses anew.
const PASSES: u64 = 1000;
const READ: u64 = PASSES * (3 * BLOCK + 512 + MIB);

#[test]
fn a_hit_in_l1_allocates_nothing() {
    assert_eq!(hits(4 * MIB, 4 * MIB), (0, 2 * READ, 0));
}

#[test]
#[ignore = "needs io_uring"]
fn a_hit_in_l2_allocates_nothing() {
    assert!(ring_unavailable().is_none());
    assert_eq!(hits(0, 4 * MIB), (0, 0, READ));
}
