//! The life of a loop device. Every function here blocks.
//!
//! A device is known by the name of its file. That is checked again once the device is open, because from then on it
//! cannot be unbound and taken by someone else.

use std::os::fd::{AsFd, BorrowedFd};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::ioctl::{Control, Node};
use super::sysfs::Number;
use crate::apart::apart;
use crate::error::{Context, ExportError, Result};

/// Each attempt is lost only to another program that wins one.
const CLAIM_ATTEMPTS: usize = 500;
/// udev and `losetup` open a device for a moment, which should not count as using it.
const PATIENCE: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(5);

/// Opens the file `name` in `mount` and binds a loop device to it, at `preferred` if that is free.
pub fn create(mount: BorrowedFd<'_>, name: &str, read_only: bool, preferred: Option<Number>) -> Result<Number> {
    let job = || {
        let access = if read_only { OFlags::RDONLY } else { OFlags::RDWR };
        let file = rustix::fs::openat(mount, name, access | OFlags::DIRECT | OFlags::CLOEXEC, Mode::empty());
        let file = file.context("open the FUSE file", name)?;
        let (number, node) = claim(preferred, |node| node.configure(file.as_fd(), name, read_only))?;
        node.forget_read_only().context("configure", number.path())?;
        if !number.is_set("loop/dio")? {
            return Err(ExportError::NoDirectIo(number.path()));
        }
        number.tune()?;
        Ok(number)
    };
    // SAFETY: the job uses only `mount` and descriptors of its own, and returns none.
    unsafe { apart(Some(mount), job) }
}

fn claim(mut preferred: Option<Number>, bind: impl Fn(&Node) -> std::io::Result<()>) -> Result<(Number, Node)> {
    let control = Control::open()?;
    for _ in 0..CLAIM_ATTEMPTS {
        let wished = preferred.take().inspect(|number| control.add(*number));
        let number = wished.map_or_else(|| control.free_number(), Ok)?;
        // Opening a device that is in use could wait for it, or make its owner's detach fail.
        if !number.is_bound() {
            let bound = Node::open(number, OFlags::RDWR)
                .and_then(|node| bind(&node).context("configure", number.path()).map(|()| node));
            match bound {
                Ok(node) => return Ok((number, node)),
                Err(error) if failed_with(&error, &[Errno::BUSY, Errno::NXIO, Errno::NOENT]) => {}
                Err(error) => return Err(error),
            }
        }
        sleep(PAUSE);
    }
    Err(ExportError::NoFreeDevice)
}

/// Makes the device as long as its file.
pub fn grow(number: Number, name: &str) -> Result<()> {
    let job = || {
        let node = open_own(number, name, OFlags::empty())?.ok_or(ExportError::DeviceGone)?;
        node.take_size_of_file().context("resize", number.path())
    };
    // SAFETY: the job uses only descriptors of its own, and returns none.
    unsafe { apart(None, job) }
}

/// Undoes a removal that was put off until the last close. Returns false if the device is gone.
pub fn keep(number: Number, name: &str) -> Result<bool> {
    if !number.is_set("loop/autoclear").unwrap_or(true) {
        return Ok(number.serves(name));
    }
    let job = || {
        let Some(node) = open_own(number, name, OFlags::empty())? else { return Ok(false) };
        node.stay_on_close(name).context("keep", number.path()).map(|()| true)
    };
    // SAFETY: the job uses only descriptors of its own, and returns none.
    unsafe { apart(None, job) }
}

/// Removes a working device, or leaves it as it was if it is in use.
///
/// The only way to learn that a device is open is to try to remove it, and taking that back waits for the device's
/// I/O. A killed engine could not end that wait, so it is tried only on a device that is at rest and not mounted.
pub fn detach(number: Number, name: &str) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    let mut before = number.counters_at_rest();
    while number.serves(name) {
        if Instant::now() > deadline {
            return Err(ExportError::Busy(number.path()));
        }
        sleep(PAUSE);
        let now = number.counters_at_rest();
        if now.is_some() && now == before {
            match clear(number, name, OFlags::EXCL) {
                Ok(()) if keep(number, name)? => sleep(PAUSE * 10),
                Err(error) if !failed_with(&error, &[Errno::BUSY]) => return Err(error),
                _ => {}
            }
        }
        before = now;
    }
    Ok(())
}

/// Removes a device that nothing serves, now or when it is last closed. Returns whether it is gone.
pub fn discard(number: Number, name: &str) -> Result<bool> {
    clear(number, name, OFlags::empty())?;
    let deadline = Instant::now() + PATIENCE;
    while number.serves(name) && Instant::now() < deadline {
        sleep(PAUSE);
    }
    Ok(!number.serves(name))
}

fn clear(number: Number, name: &str, flags: OFlags) -> Result<()> {
    let job = || {
        let Some(node) = open_own(number, name, flags)? else { return Ok(()) };
        // Asked by its only opener, a device fails all I/O at once, even the write-back of its own page cache. With a
        // second it works until the last close, which writes that back first.
        let _second = open_own(number, name, OFlags::empty())?;
        node.clear_on_close().context("remove", number.path())
    };
    // SAFETY: the job uses only descriptors of its own, and returns none.
    unsafe { apart(None, job) }
}

/// Read-only, since udev probes a device again whenever a writer closes it.
fn open_own(number: Number, name: &str, flags: OFlags) -> Result<Option<Node>> {
    if !number.serves(name) {
        return Ok(None);
    }
    match Node::open(number, OFlags::RDONLY | flags) {
        Err(error) if failed_with(&error, &[Errno::NXIO]) => Ok(None),
        opened => Ok(number.serves(name).then_some(opened).transpose()?),
    }
}

fn failed_with(error: &ExportError, errnos: &[Errno]) -> bool {
    matches!(error, ExportError::Os { reason, .. } if Errno::from_io_error(reason).is_some_and(|e| errnos.contains(&e)))
}
