//! The filesystem around the data: a folder with one file.
//!
//! It has no state, so a new process can answer for an old one's. The file answers to any name, since only the thread
//! that mounts it can ever look one up.

use larder_io::{BLOCK, MAX_TRANSFER, SECTOR};
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::abi::{self, Attr, InitIn, Request, opcode};
use super::channel::Channel;

pub const FILE_NODE: u64 = abi::ROOT_NODE + 1;

/// Tools that list loop devices ask for the file's attributes, and should not hang while the device is paused.
const VALID_SECONDS: u64 = 10 * 365 * 24 * 60 * 60;

/// Well above the 128 requests that a loop device has in flight, so that the kernel never holds one back.
const MAX_BACKGROUND: u16 = 1024;

pub fn answer(channel: &Channel, request: &Request, size: u64) {
    let reply = |body: &[u8]| channel.reply(request.unique, Ok(body));
    match request.opcode {
        opcode::INIT => reply(init(request.body()).as_bytes()),
        opcode::LOOKUP => {
            let entry = abi::EntryOut {
                node: FILE_NODE,
                entry_valid_seconds: VALID_SECONDS,
                attr_valid_seconds: VALID_SECONDS,
                attr: attr(FILE_NODE, size),
                ..Default::default()
            };
            reply(entry.as_bytes());
        }
        // The kernel sets only times, which are not kept.
        opcode::GETATTR | opcode::SETATTR => {
            let attr = attr(request.node, size);
            reply(abi::AttrOut { valid_seconds: VALID_SECONDS, attr, ..Default::default() }.as_bytes());
        }
        opcode::OPEN => {
            let flags = abi::OPEN_DIRECT_IO | abi::OPEN_NOFLUSH | abi::OPEN_PARALLEL_DIRECT_WRITES;
            reply(abi::OpenOut { flags, ..Default::default() }.as_bytes());
        }
        opcode::STATFS => {
            // The loop device takes this for its discard granularity.
            let block_size = BLOCK as u32;
            reply(abi::StatfsOut { block_size, fragment_size: block_size, ..Default::default() }.as_bytes());
        }
        opcode::RELEASE | opcode::DESTROY => reply(&[]),
        opcode::FORGET | opcode::BATCH_FORGET | opcode::INTERRUPT => {}
        _ => channel.reply(request.unique, Err(Errno::NOSYS)),
    }
}

/// Direct I/O bypasses the write-back cache. Asking for one makes the kernel trust the size that it has, so resizing
/// the loop device sends no request. If that request were cut short by a kill, the device would shrink to nothing.
fn init(offered: InitIn) -> abi::InitOut {
    let transfers = abi::INIT_ASYNC_READ | abi::INIT_BIG_WRITES | abi::INIT_ASYNC_DIO | abi::INIT_MAX_PAGES;
    let wanted = transfers | abi::INIT_WRITEBACK_CACHE;
    abi::InitOut {
        major: abi::MAJOR,
        minor: abi::MINOR,
        flags: offered.flags & wanted,
        max_background: MAX_BACKGROUND,
        congestion_threshold: MAX_BACKGROUND,
        max_write: MAX_TRANSFER as u32,
        time_granularity: 1,
        // A count of pieces, whatever the size of a page. `max_write` and the mount's `max_read` bound the bytes.
        max_pages: (MAX_TRANSFER as u64 / BLOCK) as u16,
        ..Default::default()
    }
}

fn attr(node: u64, size: u64) -> Attr {
    let (mode, size) = if node == FILE_NODE { (libc::S_IFREG | 0o600, size) } else { (libc::S_IFDIR | 0o700, 0) };
    Attr { inode: node, size, blocks: size / SECTOR, mode, links: 1, ..Default::default() }
}
