//! The messages of NBD's transmission phase. Structured replies are never negotiated.

use larder_io::{Buf, Error};
use rustix::io::Errno;
use zerocopy::network_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const REQUEST_MAGIC: u32 = 0x2560_9513;
pub const REPLY_MAGIC: u32 = 0x6744_6698;

pub const READ_ONLY: u16 = 1 << 1;
pub const CAN_FLUSH: u16 = 1 << 2;
pub const CAN_TRIM: u16 = 1 << 5;
pub const CAN_ZERO: u16 = 1 << 6;
pub const CAN_FAST_ZERO: u16 = 1 << 11;

/// The server is shutting down, and wants the client to leave.
pub const ESHUTDOWN: u32 = 108;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RequestHeader {
    pub magic: U32,
    pub flags: U16,
    pub kind: U16,
    pub cookie: U64,
    pub offset: U64,
    pub len: U32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ReplyHeader {
    pub magic: U32,
    pub error: U32,
    pub cookie: U64,
}

/// Lengths are at most the export's limit, and so fit in 32 bits.
#[derive(Clone)]
pub enum Command {
    Read { offset: u64, len: usize },
    Change(Change),
    Flush,
    Disconnect,
}

#[derive(Clone)]
pub enum Change {
    Write { offset: u64, data: Buf },
    Zero { offset: u64, len: u64, only_if_fast: bool },
}

impl Change {
    pub fn range(&self) -> std::ops::Range<u64> {
        match self {
            Self::Write { offset, data } => *offset..offset + data.len() as u64,
            Self::Zero { offset, len, .. } => *offset..offset + len,
        }
    }
}

impl Command {
    pub fn header(&self, cookie: u64) -> RequestHeader {
        const FLAG_FAST_ZERO: u16 = 1 << 4;
        let (kind, flags, offset, len) = match *self {
            Self::Read { offset, len } => (0, 0, offset, len as u32),
            Self::Change(Change::Write { offset, ref data }) => (1, 0, offset, data.len() as u32),
            Self::Disconnect => (2, 0, 0, 0),
            Self::Flush => (3, 0, 0, 0),
            Self::Change(Change::Zero { offset, len, only_if_fast }) => {
                (6, if only_if_fast { FLAG_FAST_ZERO } else { 0 }, offset, len as u32)
            }
        };
        RequestHeader {
            magic: REQUEST_MAGIC.into(),
            flags: flags.into(),
            kind: kind.into(),
            cookie: cookie.into(),
            offset: offset.into(),
            len: len.into(),
        }
    }
}

/// The meaning of a reply's error number, which is the protocol's own and not the platform's.
pub fn error_of(code: u32) -> Error {
    match code {
        1 => Error::ReadOnly,
        28 => Error::NoSpace,
        95 => Error::Unsupported,
        _ => Error::Os(Errno::IO),
    }
}
