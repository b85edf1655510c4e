//! The part of `linux/ublk_cmd.h` that Larder uses.

use rustix::ioctl::opcode::{read, read_write};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const GROUP: u8 = b'u';

/// Commands to `/dev/ublk-control`.
pub mod control {
    use super::{ControlCommand, GROUP, read, read_write};

    pub const GET_DEV_INFO: u32 = read::<ControlCommand>(GROUP, 0x02);
    pub const ADD_DEV: u32 = read_write::<ControlCommand>(GROUP, 0x04);
    pub const START_DEV: u32 = read_write::<ControlCommand>(GROUP, 0x06);
    pub const STOP_DEV: u32 = read_write::<ControlCommand>(GROUP, 0x07);
    pub const SET_PARAMS: u32 = read_write::<ControlCommand>(GROUP, 0x08);
    pub const START_USER_RECOVERY: u32 = read_write::<ControlCommand>(GROUP, 0x10);
    pub const END_USER_RECOVERY: u32 = read_write::<ControlCommand>(GROUP, 0x11);
    pub const GET_FEATURES: u32 = read::<ControlCommand>(GROUP, 0x13);
    pub const DEL_DEV_ASYNC: u32 = read::<ControlCommand>(GROUP, 0x14);
}

pub const FETCH_REQ: u32 = read_write::<QueueCommand>(GROUP, 0x20);
pub const COMMIT_AND_FETCH_REQ: u32 = read_write::<QueueCommand>(GROUP, 0x21);

pub mod feature {
    pub const USER_RECOVERY: u64 = 1 << 3;
    pub const USER_RECOVERY_REISSUE: u64 = 1 << 4;
    pub const USER_COPY: u64 = 1 << 7;
    pub const UPDATE_SIZE: u64 = 1 << 10;

    /// Requests outlive their server, and wait in the kernel's memory until the server has room for them.
    pub const NEEDED: u64 = USER_RECOVERY | USER_RECOVERY_REISSUE | USER_COPY;
}

pub mod state {
    pub const DEAD: u16 = 0;
    pub const QUIESCED: u16 = 2;
}

pub mod op {
    pub const READ: u8 = 0;
    pub const WRITE: u8 = 1;
    pub const FLUSH: u8 = 2;
    pub const DISCARD: u8 = 3;
    pub const WRITE_ZEROES: u8 = 5;
}

pub const FLAG_FUA: u32 = 1 << 13;
pub const FLAG_NOUNMAP: u32 = 1 << 15;

pub const ATTR_READ_ONLY: u32 = 1 << 0;
pub const ATTR_VOLATILE_CACHE: u32 = 1 << 2;
pub const ATTR_FUA: u32 = 1 << 3;

pub const PARAMS_BASIC: u32 = 1 << 0;
pub const PARAMS_DISCARD: u32 = 1 << 1;

/// Asks the kernel to choose a device's number.
pub const ANY_DEVICE: u32 = u32::MAX;
pub const NO_QUEUE: u16 = u16::MAX;
/// Each queue's descriptors are mapped at an offset that leaves room for this many.
pub const MAX_QUEUE_DEPTH: usize = 4096;

/// Where in the character device a request's data is read or written.
pub fn data_offset(queue: u16, tag: u16) -> u64 {
    0x8000_0000 + (u64::from(queue) << 41) + (u64::from(tag) << 25)
}

#[repr(C)]
#[derive(Default, IntoBytes, Immutable)]
pub struct ControlCommand {
    pub device: u32,
    pub queue: u16,
    pub len: u16,
    pub address: u64,
    pub data: u64,
    pub unused: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
pub struct DeviceInfo {
    pub queues: u16,
    pub depth: u16,
    pub state: u16,
    pub pad: u16,
    pub max_request_bytes: u32,
    pub device: u32,
    pub server_pid: [u32; 2],
    pub features: u64,
    /// `ublksrv_flags`, which the kernel stores for the server and never reads.
    pub label: u64,
    pub unused: [u64; 3],
}

/// The header, and the basic and discard parameters. The kernel takes any prefix of its own structure.
#[repr(C)]
#[derive(Default, FromBytes, IntoBytes)]
pub struct Params {
    pub len: u32,
    pub types: u32,
    pub attributes: u32,
    pub logical_block_shift: u8,
    pub physical_block_shift: u8,
    pub optimal_io_shift: u8,
    pub minimal_io_shift: u8,
    pub max_sectors: u32,
    pub chunk_sectors: u32,
    pub sectors: u64,
    pub boundary_mask: u64,
    pub discard_alignment: u32,
    pub discard_granularity: u32,
    pub max_discard_sectors: u32,
    pub max_write_zeroes_sectors: u32,
    pub max_discard_segments: u16,
    pub unused: [u16; 3],
}

#[repr(C)]
#[derive(IntoBytes)]
pub struct QueueCommand {
    pub queue: u16,
    pub tag: u16,
    pub result: i32,
    pub address: u64,
}

/// A request, as the kernel writes it into memory that the server has mapped.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Descriptor {
    /// The operation in the lowest byte, and flags above it.
    pub op_flags: u32,
    pub sectors: u32,
    pub first_sector: u64,
    pub address: u64,
}

const _: () = assert!(size_of::<ControlCommand>() == 32 && size_of::<DeviceInfo>() == 64 && size_of::<Params>() == 64);
const _: () = assert!(size_of::<QueueCommand>() == 16 && size_of::<Descriptor>() == 24);
