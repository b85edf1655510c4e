//! The volume, as a partition of a far larger disk that has no partition table. Every function here blocks.
//!
//! Before Linux 6.16 a ublk disk keeps the size that it started with, even through a recovery. A partition can be
//! resized in use, costs a request one addition, and cannot be deleted while it is open, which a disk can.

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::ptr;

use super::nodes::Number;
use crate::apart::apart;
use crate::error::{Context, ExportError, Result};

/// Where the volume begins: past the places in which programs look for a signature, so that they find it only once.
pub const START: u64 = 1 << 30;
pub const MAX_SIZE: u64 = 1 << 50;

const BLKPG: u32 = rustix::ioctl::opcode::none(0x12, 105);

#[derive(Clone, Copy)]
enum Change {
    Add = 1,
    Delete = 2,
    Resize = 3,
}

/// `blkpg_partition` of `linux/blkpg.h`.
#[repr(C)]
struct Partition {
    start: u64,
    length: u64,
    number: c_int,
    names: [u8; 128],
}

/// `blkpg_ioctl_arg`.
#[repr(C)]
struct Argument {
    change: c_int,
    flags: c_int,
    len: c_int,
    partition: *const Partition,
}

pub fn check_size(size: u64) -> Result<()> {
    if (1..=MAX_SIZE).contains(&size) { Ok(()) } else { Err(ExportError::UblkSize(size)) }
}

pub fn add(number: Number, size: u64) -> Result<()> {
    change(number, Change::Add, size)?.context("make", number.volume().path())
}

pub fn resize(number: Number, size: u64) -> Result<()> {
    check_size(size)?;
    change(number, Change::Resize, size)?.context("resize", number.volume().path())
}

/// Returns false, having changed nothing, if the partition is mounted or open.
pub fn delete(number: Number) -> Result<bool> {
    match change(number, Change::Delete, 0)? {
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => Ok(false),
        deleted => deleted.map(|()| true).context("remove", number.volume().path()),
    }
}

/// The disk's lock may be held by a program that waits for its I/O.
fn change(number: Number, change: Change, length: u64) -> Result<io::Result<()>> {
    let job = || {
        // Read-only, since udev probes a disk again whenever a writer closes it.
        let disk = number.disk().provide().and_then(File::open).context("open", number.disk().path())?;
        let partition = Partition { start: START, length, number: 1, names: [0; 128] };
        let len = size_of::<Partition>() as c_int;
        let argument = Argument { change: change as c_int, flags: 0, len, partition: &raw const partition };
        // SAFETY: the request reads the argument and the partition that it points at, and both outlive the call.
        let result = unsafe { libc::ioctl(disk.as_raw_fd(), BLKPG as libc::Ioctl, ptr::from_ref(&argument)) };
        Ok(if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) })
    };
    // SAFETY: the job uses only a descriptor of its own, and does not return it.
    unsafe { apart(None, job) }
}
