//! Asks the filesystem where a file's bytes lie on the device.

use std::io;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use crate::view::Node;

const BATCH: usize = 64;
/// More than an engine keeps for a whole volume.
const MAX_BATCHES: usize = 4096;

const FS_IOC_FIEMAP: Opcode = opcode::read_write::<Header>(b'f', 11);
const LAST: u32 = 0x1;
const UNKNOWN: u32 = 0x2;
/// The bytes share a block with metadata.
const NOT_ALIGNED: u32 = 0x100;
const INLINE: u32 = 0x200;

#[repr(C)]
#[derive(Default)]
struct Header {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    capacity: u32,
    reserved: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Extent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved: [u64; 2],
    flags: u32,
    more_reserved: [u32; 3],
}

#[repr(C)]
struct Request {
    header: Header,
    extents: [Extent; BATCH],
}

#[derive(Default)]
pub(crate) struct Extents {
    /// In the order of the file.
    pub ranges: Vec<[u64; 2]>,
    /// Some of the data is in the page cache, and has no blocks yet.
    pub is_delayed: bool,
}

pub(crate) fn of(node: &Node) -> io::Result<Extents> {
    let mut found = Extents::default();
    if node.stat.st_blocks == 0 {
        return Ok(found);
    }
    let file = node.open()?;
    let mut start = 0;
    for _ in 0..MAX_BATCHES {
        let header = Header { start, length: u64::MAX - start, capacity: BATCH as u32, ..Header::default() };
        let mut request = Request { header, extents: [Extent::default(); BATCH] };
        // SAFETY: `Request` is laid out as a `fiemap` with room for as many extents as its header says.
        unsafe { ioctl(&file, Updater::<FS_IOC_FIEMAP, Request>::new(&mut request)) }?;
        let extents = &request.extents[..BATCH.min(request.header.mapped as usize)];
        for extent in extents {
            let end = extent.physical.saturating_add(extent.length);
            if extent.flags & UNKNOWN != 0 {
                // XFS reserves room past the end of a file, which may never get blocks.
                found.is_delayed |= extent.logical < node.size();
            } else if extent.flags & (NOT_ALIGNED | INLINE) == 0 && extent.physical < end {
                match found.ranges.last_mut() {
                    Some(last) if last[1] == extent.physical => last[1] = end,
                    _ => found.ranges.push([extent.physical, end]),
                }
            }
        }
        match extents.last() {
            Some(last) if last.flags & LAST == 0 => start = last.logical.saturating_add(last.length),
            _ => break,
        }
    }
    Ok(found)
}
