//! An open loop device and its ioctls, as `linux/loop.h` lays them out.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use larder_io::SECTOR;
use rustix::fs::{CWD, FileType, Mode, OFlags};
use rustix::io::Errno;
use zerocopy::FromZeros;

use super::sysfs::Number;
use crate::error::{Context, ExportError, Result};

pub const LOOP_CONTROL: &str = "/dev/loop-control";

const BLKROSET: u32 = 0x125D;
const LOOP_CLR_FD: u32 = 0x4C01;
const LOOP_SET_STATUS64: u32 = 0x4C04;
const LOOP_SET_CAPACITY: u32 = 0x4C07;
const LOOP_CONFIGURE: u32 = 0x4C0A;
const LOOP_CTL_ADD: u32 = 0x4C80;
const LOOP_CTL_GET_FREE: u32 = 0x4C82;

const FLAG_READ_ONLY: u32 = 1;
const FLAG_DIRECT_IO: u32 = 16;

#[repr(C)]
#[derive(FromZeros)]
struct Info {
    _identity_and_range: [u64; 5],
    _number_and_cipher: [u32; 3],
    flags: u32,
    file_name: [u8; 64],
    _key: [u64; 14],
}

#[repr(C)]
#[derive(FromZeros)]
struct Config {
    fd: c_int,
    block_size: u32,
    info: Info,
    _reserved: [u64; 8],
}

const _: () = assert!(size_of::<Config>() == 304);

impl Info {
    fn new(name: &str, flags: u32) -> Self {
        let mut info = Self { flags, ..Self::new_zeroed() };
        info.file_name.iter_mut().zip(name.bytes()).for_each(|(slot, byte)| *slot = byte);
        info
    }
}

pub struct Control(OwnedFd);

impl Control {
    pub fn open() -> Result<Self> {
        let control = rustix::fs::open(LOOP_CONTROL, OFlags::RDWR | OFlags::CLOEXEC, Mode::empty());
        control.map(Self).context("open", LOOP_CONTROL)
    }

    /// A number that was free a moment ago.
    pub fn free_number(&self) -> Result<Number> {
        by_value(&self.0, LOOP_CTL_GET_FREE, 0).map(Number).context("find a free device with", LOOP_CONTROL)
    }

    /// Makes the device with this number, which fails harmlessly if it exists.
    pub fn add(&self, number: Number) {
        _ = by_value(&self.0, LOOP_CTL_ADD, number.0);
    }
}

pub struct Node(OwnedFd);

impl Node {
    /// Opens the device, first making its node in a `/dev` that the kernel does not fill.
    pub fn open(number: Number, flags: OFlags) -> Result<Self> {
        let (path, device) = (number.path(), number.device()?);
        if !path.exists() {
            match rustix::fs::mknodat(CWD, &path, FileType::BlockDevice, Mode::RUSR | Mode::WUSR, device) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error).context("make", path),
            }
        }
        let found = rustix::fs::stat(&path).context("inspect", &path)?;
        if FileType::from_raw_mode(found.st_mode) != FileType::BlockDevice || found.st_rdev != device {
            return Err(ExportError::WrongNode(path));
        }
        rustix::fs::open(&path, flags | OFlags::CLOEXEC, Mode::empty()).map(Self).context("open", path)
    }

    /// Binds the device to `file`, with direct I/O and no scan for partitions.
    pub fn configure(&self, file: BorrowedFd<'_>, name: &str, read_only: bool) -> io::Result<()> {
        let info = Info::new(name, FLAG_DIRECT_IO | if read_only { FLAG_READ_ONLY } else { 0 });
        let config = Config { fd: file.as_raw_fd(), block_size: SECTOR as u32, info, ..Config::new_zeroed() };
        // SAFETY: the request reads one `loop_config`.
        unsafe { by_reference(&self.0, LOOP_CONFIGURE, &config) }
    }

    /// Undoes `blockdev --setro`, which outlives the device's last user. A read-only binding stays so.
    pub fn forget_read_only(&self) -> io::Result<()> {
        // SAFETY: the request reads one `int`.
        unsafe { by_reference(&self.0, BLKROSET, &c_int::default()) }
    }

    pub fn take_size_of_file(&self) -> io::Result<()> {
        by_value(&self.0, LOOP_SET_CAPACITY, 0).map(drop)
    }

    /// Unbinds the device when it is last closed.
    pub fn clear_on_close(&self) -> io::Result<()> {
        by_value(&self.0, LOOP_CLR_FD, 0).map(drop)
    }

    /// Undoes [`clear_on_close`](Self::clear_on_close). It waits for the I/O in flight.
    pub fn stay_on_close(&self, name: &str) -> io::Result<()> {
        // SAFETY: the request reads one `loop_info64`. The kernel keeps the flags that this request cannot set.
        unsafe { by_reference(&self.0, LOOP_SET_STATUS64, &Info::new(name, 0)) }
    }
}

fn by_value(fd: &OwnedFd, request: u32, value: u32) -> io::Result<u32> {
    // SAFETY: every request that this file passes here takes a number or nothing.
    let result = unsafe { libc::ioctl(fd.as_raw_fd(), request as libc::Ioctl, libc::c_ulong::from(value)) };
    u32::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// # Safety
///
/// `request` must only read from its argument, and no more than a `T`.
unsafe fn by_reference<T>(fd: &OwnedFd, request: u32, argument: &T) -> io::Result<()> {
    // SAFETY: the caller vouches for the request, and the reference outlives the call.
    match unsafe { libc::ioctl(fd.as_raw_fd(), request as libc::Ioctl, std::ptr::from_ref(argument)) } {
        0.. => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
