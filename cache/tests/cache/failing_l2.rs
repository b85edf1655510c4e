//! A cache disk that fails, hangs, fills up and recovers.

use larder_io::testing::Kind;
use larder_io::{Error, Op, now, sleep};

use crate::logged::*;
use crate::rig::*;

#[test]
fn an_l2_that_fails_or_hangs_is_turned_off_and_comes_back_warm_and_right() {
    for hangs in [false, true] {
        simulate(async {
            let (rig, origin) = (Rig::new(config(MIB, 16 * MIB)).await, origin(1, 8 * MIB));
            let volume = rig.volume(&origin, "v");
            sweep(&volume, &origin).await;
            rig.data.intercept(move |_| {
                Op::new(async move {
                    sleep(u32::from(hangs) * 100 * SECOND).await;
                    Err(Error::Short)
                })
            });
            let started = now();
            sweep(&volume, &origin).await;
            write(&volume, 5 * MIB, MIB, 7).await;
            assert!(!rig.pool.l2_is_on() && now() - started < 11 * SECOND);

            let (asked, hits) = (rig.data.counts(), volume.traffic().l1_hit_bytes);
            read(&volume, 5 * MIB, LINE).await;
            assert_eq!((rig.data.counts(), volume.traffic().l1_hit_bytes), (asked, hits + LINE));
            rig.pool.probe(&*rig.data).await;
            assert!(!rig.pool.l2_is_on());

            steady(&rig.data);
            rig.pool.probe(&*rig.data).await;
            assert!(rig.pool.l2_is_on() && sweep(&volume, &origin).await <= 2 * MIB);
            assert_eq!(rig.pool.usage().checksum_errors, 0);
        });
    }
}

#[test]
fn a_full_disk_goes_on_serving_what_it_has() {
    simulate(async {
        let (rig, origin) = (Rig::new(config(0, 16 * MIB)).await, origin(1, 4 * MIB));
        let volume = rig.volume(&origin, "v");
        read(&volume, 0, MIB).await;
        rig.data.intercept(|request| {
            Op::new(std::future::ready(if request.kind == Kind::Write { Err(Error::NoSpace) } else { Ok(()) }))
        });
        assert_eq!([sweep(&volume, &origin).await, sweep(&volume, &origin).await], [3 * MIB, 3 * MIB]);
        assert!(rig.pool.l2_is_on());
    });
}

#[test]
fn a_log_that_is_full_failing_or_hung_loses_nothing_and_is_used_again_when_well() {
    for (kind, error, hangs) in
        [(Kind::Write, Error::NoSpace, false), (Kind::Flush, Error::Short, false), (Kind::Write, Error::Short, true)]
    {
        simulate(async {
            let volume = Logged::new(writing_back(false, true)).await;
            volume.commit(0, 1).await;
            volume.commit(LINE, 1).await;
            let gate = Gate::before(&volume.log, kind);
            if !hangs {
                volume.log.intercept(move |request| {
                    Op::new(std::future::ready(if request.kind == kind { Err(error) } else { Ok(()) }))
                });
            }
            for byte in 2..5 {
                volume.commit(0, byte).await;
                assert!(volume.origin_has(0, BLOCK, byte) && volume.origin_has(LINE, BLOCK, 1));
                sleep(20 * SECOND).await;
            }
            assert!(volume.rebooted(|_, _| {}).await.unwrap().shows(0, BLOCK, 4).await);

            // The write that hung lands now.
            gate.open(Ok(())).await;
            steady(&volume.log);
            volume.commit(0, 5).await;
            assert!(volume.origin_has(0, BLOCK, 4));
            assert!(volume.rebooted(|_, _| {}).await.unwrap().shows(0, BLOCK, 5).await);
        });
    }
}
