//! Telling whether a file or device is the one seen before, and whether it has changed.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::ioctl::{Updater, ioctl, opcode};

/// Leaves out the filesystem's device number, which can change at a reboot.
pub fn of_file(file: &File, path: &Path) -> io::Result<String> {
    let metadata = file.metadata()?;
    let inode = format!("file:{}:{}", metadata.ino(), inode_generation(file));
    Ok(match metadata.created().ok().and_then(|born| born.duration_since(UNIX_EPOCH).ok()) {
        Some(born) if !born.is_zero() => format!("{inode}:{}", born.as_nanos()),
        _ => format!("{inode}:{}", path.canonicalize()?.display()),
    })
}

/// Tells apart two files that had one inode number within a tick of the clock. Zero where there is none.
fn inode_generation(file: &File) -> std::ffi::c_long {
    const FS_IOC_GETVERSION: rustix::ioctl::Opcode = opcode::read::<std::ffi::c_long>(b'v', 1);
    let mut generation = 0;
    // SAFETY: on a regular file this request writes at most one `long`, and `generation` is an initialised one.
    let asked = unsafe { ioctl(file, Updater::<FS_IOC_GETVERSION, std::ffi::c_long>::new(&mut generation)) };
    asked.map_or(0, |()| generation)
}

pub fn stamp(file: &File) -> io::Result<String> {
    let m = file.metadata()?;
    Ok(format!("{}:{}.{}:{}.{}", m.len(), m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec()))
}

/// A file's stamp without its `ctime`. Any other stamp is left whole.
pub fn contents_stamp(stamp: &str) -> &str {
    stamp.rsplit_once(':').filter(|(start, _)| start.contains('.')).map_or(stamp, |(start, _)| start)
}

/// The stamp, returned only once the filesystem's clock has ticked, so that the next write is sure to change it.
pub fn settled_stamp(file: &File) -> io::Result<String> {
    let stamp = stamp(file)?;
    let metadata = file.metadata()?;
    let tick = Duration::from_millis(if metadata.mtime_nsec() == 0 { 2000 } else { 20 });
    let age = SystemTime::now().duration_since(metadata.modified()?).unwrap_or_default();
    thread::sleep(tick.saturating_sub(age));
    Ok(stamp)
}

/// The same on every node that shares the file, and another after any later write or replacement.
pub fn version_of(file: &File) -> io::Result<String> {
    Ok(format!("{}:{}", file.metadata()?.ino(), settled_stamp(file)?))
}

pub struct Device {
    pub identity: String,
    pub read_only: bool,
}

impl Device {
    pub fn of(file: &File, path: &Path) -> io::Result<Self> {
        let number = file.metadata()?.rdev();
        let attribute = |name: &str| {
            let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
            let text = fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/{name}")).ok()?;
            Some(text.trim_end().to_owned()).filter(|text| !text.is_empty())
        };
        let looped = || {
            let backing = attribute("loop/backing_file")?;
            let path = Some(Path::new(&backing)).filter(|path| path.is_file());
            let file = path.and_then(|path| of_file(&File::open(path).ok()?, path).ok());
            Some(format!("loop:{}:{}", attribute("loop/offset")?, file.unwrap_or(backing)))
        };
        // A device's name can pass to another disk, so it is the last resort.
        let name = match ["dm/uuid", "wwid", "device/wwid"].into_iter().find_map(attribute).or_else(looped) {
            Some(name) => name,
            None => path.canonicalize()?.display().to_string(),
        };
        Ok(Self { identity: format!("device:{name}"), read_only: attribute("ro").as_deref() == Some("1") })
    }
}
