//! Commands to the ublk driver. Each blocks.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use io_uring::types::Fd;
use io_uring::{IoUring, cqueue, opcode, squeue};
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::abi::{self, ControlCommand, DeviceInfo, Params, control};
use super::nodes::{self, CONTROL, Number};
use crate::error::{ExportError, Result};

pub struct Control(File);

impl Control {
    pub fn open() -> Result<Self> {
        let no_driver = |reason| ExportError::NoUblk { path: CONTROL, reason };
        nodes::open_control().map(Self).map_err(no_driver)
    }

    pub fn features(&self) -> rustix::io::Result<u64> {
        let mut features = 0_u64;
        self.call(control::GET_FEATURES, abi::ANY_DEVICE, 0, features.as_mut_bytes()).map(|()| features)
    }

    /// Fails with `NODEV` if no device has the number.
    pub fn info(&self, number: Number) -> rustix::io::Result<DeviceInfo> {
        let mut info = DeviceInfo::default();
        self.call(control::GET_DEV_INFO, number.0, 0, info.as_mut_bytes()).map(|()| info)
    }

    /// Makes a device with no disk yet, and returns what the kernel granted.
    pub fn add(&self, mut wanted: DeviceInfo) -> rustix::io::Result<DeviceInfo> {
        self.call(control::ADD_DEV, wanted.device, 0, wanted.as_mut_bytes()).map(|()| wanted)
    }

    pub fn set_params(&self, number: Number, mut params: Params) -> rustix::io::Result<()> {
        self.call(control::SET_PARAMS, number.0, 0, params.as_mut_bytes())
    }

    /// Makes the disk. Every queue must be waiting for requests.
    pub fn start(&self, number: Number) -> rustix::io::Result<()> {
        self.call(control::START_DEV, number.0, std::process::id().into(), &mut [])
    }

    pub fn start_recovery(&self, number: Number) -> rustix::io::Result<()> {
        self.call(control::START_USER_RECOVERY, number.0, 0, &mut [])
    }

    /// Lets a paused disk go on. Every queue must be waiting for requests.
    pub fn end_recovery(&self, number: Number) -> rustix::io::Result<()> {
        self.call(control::END_USER_RECOVERY, number.0, std::process::id().into(), &mut [])
    }

    /// Waits for the requests that a living server has, fails all others, and removes the disk.
    pub fn stop(&self, number: Number) -> rustix::io::Result<()> {
        self.call(control::STOP_DEV, number.0, 0, &mut [])
    }

    /// The number stays taken for as long as anything has the device open.
    pub fn delete(&self, number: Number) -> rustix::io::Result<()> {
        self.call(control::DEL_DEV_ASYNC, number.0, 0, &mut [])
    }

    /// The driver wants entries of 128 bytes, which the executor's ring does not have.
    fn call(&self, op: u32, device: u32, data: u64, buffer: &mut [u8]) -> rustix::io::Result<()> {
        let errno = |error: io::Error| Errno::from_io_error(&error).unwrap_or(Errno::IO);
        let mut ring = IoUring::<squeue::Entry128, cqueue::Entry>::builder().build(1).map_err(errno)?;
        let address = if buffer.is_empty() { 0 } else { buffer.as_mut_ptr().expose_provenance() as u64 };
        let command =
            ControlCommand { device, queue: abi::NO_QUEUE, len: buffer.len() as u16, address, data, unused: 0 };
        let mut bytes = [0; 80];
        bytes[..size_of::<ControlCommand>()].copy_from_slice(command.as_bytes());
        let entry = opcode::UringCmd80::new(Fd(self.0.as_raw_fd()), op).cmd(bytes).build();
        // SAFETY: once the kernel has taken the entry, this returns only with its completion, so `buffer` outlives it.
        unsafe { ring.submission().push(&entry) }.map_err(|_| Errno::NOSPC)?;
        loop {
            let waited = ring.submit_and_wait(1);
            if let Some(result) = ring.completion().next().map(|completion| completion.result()) {
                return if result < 0 { Err(Errno::from_raw_os_error(-result)) } else { Ok(()) };
            }
            match waited.map_err(errno) {
                Err(error) if error != Errno::INTR && !ring.submission().is_empty() => return Err(error),
                _ => {}
            }
        }
    }
}
