//! The map of the regions that a clone has written.

use std::rc::Rc;

use larder_cache::TrackedClone;
use larder_io::testing::{Endian, MemDisk, Mutator, fuzz};
use larder_io::{Buf, Disk, Erase, Lineage, Op, Result, Source};
use twox_hash::XxHash3_64;

use crate::geometry::mix;
use crate::rig::{BLOCK, filled};
use crate::{seal, simulate};

const PAGE: usize = BLOCK as usize;
const REGION: u64 = 64 << 10;
/// Three pages of map, of which the last is mostly unused, and a last block that is not whole.
const SIZE: u64 = 2 * (BLOCK - 16) * 8 * REGION + 11 * REGION + BLOCK + 512;

/// An origin too large to hold, whose data does not matter.
struct Void;

impl Disk for Void {
    fn size(&self) -> u64 {
        SIZE
    }

    fn read(&self, _offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        Op::new(async move { Ok(Buf::zeroed(len)) })
    }

    fn write(&self, _offset: u64, _data: Buf) -> Op<'_, Result<()>> {
        self.flush()
    }

    fn erase(&self, _offset: u64, _len: u64, _how: Erase) -> Op<'_, Result<()>> {
        self.flush()
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        Op::new(async { Ok(()) })
    }
}

async fn write_some(mutator: &mut Mutator, clone: &TrackedClone) -> Vec<u64> {
    let offsets = vec![mutator.u64(..SIZE / 512) * 512, SIZE - 512 * mutator.u64(1..2000), mutator.u64(..64) * REGION];
    for &offset in &offsets {
        clone.write(offset, filled(512, 1)).await.unwrap();
    }
    offsets
}

/// Returns whether the page was sealed.
fn harm(mutator: &mut Mutator, map: &mut Vec<u8>) -> bool {
    let (number, other) = (mutator.usize(..3), mutator.usize(..3));
    let page = &mut map[number * PAGE..][..PAGE];
    match mutator.u8(..6) {
        0 => mutator.fields(page, &[8, 4, 4, 8], Endian::Little),
        1 => map.copy_within(other * PAGE..(other + 1) * PAGE, number * PAGE),
        2 => mutator.file(map),
        _ => {
            mutator.bytes(page);
            seal(page, 16, XxHash3_64::oneshot_with_seed(SIZE, b"map") ^ mix(number as u64));
            return true;
        }
    }
    false
}

#[test]
fn no_map_passes_a_written_region_off_as_the_parents() {
    fuzz(400, &["sealed and believed", "unsealed"], |mutator| {
        simulate(async {
            let map = Rc::new(MemDisk::new(TrackedClone::map_size(SIZE)));
            let reopen = || TrackedClone::open(Rc::new(Void), "image", map.clone(), "map", SIZE);
            let clone = TrackedClone::create(Rc::new(Void), "image", map.clone(), "map").await.unwrap();
            let (before, mut sealed) = (write_some(mutator, &clone).await, false);
            map.tamper(|bytes| sealed = harm(mutator, bytes));

            let clone = reopen().await;
            let (mut at, mut of_parent) = (0, 0);
            while at < SIZE {
                let (source, len) = clone.locate(at, SIZE - at);
                assert!((1..=SIZE - at).contains(&len));
                (at, of_parent) = (at + len, of_parent + if source == Source::Private { 0 } else { len });
            }
            map.tamper(|bytes| bytes.resize(3 * PAGE, 0));
            let after = write_some(mutator, &clone).await;
            for clone in [clone, reopen().await] {
                for offset in after.iter().chain(before.iter().filter(|_| !sealed)) {
                    assert_eq!(clone.locate(*offset, 512).0, Source::Private, "at {offset}");
                }
            }
            // A page that is not believed takes all its regions away from the parent.
            match (sealed, of_parent > SIZE / 4 * 3 && of_parent < SIZE - 100 * REGION) {
                (true, true) => "sealed and believed",
                (true, false) => "sealed",
                (false, _) => "unsealed",
            }
        })
    });
}
