//! Connecting, and the fixed newstyle handshake. All of it blocks, within a deadline.

use std::io::{self, Read};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use larder_io::{MAX_TRANSFER, SECTOR};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, SendFlags, SocketAddrUnix, SocketFlags, SocketType};

use super::address::{NbdAddress, Server};
use super::wire;

pub const GREETING: &[u8; 16] = b"NBDMAGICIHAVEOPT";
pub const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const FIXED_NEWSTYLE: u16 = 1;
const OPT_GO: u32 = 7;
const REP_ACK: u32 = 1;
const REP_INFO: u32 = 3;
const REP_ERROR: u32 = 1 << 31;
const INFO_EXPORT: u16 = 0;
const INFO_BLOCK_SIZE: u16 = 3;
const MAX_REPLIES: usize = 64;
const MAX_REPLY_LEN: usize = 16 << 10;

/// Why a server's export cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum HandshakeError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the server is not an NBD server with fixed newstyle negotiation and NBD_OPT_GO")]
    Unsupported,
    #[error("the server broke the NBD protocol")]
    Malformed,
    #[error("the server has no such export")]
    UnknownExport,
    #[error("the server requires TLS, which is not supported")]
    NeedsTls,
    #[error("the server refused with error {code}: {message:?}")]
    Refused { code: u32, message: String },
    #[error("the export has {size} bytes: make that a multiple of {block}, and more than zero")]
    BadSize { size: u64, block: u64 },
    #[error("the export has shrunk from {before} to {now} bytes")]
    Shrunk { before: u64, now: u64 },
    #[error("the export has lost abilities or tightened its block sizes since it was attached")]
    Changed,
}

type Result<T> = std::result::Result<T, HandshakeError>;

/// What the server says of an export.
#[derive(Clone, Copy, Debug)]
pub struct Export {
    pub size: u64,
    pub flags: u16,
    /// Every request is aligned to this power of two, which is at least a sector.
    pub block: u64,
    /// The longest read or write, a multiple of `block`.
    pub max_payload: usize,
}

impl Export {
    pub fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    /// Checks that requests made for `before` are good for this export too.
    pub fn check_replaces(&self, before: &Self) -> Result<()> {
        if self.size < before.size {
            return Err(HandshakeError::Shrunk { before: before.size, now: self.size });
        }
        let lost = before.flags & !self.flags & (wire::CAN_FLUSH | wire::CAN_ZERO | wire::CAN_FAST_ZERO);
        // A server that has begun to take flushes has a volatile cache now, and nobody would flush it.
        let gained = self.flags & !before.flags & (wire::READ_ONLY | wire::CAN_FLUSH);
        if lost | gained != 0 || self.block > before.block || self.max_payload < before.max_payload {
            return Err(HandshakeError::Changed);
        }
        Ok(())
    }
}

/// Returns a non-blocking socket in the transmission phase.
pub fn connect(address: &NbdAddress, limit: Duration) -> Result<(OwnedFd, Export)> {
    let mut peer = Peer { socket: dial(&address.server, limit)?, deadline: Instant::now() + limit };
    if &peer.take_array()? != GREETING || u16::from_be_bytes(peer.take_array()?) & FIXED_NEWSTYLE == 0 {
        return Err(HandshakeError::Unsupported);
    }
    let name = address.export.as_bytes();
    let go = [&(name.len() as u32).to_be_bytes(), name, &1u16.to_be_bytes(), &INFO_BLOCK_SIZE.to_be_bytes()].concat();
    let client_flags = u32::from(FIXED_NEWSTYLE).to_be_bytes();
    peer.send(&[&client_flags, &GREETING[8..], &OPT_GO.to_be_bytes(), &(go.len() as u32).to_be_bytes(), &go].concat())?;
    let export = read_export(&mut peer)?;
    rustix::io::ioctl_fionbio(&peer.socket, true).map_err(io::Error::from)?;
    Ok((peer.socket, export))
}

fn dial(server: &Server, limit: Duration) -> io::Result<OwnedFd> {
    let socket = match server {
        Server::Unix(path) => {
            let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
            // This bounds the wait for room in the server's backlog too.
            set_socket_timeout(&socket, Timeout::Send, Some(limit))?;
            rustix::net::connect(&socket, &SocketAddrUnix::new(path.as_str())?)?;
            socket
        }
        Server::Tcp { host, port } => {
            let nothing = Err(io::ErrorKind::AddrNotAvailable.into());
            let candidates = (host.as_str(), *port).to_socket_addrs()?.take(4);
            let stream = candidates.fold(nothing, |got, to| got.or_else(|_| TcpStream::connect_timeout(&to, limit)))?;
            stream.set_nodelay(true)?;
            stream.set_write_timeout(Some(limit))?;
            stream.into()
        }
    };
    Ok(socket)
}

fn read_export(peer: &mut impl Take) -> Result<Export> {
    let mut found = None;
    let (mut min, mut max) = (1, u32::MAX);
    for _ in 0..MAX_REPLIES {
        let (kind, body) = read_option_reply(peer)?;
        let mut info = body.as_slice();
        match kind {
            REP_INFO => match u16::from_be_bytes(info.take_array()?) {
                INFO_EXPORT => {
                    found = Some((u64::from_be_bytes(info.take_array()?), u16::from_be_bytes(info.take_array()?)));
                }
                INFO_BLOCK_SIZE => {
                    min = u32::from_be_bytes(info.take_array()?);
                    let _preferred: [u8; 4] = info.take_array()?;
                    max = u32::from_be_bytes(info.take_array()?);
                }
                _ => {}
            },
            REP_ACK => return found.map_or(Err(HandshakeError::Malformed), |(size, flags)| fit(size, flags, min, max)),
            _ if kind & REP_ERROR == 0 => break,
            _ => return Err(refusal(kind & !REP_ERROR, &body)),
        }
    }
    Err(HandshakeError::Malformed)
}

fn read_option_reply(peer: &mut impl Take) -> Result<(u32, Vec<u8>)> {
    let (magic, option) = (u64::from_be_bytes(peer.take_array()?), u32::from_be_bytes(peer.take_array()?));
    let (kind, len) = (u32::from_be_bytes(peer.take_array()?), u32::from_be_bytes(peer.take_array()?) as usize);
    if magic != OPTION_REPLY_MAGIC || option != OPT_GO || len > MAX_REPLY_LEN {
        return Err(HandshakeError::Malformed);
    }
    let mut body = vec![0; len];
    peer.read_exact(&mut body)?;
    Ok((kind, body))
}

fn refusal(code: u32, message: &[u8]) -> HandshakeError {
    match code {
        1 => HandshakeError::Unsupported,
        5 => HandshakeError::NeedsTls,
        6 => HandshakeError::UnknownExport,
        _ => HandshakeError::Refused { code, message: String::from_utf8_lossy(message).chars().take(200).collect() },
    }
}

fn fit(size: u64, flags: u16, min: u32, max: u32) -> Result<Export> {
    let block = u64::from(min).max(SECTOR);
    if !min.is_power_of_two() || min > 64 << 10 || u64::from(max) < block || size > i64::MAX as u64 {
        return Err(HandshakeError::Malformed);
    }
    if size == 0 || !size.is_multiple_of(block) {
        return Err(HandshakeError::BadSize { size, block });
    }
    let longest = MAX_TRANSFER.min(max as usize);
    Ok(Export { size, flags, block, max_payload: longest - longest % block as usize })
}

trait Take: Read {
    fn take_array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes).map(|()| bytes)
    }
}

impl<R: Read> Take for R {}

struct Peer {
    socket: OwnedFd,
    deadline: Instant,
}

impl Peer {
    fn send(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            bytes =
                &bytes[rustix::io::retry_on_intr(|| rustix::net::send(&self.socket, bytes, SendFlags::NOSIGNAL))?..];
        }
        Ok(())
    }
}

impl Read for Peer {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let left = self.deadline.checked_duration_since(Instant::now()).ok_or(io::ErrorKind::TimedOut)?;
        set_socket_timeout(&self.socket, Timeout::Recv, Some(left))?;
        match rustix::io::read(&self.socket, buf) {
            Err(rustix::io::Errno::AGAIN) => Err(io::ErrorKind::TimedOut.into()),
            result => Ok(result?),
        }
    }
}
