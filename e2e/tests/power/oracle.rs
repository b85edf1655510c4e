//! The writers' checks accept what a power cut can leave, and nothing else.

use std::fs;

use larder_e2e::power::{Filesystem, Pattern, Writer};
use tempfile::TempDir;

fn writer(pattern: Pattern) -> Writer {
    Writer { volume: Filesystem::Ext4, pattern }
}

fn files_after(writer: Writer, steps: impl IntoIterator<Item = u64>) -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    writer.prepare(dir.path()).unwrap();
    steps.into_iter().for_each(|step| writer.take(dir.path(), step).unwrap());
    dir
}

#[test]
fn files_tell_the_last_step_unless_one_before_it_is_missing() {
    for writer in Filesystem::Xfs.writers() {
        for last in [0, 1, 11] {
            assert_eq!(writer.last_step(files_after(writer, 1..=last).path()).unwrap(), last, "{writer:?}");
        }
        assert!(writer.last_step(files_after(writer, (1..=9).chain([11])).path()).is_err(), "{writer:?}");
    }
}

#[test]
fn a_torn_step_does_not_count() {
    for (writer, file) in [(writer(Pattern::Overwrite), "pages"), (writer(Pattern::Append), "log")] {
        let (before, after) = (files_after(writer, 1..=4), files_after(writer, 1..=5));
        let [mut old, mut new] = [&before, &after].map(|dir| fs::read(dir.path().join(file)).unwrap());
        old.resize(new.len(), 0);
        let sector = old.iter().zip(&new).position(|(old, new)| old != new).unwrap() / 512 * 512;
        new[sector..][..512].copy_from_slice(&old[sector..][..512]);
        fs::write(after.path().join(file), new).unwrap();
        assert_eq!(writer.last_step(after.path()).unwrap(), 4, "{writer:?}");
    }
}

#[test]
fn another_volumes_files_are_refused() {
    for theirs in Filesystem::Xfs.writers() {
        assert!(writer(theirs.pattern).last_step(files_after(theirs, 1..=2).path()).is_err(), "{theirs:?}");
    }
}
