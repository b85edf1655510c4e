//! What every export does.

use std::cell::Cell;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::pin::pin;

use futures_util::future::{join, join_all};
use larder_export::{ExportError, Kind};
use larder_io::testing::{self, exercise, random_bytes, read_all};
use larder_io::{Buf, BufMut, Erase, Error, block_on, unblock};

use crate::support::client::{self, Client};
use crate::support::disk::Ram;
use crate::support::{MIB, Site, allocations, connect, run, until};

macro_rules! on_every_export {
    ($($behaviour:ident),* $(,)?) => {
        mod nbd {
            $(#[test]
            fn $behaviour() {
                super::block_on(super::$behaviour(&mut super::Site::new(super::Kind::Nbd)));
            })*
        }
        mod fuse {
            $(#[test]
            #[ignore = "needs root, FUSE and loop devices"]
            fn $behaviour() {
                super::block_on(super::$behaviour(&mut super::Site::new(super::Kind::Fuse)));
            })*
        }
        mod in_guest {
            $(#[test]
            #[ignore = "needs the QEMU guest, for ublk"]
            fn $behaviour() {
                super::block_on(super::$behaviour(&mut super::Site::new(super::Kind::Ublk)));
            })*
        }
    };
}

on_every_export![
    random_requests_match_a_byte_vector,
    writes_reach_the_disk_in_parallel,
    a_hit_does_not_wait_for_a_miss,
    a_failure_fails_its_request_alone,
    zeroes_are_written_to_a_disk_that_cannot_unmap,
    a_read_only_export_changes_nothing,
    growth_under_writes_shows_the_new_bytes,
    suspending_finishes_the_requests_in_flight,
    a_restart_keeps_the_address,
    remove_clears_what_a_crash_left,
    warm_requests_allocate_nothing,
    a_token_cannot_be_a_path,
];

async fn random_requests_match_a_byte_vector(site: &mut Site) {
    for seed in 0..2 {
        let initial = random_bytes(seed, 6 * MIB + 512);
        let disk = Ram::new(initial.clone());
        disk.hits_below.set(3 * MIB as u64);
        let export = site.start(disk.clone()).await;
        let expected = exercise(connect(&export.address()).await, initial, seed, 1200).await;
        export.stop().await.unwrap();
        assert!(disk.inner.contents() == expected);
        let counts = disk.inner.counts();
        assert!([disk.hits.get(), counts.reads, counts.erases, counts.flushes].iter().all(|count| *count > 0));
        assert_eq!(site.traces(), [""; 0]);
    }
}

async fn writes_reach_the_disk_in_parallel(site: &mut Site) {
    let disk = Ram::new(vec![0; MIB]);
    let export = site.start(disk.clone()).await;
    let (device, gate) = (connect(&export.address()).await, disk.gate(testing::Kind::Write));
    let writes = join_all((0..32).map(|index| device.write(index * 8192, Buf::zeroed(4096))));
    let opener = async {
        until("32 writes at once", || gate.arrived.get() == 32).await;
        gate.open();
    };
    assert_eq!(join(writes, opener).await.0, [Ok(()); 32]);
}

async fn a_hit_does_not_wait_for_a_miss(site: &mut Site) {
    let contents = random_bytes(1, 2 * MIB);
    let disk = Ram::new(contents.clone());
    disk.hits_below.set(MIB as u64);
    let export = site.start(disk.clone()).await;
    let (device, gate) = (connect(&export.address()).await, disk.gate(testing::Kind::Read));
    let hit = async {
        until("the miss", || gate.arrived.get() > 0).await;
        assert_eq!(*device.read(0, 4096).await.unwrap(), contents[..4096]);
        gate.open();
    };
    assert_eq!(*join(device.read(MIB as u64, 4096), hit).await.0.unwrap(), contents[MIB..][..4096]);
}

async fn a_failure_fails_its_request_alone(site: &mut Site) {
    let disk = Ram::new(vec![1; 2 * MIB]);
    let export = site.start(disk.clone()).await;
    let (device, bad) = (connect(&export.address()).await, MIB as u64);
    disk.fail_from(bad, Error::Damaged);
    assert_eq!(device.read(bad, 4096).await.unwrap_err(), Error::Os(rustix::io::Errno::IO));
    assert!(device.write(bad, Buf::zeroed(4096)).await.is_err());
    assert!(device.erase(bad, 4096, Erase::Zero).await.is_err());
    assert_eq!(*device.read(0, 4096).await.unwrap(), [1; 4096]);
    disk.fail_from(0, Error::BadRange { offset: 0, len: 0 });
    assert!(device.flush().await.is_err());
}

async fn zeroes_are_written_to_a_disk_that_cannot_unmap(site: &mut Site) {
    let disk = Ram::new(vec![1; MIB]);
    disk.can_unmap.set(false);
    let export = site.start(disk.clone()).await;
    let address = export.address();
    // Both ask for zeroes and allow a hole. The kernel may refuse that, but must not pretend.
    let zeroed = unblock(move || match address.starts_with("/dev/") {
        true => {
            let flags = rustix::fs::FallocateFlags::PUNCH_HOLE | rustix::fs::FallocateFlags::KEEP_SIZE;
            rustix::fs::fallocate(std::fs::File::options().write(true).open(address).unwrap(), flags, 0, 8192).is_ok()
        }
        false => Client::connect(&address).call(client::WRITE_ZEROES, 0, 0, 8192, &[]).map(|_| true).unwrap(),
    })
    .await;
    assert_eq!(disk.inner.contents()[..8192], [u8::from(!zeroed); 8192]);
    connect(&export.address()).await.erase(0, MIB as u64, Erase::Zero).await.unwrap();
    assert!(disk.inner.contents() == [0; MIB]);
}

async fn a_read_only_export_changes_nothing(site: &mut Site) {
    site.spec.read_only = true;
    let disk = Ram::new(vec![1; MIB]);
    let export = site.start(disk.clone()).await;
    let device = connect(&export.address()).await;
    assert!(device.write(0, Buf::zeroed(4096)).await.is_err());
    assert!(device.erase(0, 4096, Erase::Zero).await.is_err());
    assert!(read_all(&*device).await == [1; MIB]);
    assert_eq!((disk.inner.counts().writes, disk.inner.counts().erases), (0, 0));
}

async fn growth_under_writes_shows_the_new_bytes(site: &mut Site) {
    let disk = Ram::new(vec![0; MIB]);
    let export = site.start(disk.clone()).await;
    let writer = connect(&export.address()).await;
    let grown = Cell::new(false);
    let write = async |offset| {
        while !grown.get() {
            writer.write(offset, Buf::zeroed(4096)).await.unwrap();
        }
    };
    let grow = async {
        let mut tails = Vec::new();
        for step in 1..=30 {
            let size = MIB + usize::from(step) * 512;
            disk.inner.tamper(|bytes| bytes.resize(size, step));
            export.resize().await.unwrap();
            let device = connect(&export.address()).await;
            tails.push(device.read(device.size() - 512, 512).await.map(|tail| tail[0]));
        }
        grown.set(true);
        tails
    };
    let (tails, _) = join(grow, join_all([0, 8192, 16384, 24576].map(&write))).await;
    assert_eq!(tails, (1..=30).map(Ok).collect::<Vec<_>>());
}

async fn suspending_finishes_the_requests_in_flight(site: &mut Site) {
    let disk = Ram::new(vec![0; MIB]);
    let export = site.start(disk.clone()).await;
    let (device, gate) = (connect(&export.address()).await, disk.gate(testing::Kind::Write));
    let suspend = async {
        until("the write", || gate.arrived.get() > 0).await;
        let mut suspended = pin!(export.suspend());
        assert!(larder_io::timeout(std::time::Duration::from_millis(20), &mut suspended).await.is_none());
        gate.open();
        suspended.await;
        assert_eq!(disk.inner.contents()[..512], [9; 512]);
    };
    join(device.write(0, Buf::copy_from(&[9; 512])), suspend).await.0.unwrap();
}

async fn a_restart_keeps_the_address(site: &mut Site) {
    let disk = Ram::new(random_bytes(2, MIB));
    let mut export = site.start(disk.clone()).await;
    let address = export.address();
    for clean in [true, false] {
        if clean {
            export.suspend().await;
        }
        drop(export);
        disk.inner.tamper(|bytes| bytes.extend([7; 4096]));
        export = larder_export::start(&site.spec, disk.clone(), Some(&address)).await.unwrap();
        assert_eq!(export.address(), address);
        assert!(read_all(&*connect(&address).await).await == disk.inner.contents());
    }
    export.stop().await.unwrap();
    export.stop().await.unwrap();
    assert_eq!(site.traces(), [""; 0]);
}

async fn remove_clears_what_a_crash_left(site: &mut Site) {
    drop(site.start(Ram::new(vec![0; MIB])).await);
    assert_ne!(site.traces(), [""; 0]);
    for _ in 0..2 {
        larder_export::remove(&site.spec).await.unwrap();
        assert_eq!(site.traces(), [""; 0]);
    }
}

async fn warm_requests_allocate_nothing(site: &mut Site) {
    let disk = Ram::new(vec![0; 4 * MIB]);
    disk.hits_below.set(2 * MIB as u64);
    let export = site.start(disk.clone()).await;
    let mut counts = Vec::new();
    for rounds in [20, 100] {
        let address = export.address();
        let traffic = unblock(move || hits_misses_and_writes(&address, rounds));
        let before = allocations::on_this_thread();
        traffic.await;
        counts.push(allocations::on_this_thread() - before);
    }
    assert!(disk.hits.get() >= 240 && disk.inner.counts().writes >= 240);
    // Connecting allocates, and so does a pool that meets a new peak.
    assert!(counts[1] < 40, "{counts:?} allocations for 120 and then 600 requests");
}

fn hits_misses_and_writes(address: &str, rounds: usize) {
    let mut buffer = BufMut::zeroed(MIB / 2);
    let device = std::fs::File::options().read(true).write(true).custom_flags(libc::O_DIRECT).open(address);
    let mut target = device.map_err(|_| Client::connect(address));
    for len in [4096, MIB / 2].repeat(rounds) {
        for (command, offset) in [(client::READ, 0), (client::READ, 3 * MIB as u64), (client::WRITE, 0)] {
            match (&mut target, command) {
                (Ok(device), client::READ) => device.read_exact_at(&mut buffer[..len], offset).unwrap(),
                (Ok(device), _) => device.write_all_at(&buffer[..len], offset).unwrap(),
                (Err(client), client::READ) => drop(client.call(command, 0, offset, len, &[]).unwrap()),
                (Err(client), _) => drop(client.call(command, 0, offset, len, &buffer[..len]).unwrap()),
            }
        }
    }
}

async fn a_token_cannot_be_a_path(site: &mut Site) {
    site.spec.token = format!("../{}", "0".repeat(29));
    let started = larder_export::start(&site.spec, Ram::new(vec![0; MIB]), None).await;
    assert!(matches!(started, Err(ExportError::BadToken(_))));
    assert!(matches!(larder_export::remove(&site.spec).await, Err(ExportError::BadToken(_))));
}

mod fio {
    use super::*;

    crate::support::on_every_device!["needs root, FUSE, loop devices and fio": reads_back_what_it_wrote];

    #[test]
    #[ignore = "needs fio"]
    fn reads_back_what_it_wrote_over_nbd() {
        reads_back_what_it_wrote(Kind::Nbd);
    }

    fn reads_back_what_it_wrote(kind: Kind) {
        let site = Site::new(kind);
        block_on(async {
            let disk = Ram::new(vec![0; 48 * MIB]);
            disk.hits_below.set(24 * MIB as u64);
            let export = site.start(disk).await;
            let target = match kind {
                Kind::Ublk | Kind::Fuse => ["--ioengine=libaio".into(), format!("--filename={}", export.address())],
                Kind::Nbd => ["--ioengine=nbd".into(), format!("--uri={}", export.address())],
            };
            let job = "--name=verify --direct=1 --rw=randwrite --bssplit=512/30:4k/40:68k/25:3m/5 --iodepth=32 \
                       --size=48m --iomem_align=512 --verify=crc32c --verify_state_save=0";
            run("fio", &job.split_whitespace().chain(target.iter().map(String::as_str)).collect::<Vec<_>>()).await;
            export.stop().await.unwrap();
        });
    }
}
