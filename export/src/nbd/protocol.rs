//! The numbers and layouts of the NBD protocol.

use larder_io::Error;
use zerocopy::byteorder::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The longest read or write. Clients that do not ask assume this.
pub const MAX_REQUEST: u32 = 32 << 20;

pub const GREETING: &[u8] = b"NBDMAGIC";
pub const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
pub const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
pub const REQUEST_MAGIC: u32 = 0x2560_9513;
const SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;

pub const FIXED_NEWSTYLE: u16 = 1 << 0;
pub const NO_ZEROES: u16 = 1 << 1;

pub mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
}

pub mod answer {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const UNSUPPORTED: u32 = (1 << 31) + 1;
    pub const INVALID: u32 = (1 << 31) + 3;
}

pub mod info {
    pub const EXPORT: u16 = 0;
    pub const BLOCK_SIZE: u16 = 3;
}

pub mod export {
    pub const HAS_FLAGS: u16 = 1 << 0;
    pub const READ_ONLY: u16 = 1 << 1;
    pub const FLUSH: u16 = 1 << 2;
    pub const FUA: u16 = 1 << 3;
    pub const TRIM: u16 = 1 << 5;
    pub const WRITE_ZEROES: u16 = 1 << 6;
    pub const MULTI_CONN: u16 = 1 << 8;
}

pub mod command {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const DISCONNECT: u16 = 2;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const WRITE_ZEROES: u16 = 6;

    pub const FLAG_FUA: u16 = 1 << 0;
    pub const FLAG_NO_HOLE: u16 = 1 << 1;
}

#[repr(C)]
#[derive(FromBytes, IntoBytes)]
pub struct OptionHeader {
    pub magic: U64,
    pub option: U32,
    pub len: U32,
}

#[repr(C)]
#[derive(FromBytes, IntoBytes)]
pub struct Request {
    pub magic: U32,
    pub flags: U16,
    pub command: U16,
    pub cookie: Cookie,
    pub offset: U64,
    pub len: U32,
}

/// The client's name for a request.
#[repr(C)]
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
pub struct Cookie([u8; 8]);

/// An error as the protocol numbers it, whatever the machine's own numbers are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    NotPermitted = 1,
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::ReadOnly => Self::NotPermitted,
            Error::BadRange { .. } => Self::Invalid,
            Error::NoSpace => Self::NoSpace,
            _ => Self::Io,
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, IntoBytes, Immutable)]
pub struct ReplyHeader {
    magic: U32,
    error: U32,
    cookie: Cookie,
}

impl ReplyHeader {
    pub fn new(cookie: Cookie, result: Result<(), Failure>) -> Self {
        Self {
            magic: SIMPLE_REPLY_MAGIC.into(),
            error: result.err().map_or(0, |failure| failure as u32).into(),
            cookie,
        }
    }
}

/// Why a connection ends.
#[derive(Debug, thiserror::Error)]
pub enum Hangup {
    #[error("the client left")]
    Left,
    #[error("the client sent {0}")]
    Malformed(&'static str),
    #[error("the client did not finish its handshake in time")]
    Slow,
    #[error("a long read failed after its reply had begun")]
    BrokenRead,
}
