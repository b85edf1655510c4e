//! The part of the FUSE protocol that one file in one folder needs, as `linux/fuse.h` lays it out.

use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const MAJOR: u32 = 7;
pub const MINOR: u32 = 36;
pub const ROOT_NODE: u64 = 1;

pub mod opcode {
    pub const LOOKUP: u32 = 1;
    pub const FORGET: u32 = 2;
    pub const GETATTR: u32 = 3;
    pub const SETATTR: u32 = 4;
    pub const OPEN: u32 = 14;
    pub const READ: u32 = 15;
    pub const WRITE: u32 = 16;
    pub const STATFS: u32 = 17;
    pub const RELEASE: u32 = 18;
    pub const FSYNC: u32 = 20;
    pub const INIT: u32 = 26;
    pub const INTERRUPT: u32 = 36;
    pub const DESTROY: u32 = 38;
    pub const BATCH_FORGET: u32 = 42;
    pub const FALLOCATE: u32 = 43;
}

pub mod notify {
    pub const INVAL_INODE: i32 = 2;
    pub const STORE: i32 = 4;
    pub const RESEND: i32 = 7;
}

pub const INIT_ASYNC_READ: u32 = 1 << 0;
pub const INIT_BIG_WRITES: u32 = 1 << 5;
pub const INIT_ASYNC_DIO: u32 = 1 << 15;
pub const INIT_WRITEBACK_CACHE: u32 = 1 << 16;
pub const INIT_MAX_PAGES: u32 = 1 << 22;

pub const OPEN_DIRECT_IO: u32 = 1 << 0;
pub const OPEN_NOFLUSH: u32 = 1 << 5;
pub const OPEN_PARALLEL_DIRECT_WRITES: u32 = 1 << 6;

/// A request up to where a write's data begins.
#[repr(C)]
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
pub struct Request {
    pub len: u32,
    pub opcode: u32,
    pub unique: u64,
    pub node: u64,
    _caller: [u32; 4],
    body: [u8; 32],
    _rest: [u8; 8],
}

impl Request {
    /// The start of the request's arguments.
    pub fn body<T: FromBytes>(&self) -> T {
        const { assert!(size_of::<T>() <= 32) };
        T::read_from_prefix(&self.body).map_or_else(|_| T::new_zeroed(), |(body, _)| body)
    }
}

#[repr(C)]
#[derive(IntoBytes, Immutable)]
pub struct OutHeader {
    pub len: u32,
    /// A negative errno in a reply, and the code in a notification.
    pub error: i32,
    pub unique: u64,
}

/// How both a read and a write begin.
#[repr(C)]
#[derive(FromBytes)]
pub struct TransferIn {
    _handle: u64,
    pub offset: u64,
    pub size: u32,
}

#[repr(C)]
#[derive(FromBytes)]
pub struct FallocateIn {
    _handle: u64,
    pub offset: u64,
    pub length: u64,
    pub mode: u32,
}

#[repr(C)]
#[derive(FromBytes)]
pub struct InitIn {
    _version: [u32; 2],
    _max_readahead: u32,
    pub flags: u32,
}

#[repr(C)]
#[derive(Default, IntoBytes, Immutable)]
pub struct InitOut {
    pub major: u32,
    pub minor: u32,
    pub max_readahead: u32,
    pub flags: u32,
    pub max_background: u16,
    pub congestion_threshold: u16,
    pub max_write: u32,
    pub time_granularity: u32,
    pub max_pages: u16,
    pub unused: [u16; 17],
}

#[repr(C)]
#[derive(Default, IntoBytes, Immutable)]
pub struct Attr {
    pub inode: u64,
    pub size: u64,
    pub blocks: u64,
    pub seconds: [u64; 3],
    pub nanoseconds: [u32; 3],
    pub mode: u32,
    pub links: u32,
    pub unused: [u32; 5],
}

#[repr(C)]
#[derive(Default, IntoBytes, Immutable)]
pub struct AttrOut {
    pub valid_seconds: u64,
    pub unused: [u32; 2],
    pub attr: Attr,
}

#[repr(C)]
#[derive(Default, IntoBytes, Immutable)]
pub struct EntryOut {
    pub node: u64,
    pub generation: u64,
    pub entry_valid_seconds: u64,
    pub attr_valid_seconds: u64,
    pub unused: [u32; 2],
    pub attr: Attr,
}

#[repr(C)]
#[derive(Default, IntoBytes, Immutable)]
pub struct OpenOut {
    pub handle: u64,
    pub flags: u32,
    pub unused: u32,
}

#[repr(C)]
#[derive(IntoBytes, Immutable)]
pub struct WriteOut {
    pub size: u32,
    pub unused: u32,
}

#[repr(C)]
#[derive(Default, IntoBytes, Immutable)]
pub struct StatfsOut {
    pub counts: [u64; 5],
    pub block_size: u32,
    pub name_len: u32,
    pub fragment_size: u32,
    pub unused: [u32; 7],
}

#[repr(C)]
#[derive(IntoBytes, Immutable)]
pub struct StoreOut {
    pub node: u64,
    pub offset: u64,
    pub size: u32,
    pub unused: u32,
}

#[repr(C)]
#[derive(IntoBytes, Immutable)]
pub struct InvalInodeOut {
    pub node: u64,
    pub offset: i64,
    pub len: i64,
}

const _: () = {
    assert!(size_of::<Request>() == 40 + 40);
    assert!(size_of::<InitOut>() == 64);
    assert!(size_of::<Attr>() == 88);
    assert!(size_of::<StatfsOut>() == 80);
};
