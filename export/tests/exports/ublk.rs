//! The ublk device.

use larder_export::{ExportError, Kind};
use larder_io::block_on;

use crate::support::disk::Ram;
use crate::support::{MIB, Site};

#[test]
fn a_start_succeeds_exactly_where_ublk_is_said_to_be_available() {
    let site = Site::new(Kind::Ublk);
    let started = block_on(larder_export::start(&site.spec, Ram::new(vec![0; MIB]), None)).map(drop);
    let said = |outcome: Result<(), ExportError>| outcome.map_err(|error| error.to_string());
    let reason = said(Kind::Ublk.available());
    assert_eq!(said(started), reason);
    assert!(reason.err().is_none_or(|reason| reason.contains("the fuse export") || reason.contains("the nbd export")));
}

mod in_guest {
    use std::fs::{self, File};
    use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
    use std::pin::pin;
    use std::process::Command;
    use std::thread;
    use std::time::{Duration, Instant};

    use futures_util::future::{join, join_all};
    use larder_io::testing::{self, random_bytes};
    use larder_io::{Buf, BufMut, timeout, unblock};
    use rustix::thread::{CpuSet, sched_setaffinity};

    use super::*;
    use crate::handover::{SIZE, site_with_disk};
    use crate::support::process::Process;
    use crate::support::{connect, run, setting, until, wait_for};

    const VOLUME_START: u64 = 1 << 30;

    fn in_flight(device: &str) -> usize {
        setting(device, "inflight").split_whitespace().map(|count| count.parse::<usize>().unwrap()).sum()
    }

    fn stay_on(processor: usize) {
        let mut only = CpuSet::new();
        only.set(processor);
        sched_setaffinity(None, &only).unwrap();
    }

    #[test]
    #[ignore = "needs the QEMU guest, for ublk"]
    fn each_processor_has_a_queue_that_is_served() {
        let site = Site::new(Kind::Ublk);
        block_on(async {
            let export = site.start(Ram::new(vec![0; MIB])).await;
            let device = export.address();
            let wanted = [
                ("mq/0/cpu_list", "0"),
                ("mq/1/cpu_list", "1"),
                ("queue/logical_block_size", "512"),
                ("queue/write_cache", "write back"),
                ("queue/fua", "1"),
                ("queue/max_sectors_kb", "1024"),
            ];
            let found = wanted.map(|(name, _)| (name, setting(&device, &format!("../{name}"))));
            assert_eq!(found, wanted.map(|(name, value)| (name, value.to_owned())));
            for (processor, last, next) in [(0, 0, 1), (1, 1, 2), (0, 2, 3)] {
                let device = device.clone();
                let user = thread::spawn(move || {
                    stay_on(processor);
                    block_on(async {
                        let device = connect(&device).await;
                        assert_eq!(*device.read(0, 512).await.unwrap(), [last; 512]);
                        device.write(0, Buf::copy_from(&[next; 512])).await.unwrap();
                    });
                });
                unblock(|| user.join()).await.unwrap();
            }
        });
    }

    #[test]
    #[ignore = "needs the QEMU guest, for ublk"]
    fn a_forced_write_returns_only_after_a_flush() {
        let site = Site::new(Kind::Ublk);
        block_on(async {
            let disk = Ram::new(vec![0; MIB]);
            let export = site.start(disk.clone()).await;
            let gate = disk.gate(testing::Kind::Flush);
            let file = File::options().write(true).custom_flags(libc::O_DIRECT | libc::O_DSYNC).open(export.address());
            let mut write = pin!(unblock(move || file.unwrap().write_all_at(&Buf::copy_from(&[5; 4096]), 0)));
            until("the flush", || gate.arrived.get() > 0).await;
            assert_eq!(disk.inner.contents()[..4096], [5; 4096]);
            assert!(timeout(Duration::from_millis(50), &mut write).await.is_none());
            // The kernel sends a flush of its own too, but only once the write has ended.
            assert_eq!(setting(&export.address(), "stat").split_whitespace().nth(4), Some("0"), "writes that ended");
            gate.open();
            write.await.unwrap();
        });
    }

    #[test]
    #[ignore = "needs the QEMU guest, for ublk"]
    fn a_discard_gives_space_back_where_the_disk_can() {
        let site = Site::new(Kind::Ublk);
        block_on(async {
            let disk = Ram::new(vec![1; MIB]);
            let export = site.start(disk.clone()).await;
            for can_unmap in [false, true] {
                disk.can_unmap.set(can_unmap);
                run("blkdiscard", &["-o", "4096", "-l", "8192", &export.address()]).await;
                let left = u8::from(!can_unmap);
                assert!(disk.inner.contents()[..16384] == [[1; 4096], [left; 4096], [left; 4096], [1; 4096]].concat());
            }
        });
    }

    #[test]
    #[ignore = "needs the QEMU guest, for ublk"]
    fn the_disk_around_the_volume_is_empty_and_never_searched() {
        let site = Site::new(Kind::Ublk);
        block_on(async {
            let contents = random_bytes(1, MIB);
            let export = site.start(Ram::new(contents.clone())).await;
            let address = export.address().replace("p1", "");
            assert_eq!(setting(&address, "stat").split_whitespace().next(), Some("0"), "reads so far");
            let whole = connect(&address).await;
            let end = VOLUME_START + MIB as u64;
            assert_eq!(*whole.read(VOLUME_START - 512, 1024).await.unwrap(), [&[0; 512], &contents[..512]].concat());
            assert_eq!(*whole.read(end - 512, 1024).await.unwrap(), [&contents[MIB - 512..], &[0; 512]].concat());
            for outside in [0, end, whole.size() - 4096] {
                assert_eq!(*whole.read(outside, 4096).await.unwrap(), [0; 4096]);
                assert!(whole.write(outside, Buf::zeroed(4096)).await.is_err());
            }
            assert!(whole.write(end - 512, Buf::zeroed(1024)).await.is_err());
            let reread = unblock(move || Command::new("blockdev").args(["--rereadpt", &address]).output()).await;
            assert!(!reread.unwrap().status.success());
            assert_eq!(
                *connect(&export.address()).await.read(MIB as u64 - 512, 512).await.unwrap(),
                contents[MIB - 512..]
            );
        });
    }

    #[test]
    #[ignore = "needs the QEMU guest, for ublk"]
    fn writes_beyond_the_budget_wait_in_the_kernel_and_hits_pass_them() {
        const WRITES: usize = 24;
        let site = Site::new(Kind::Ublk);
        block_on(async {
            let disk = Ram::new(vec![1; 32 * MIB]);
            disk.hits_below.set(MIB as u64);
            let export = site.start(disk.clone()).await;
            let (device, gate) = (connect(&export.address()).await, disk.gate(testing::Kind::Write));
            let data = Buf::zeroed(MIB);
            let writes = join_all((1..=WRITES).map(|index| device.write((index * MIB) as u64, data.clone())));
            let hit = async {
                until("the writes", || in_flight(&export.address()) == WRITES).await;
                assert_eq!(*device.read(0, 4096).await.unwrap(), [1; 4096]);
                let admitted = gate.arrived.get();
                gate.open();
                admitted
            };
            let (written, admitted) = join(writes, hit).await;
            assert_eq!((written, admitted), (vec![Ok(()); WRITES], 6), "three quarters of a thread's 8 MiB");
        });
    }

    #[test]
    #[ignore = "needs the QEMU guest, for ublk"]
    fn a_full_queue_keeps_a_tag_by_which_a_kill_is_noticed() {
        let site = site_with_disk(Kind::Ublk);
        let _keeper = Process::keeper(&site);
        let (mut engine, device) = Process::engine(&site, None);
        engine.tell("hang");
        wait_for("the disk to hang", || site.root.path().join("hung").exists());
        let address = device.clone();
        let reader = thread::spawn(move || {
            stay_on(0);
            block_on(async {
                let (device, contents) = (connect(&address).await, random_bytes(0, SIZE));
                let read = async |at: usize| *device.read(at as u64, 4096).await.unwrap() == contents[at..][..4096];
                !join_all((0..200).map(|index| read(index * 8192))).await.contains(&false)
            })
        });
        wait_for("a full queue", || in_flight(&device) >= 127);
        thread::sleep(Duration::from_millis(200));
        let (held, tags) = (in_flight(&device), setting(&device, "../mq/0/nr_tags"));
        engine.kill();
        let (_engine, address) = Process::engine(&site, Some(&device));
        assert!(reader.join().unwrap());
        assert_eq!((address, held, tags.as_str()), (device, 127, "128"));
    }

    #[test]
    #[ignore = "needs the QEMU guest, for ublk"]
    fn a_recovery_that_is_cut_short_at_any_point_is_finished_by_the_next() {
        let site = site_with_disk(Kind::Ublk);
        let _keeper = Process::keeper(&site);
        let (engine, device) = Process::engine(&site, None);
        let user = File::options().read(true).custom_flags(libc::O_DIRECT).open(&device).unwrap();
        engine.kill();

        // This one ends after the kernel has begun the recovery.
        let channel = device.replace("ublkb", "ublkc").replace("p1", "");
        fs::remove_file(&channel).and_then(|()| fs::write(&channel, "in the way")).unwrap();
        assert!(Process::engine(&site, Some(&device)).1.contains(&channel));
        fs::remove_file(&channel).unwrap();

        let (contents, mut rng, mut usual) = (random_bytes(0, SIZE), fastrand::Rng::with_seed(1), Duration::ZERO);
        for _ in 0..30 {
            thread::scope(|scope| {
                let reader = scope.spawn(|| {
                    let mut block = BufMut::zeroed(4096);
                    user.read_exact_at(&mut block, 0).is_ok() && *block == contents[..4096]
                });
                let interrupted = Process::starting("engine", &site, Some(&device));
                thread::sleep(usual.mul_f64(0.3 + 0.7 * rng.f64()));
                interrupted.kill();
                let started = Instant::now();
                let (engine, address) = Process::engine(&site, Some(&device));
                usual = started.elapsed();
                assert!(address == device && reader.join().unwrap(), "{address}");
                engine.kill();
            });
        }
    }

    #[test]
    #[ignore = "needs the QEMU guest, for ublk"]
    fn an_open_device_needs_no_keeper_if_its_writes_do_not() {
        let mut site = site_with_disk(Kind::Ublk);
        site.spec.writes_need_keeper = false;
        let (engine, device) = Process::engine(&site, None);
        let user = File::open(&device).unwrap();
        engine.kill();
        let (_engine, address) = Process::engine(&site, Some(&device));
        assert_eq!(address, device);
        assert!(
            std::io::Read::bytes(std::io::BufReader::new(user))
                .map(Result::unwrap)
                .take(4096)
                .eq(random_bytes(0, 4096))
        );
    }

    #[test]
    #[ignore = "needs the QEMU guest, for ublk"]
    fn a_keeper_that_started_after_the_engine_died_vouches_for_nothing() {
        let site = site_with_disk(Kind::Ublk);
        let keeper = Process::keeper(&site);
        let (engine, device) = Process::engine(&site, None);
        let user = File::open(&device).unwrap();
        engine.kill();
        keeper.kill();
        let _keeper = Process::keeper(&site);
        // The second attempt finds the device deleted already.
        for _ in 0..2 {
            let (_, error) = Process::engine(&site, Some(&device));
            assert!(error.contains("still mounted or open"), "{error}");
            assert!(user.read_exact_at(&mut [0; 512], 0).is_err());
        }
    }

    #[test]
    #[ignore = "needs the QEMU guest, for ublk"]
    fn a_container_with_its_own_pids_and_no_nodes_serves_and_recovers() {
        let site = site_with_disk(Kind::Ublk);
        let _keeper = Process::keeper(&site);
        let (mut engine, device) = Process::contained_engine(&site, Some("/dev/ublkb0p1"));
        let user = File::open(&device).unwrap();
        for _ in 0..2 {
            assert_eq!(fs::metadata(engine.its(&device)).unwrap().rdev(), user.metadata().unwrap().rdev());
            assert!(fs::read(engine.its(&device)).unwrap() == random_bytes(0, SIZE));
            engine.kill();
            let address;
            (engine, address) = Process::contained_engine(&site, Some(&device));
            assert_eq!(address, "/dev/ublkb0p1");
        }
        user.read_exact_at(&mut [0; 512], 0).unwrap();
        drop(user);
        let nodes = File::open(engine.its("/dev")).unwrap();
        engine.finish("stop");
        let left = rustix::fs::Dir::new(nodes).unwrap().map(|node| node.unwrap().file_name().to_owned());
        assert_eq!(left.filter(|name| name.to_bytes().starts_with(b"ublk")).collect::<Vec<_>>(), [c"ublk-control"]);
        assert_eq!(site.traces(), [""; 0]);
    }

    #[test]
    #[ignore = "needs the QEMU guest, for ublk"]
    fn a_device_whose_thread_has_ended_is_taken_over_by_another() {
        let site = Site::new(Kind::Ublk);
        let serve = |byte| {
            block_on(async {
                let export = site.start(Ram::new(vec![byte; MIB])).await;
                assert_eq!(*connect(&export.address()).await.read(0, 512).await.unwrap(), [byte; 512]);
                File::open(export.address()).unwrap()
            })
        };
        let users = [1, 2, 3].map(|byte| thread::scope(|scope| scope.spawn(|| serve(byte)).join().unwrap()));
        assert!(users.iter().all(|user| user.metadata().unwrap().rdev() == users[0].metadata().unwrap().rdev()));
    }
}
