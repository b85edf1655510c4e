//! The least that any FUSE export can cost, for `hack/bench` to compare with: one blocking thread that answers every
//! read from an array. It serves until the file is unmounted.
//!
//! usage: fuse_floor FILE MIB

#[allow(dead_code)]
#[path = "../src/fuse/abi.rs"]
mod abi;

use std::error::Error;
use std::ffi::CString;
use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::AsRawFd;

use abi::{Request, TransferIn, opcode};
use larder_io::MAX_TRANSFER;
use rustix::mount::{MountFlags, mount};
use zerocopy::{FromBytes, IntoBytes};

fn answer(mut device: &File, request: &Request, error: i32, body: &[u8]) -> io::Result<usize> {
    let len = (size_of::<abi::OutHeader>() + body.len()) as u32;
    let header = abi::OutHeader { len, error: -error, unique: request.unique };
    device.write_vectored(&[IoSlice::new(header.as_bytes()), IoSlice::new(body)])
}

fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<_> = std::env::args().collect();
    let [_, file, mib] = &args[..] else { return Err("usage: fuse_floor FILE MIB".into()) };
    let contents = vec![0x5a_u8; mib.parse::<usize>()? << 20];
    let mut device = File::options().read(true).write(true).open("/dev/fuse")?;
    let options = CString::new(format!("fd={},rootmode=100600,user_id=0,group_id=0", device.as_raw_fd()))?;
    mount("larder-floor", file, "fuse", MountFlags::empty(), options.as_c_str())?;

    let init = abi::InitOut {
        major: abi::MAJOR,
        minor: abi::MINOR,
        flags: abi::INIT_ASYNC_READ | abi::INIT_BIG_WRITES | abi::INIT_ASYNC_DIO | abi::INIT_MAX_PAGES,
        max_background: 1024,
        congestion_threshold: 1024,
        max_write: MAX_TRANSFER as u32,
        max_pages: (MAX_TRANSFER / 4096) as u16,
        ..Default::default()
    };
    let attr = abi::Attr {
        inode: abi::ROOT_NODE,
        size: contents.len() as u64,
        mode: 0o100600,
        links: 1,
        ..Default::default()
    };
    let attributes = abi::AttrOut { valid_seconds: u32::MAX.into(), attr, ..Default::default() };
    let (open, statfs) = (abi::OpenOut { flags: abi::OPEN_DIRECT_IO, ..Default::default() }, abi::StatfsOut::default());

    let mut buffer = vec![0; 2 * MAX_TRANSFER];
    while device.read(&mut buffer).is_ok() {
        let Ok((request, _)) = Request::read_from_prefix(&buffer) else { break };
        let body = match request.opcode {
            opcode::READ => {
                let TransferIn { offset, size, .. } = request.body();
                contents.get(offset as usize..).and_then(|rest| rest.get(..size as usize))
            }
            opcode::INIT => Some(init.as_bytes()),
            opcode::GETATTR => Some(attributes.as_bytes()),
            opcode::OPEN => Some(open.as_bytes()),
            opcode::STATFS => Some(statfs.as_bytes()),
            opcode::FORGET | opcode::BATCH_FORGET | opcode::INTERRUPT => continue,
            _ => None,
        };
        answer(&device, &request, if body.is_some() { 0 } else { libc::ENOSYS }, body.unwrap_or_default())?;
    }
    Ok(())
}
