//! Power cuts to a QEMU guest that runs the engine, under writers on an ext4 and an XFS volume.
//!
//! After each cut, every origin by itself must mount, pass fsck and hold files that a power cut could have left. The next
//! boot must then find every fsync that was acknowledged.

#![allow(clippy::unwrap_used)]

mod disk;
mod guest;
mod image;
mod ledger;
mod nbd;
mod oracle;
mod series;

mod in_guest {
    use larder_control::Mode::{self, WriteBack, WriteThrough};
    use larder_e2e::power::Filesystem::{self, Ext4, Xfs};

    use crate::ledger::Fault;
    use crate::series::{Role, Series, Setup};

    fn survives(cuts: u32, l1: Mode, l2: Mode, cache_filesystem: Filesystem) {
        let mut series = Series::new(Setup { l1, l2, cache_filesystem, ignores_flushes: None });
        let peaks = series.run(cuts).unwrap_or_else(|fault| panic!("{fault}"));
        assert_eq!(peaks.dirty_bytes > 0, l1 == WriteBack || l2 == WriteBack, "{peaks:?}");
        assert_eq!(peaks.steps_not_on_origin > 0, l2 == WriteBack, "{peaks:?}");
    }

    fn fault_when_flushes_are_ignored_by(role: Role) -> Fault {
        let setup = Setup { l1: WriteThrough, l2: WriteBack, cache_filesystem: Ext4, ignores_flushes: Some(role) };
        let fault = Series::new(setup).run(5).expect_err("the checks notice");
        println!("As it should be: {fault}");
        fault
    }

    #[test]
    #[ignore = "needs root and QEMU"]
    fn l2_write_back_on_an_ext4_cache_disk_keeps_every_flush() {
        survives(15, WriteThrough, WriteBack, Ext4);
    }

    #[test]
    #[ignore = "needs root and QEMU"]
    fn l2_write_back_on_an_xfs_cache_disk_keeps_every_flush() {
        survives(15, WriteThrough, WriteBack, Xfs);
    }

    #[test]
    #[ignore = "needs root and QEMU"]
    fn write_back_in_both_tiers_keeps_every_flush() {
        survives(12, WriteBack, WriteBack, Ext4);
    }

    #[test]
    #[ignore = "needs root and QEMU"]
    fn l1_write_back_has_every_flush_on_the_origin() {
        survives(4, WriteBack, WriteThrough, Ext4);
    }

    #[test]
    #[ignore = "needs root and QEMU"]
    fn write_through_has_every_flush_on_the_origin() {
        survives(4, WriteThrough, WriteThrough, Ext4);
    }

    #[test]
    #[ignore = "needs root and QEMU"]
    fn a_cache_disk_that_ignores_flushes_is_caught() {
        assert!(matches!(fault_when_flushes_are_ignored_by(Role::Cache), Fault::Lost { .. }));
    }

    #[test]
    #[ignore = "needs root and QEMU"]
    fn an_origin_that_ignores_flushes_is_caught() {
        assert!(matches!(fault_when_flushes_are_ignored_by(Role::Origin), Fault::Origin(_)));
    }
}
