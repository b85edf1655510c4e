//! Disk images, as the host's own tools and kernel see them.

use std::fs::{self, File};
use std::path::Path;

use larder_e2e::power::Filesystem;
use larder_e2e::{Command, MIB};

use crate::ledger::{Fault, Steps};

/// The least that `mkfs.xfs` takes is 300 MiB. Images are sparse.
const SIZE: u64 = 320 * MIB;

pub fn format(image: &Path, filesystem: Filesystem) {
    File::create(image).unwrap().set_len(SIZE).unwrap();
    let mkfs = match filesystem {
        Filesystem::Ext4 => {
            Command::new("mkfs.ext4").words("-q -b 4096 -N 1024 -E lazy_itable_init=0,lazy_journal_init=0")
        }
        Filesystem::Xfs => Command::new("mkfs.xfs").arg("-q"),
    };
    mkfs.arg(image).run();
}

pub fn format_origin(image: &Path, volume: Filesystem) {
    format(image, volume);
    let files = tempfile::tempdir().unwrap();
    volume.writers().iter().for_each(|writer| writer.prepare(files.path()).unwrap());
    while_mounted(image, volume, r#"cp -R "$files/." "$mount""#, files.path()).unwrap();
}

/// Mounts a copy of an origin, which replays its journal. Then runs fsck on it, and checks its files.
pub fn examine_origin(image: &Path, volume: Filesystem) -> Result<Steps, Fault> {
    let scrambled = |problem: String| Fault::Origin(format!("{volume:?} {problem}"));
    let (copy, files) = (image.with_extension("copy"), tempfile::tempdir().unwrap());
    Command::new("cp").arg("--sparse=always").arg(image).arg(&copy).run();
    while_mounted(&copy, volume, r#"cp -R "$mount/." "$files""#, files.path())
        .map_err(|complaint| scrambled(format!("does not mount, or can't be read: {complaint}")))?;
    let fsck = match volume {
        Filesystem::Ext4 => Command::new("e2fsck").words("-f -n"),
        Filesystem::Xfs => Command::new("xfs_repair").words("-f -n"),
    };
    fsck.arg(&copy).attempt().map_err(|complaint| scrambled(format!("fails fsck: {complaint}")))?;
    fs::remove_file(copy).unwrap();

    let last_steps = volume.writers().map(|writer| match writer.last_step(files.path()) {
        Ok(step) => Ok((writer, step)),
        Err(damage) => Err(scrambled(format!("{:?}: {damage}", writer.pattern))),
    });
    last_steps.into_iter().collect()
}

/// One shell mounts and unmounts, and ignores Ctrl-C, so that no mount is ever left.
///
/// A mount namespace that something else makes meanwhile would keep the filesystem alive. The remount leaves it clean
/// even then.
fn while_mounted(image: &Path, filesystem: Filesystem, script: &str, files: &Path) -> Result<String, String> {
    let mount = tempfile::tempdir().unwrap();
    let options = if filesystem == Filesystem::Xfs { "loop,nouuid" } else { "loop" };
    let script = format!(
        r#"trap '' INT TERM HUP; image=$1 mount=$2 files=$3
        mount -t {} -o {options} "$image" "$mount" || exit
        trap 'umount "$mount"' EXIT
        {script} && mount -o remount,ro "$mount""#,
        filesystem.name()
    );
    Command::new("sh").arg("-c").arg(script).arg("sh").arg(image).arg(mount.path()).arg(files).attempt()
}
