//! An image as a disk.

use std::time::Duration;

use futures_util::future::{join, join_all};
use larder_io::testing::{exercise, random_bytes, read_all};
use larder_io::{Buf, Erase, block_on, sleep, timeout};

use super::*;
use crate::suite;
use crate::support::*;

const SIZE: usize = 6 * MIB as usize + 1536;

#[test]
#[ignore = "needs Ceph"]
fn images_and_clones_pass_the_suite_and_rbd_reads_the_same() {
    let bytes = random_bytes(1, SIZE);
    let golden = import("golden", &bytes, "");
    let images = [
        (import("volumes", &bytes, "--image-feature exclusive-lock"), "user=larder"),
        (clone_of(&golden, ""), "user=larder"),
        (clone_of(&golden, "--stripe-unit 64K --stripe-count 3"), "user=larder&parent-user=reader"),
    ];
    for (image, options) in images {
        suite::check(&address_with(&image, options), bytes.clone());
        assert!(block_on(contents(&address(&image))) == export(&image));
        assert!(scribble(&image, 7));
    }
    assert!(export(format!("{golden}@s")) == bytes);
}

#[test]
#[ignore = "needs Ceph"]
fn erasing_zeroes_to_the_sector_over_a_parent_and_gives_space_back() {
    let mut bytes = random_bytes(2, SIZE);
    let plain = import("volumes", &bytes, "");
    let clone = clone_of(&import("golden", &bytes, ""), "");
    let ranges = [(512, 512), (MIB - 512, 2 * MIB + 1024), (4 * MIB + 512, MIB - 512), (6 * MIB + 1024, 512)];
    ranges.iter().for_each(|&(offset, len)| bytes[offset as usize..][..len as usize].fill(0));
    for image in [&plain, &clone] {
        block_on(async {
            let origin = open(&address(image)).await;
            for (offset, len) in ranges {
                origin.erase(offset, len, Erase::Unmap).await.unwrap();
            }
            origin.close().await.unwrap();
        });
        assert!(export(image) == bytes);
    }
    let usage: serde_json::Value = serde_json::from_str(&admin(&format!("rbd du {plain} --format json"))).unwrap();
    assert_eq!(usage["images"][0]["used_size"], SIZE as u64 - 2 * MIB);
}

#[test]
#[ignore = "needs Ceph"]
fn an_attached_image_grows_past_32_bits_and_takes_snapshots() {
    let (mut bytes, size) = (random_bytes(3, SIZE), 9 * 1024 * MIB + 512);
    let image = import("volumes", &bytes, "");
    block_on(async {
        let origin = open(&address(&image)).await;
        fill(&origin, 512, 512, 1).await;
        bytes[512..1024].fill(1);
        for byte in [2, 3] {
            origin.snapshot("s").await.unwrap();
            fill(&origin, 0, MIB, byte).await;
        }
        origin.grow(size).await.unwrap();
        assert!(origin.size() == size && holds(&origin, SIZE as u64, MIB, 0).await);
        fill(&origin, size - 512, 512, 4).await;
        assert!(holds(&origin, size - 512, 512, 4).await);
        origin.erase(0, size, Erase::Unmap).await.unwrap();
        assert!(holds(&origin, size - 512, 512, 0).await && holds(&origin, 0, MIB, 0).await);
        origin.close().await.unwrap();
    });
    assert!(export(format!("{image}@s")) == bytes);
    assert_eq!(store("larder").size(&image).unwrap(), size);
}

#[test]
#[ignore = "needs Ceph"]
fn requests_wait_for_the_osd_with_no_thread_each_and_dropped_ones_harm_no_other() {
    let threads = || fs::read_dir("/proc/self/task").unwrap().count();
    let bytes = random_bytes(4, SIZE);
    let image = clone_of(&import("golden", &bytes, ""), "");
    block_on(async {
        let origin = open(&address_with(&image, "user=larder&parent-user=reader")).await;
        let (outage, before) = (Outage::begin(), threads());
        let dropped = join_all((0..2000).map(|block| origin.read(block % 1000 * 4096, 4096)));
        assert!(timeout(Duration::from_millis(500), dropped).await.is_none());
        assert!(threads() <= before + 2);
        // These would be given the buffers of the dropped reads, if those had been freed.
        let others: Vec<_> = (0..2000).map(|_| Buf::copy_from(&[9; 4096])).collect();
        let mend = async {
            sleep(Duration::from_secs(1)).await;
            drop(outage);
        };
        let (held, ()) = join(exercise(origin.clone(), bytes, 5, 300), mend).await;
        assert!(read_all(&*origin).await == held);
        origin.close().await.unwrap();
        assert!(others.iter().all(|buffer| **buffer == [9; 4096]));
    });
}
