//! An NBD client that sends whatever it is told to, written from the specification apart from the server.

use std::cell::RefCell;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use larder_io::{Buf, Disk, Erase, Error, Op, Result, unblock};
use rustix::io::Errno;

use super::PATIENCE;

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const FLUSH: u16 = 3;
pub const TRIM: u16 = 4;
pub const WRITE_ZEROES: u16 = 6;
pub const FUA: u16 = 1;
pub const NO_HOLE: u16 = 2;

pub struct Client {
    pub stream: UnixStream,
    pub size: u64,
}

pub fn socket_of(uri: &str) -> &str {
    uri.strip_prefix("nbd+unix:///?socket=").unwrap()
}

pub fn request(command: u16, flags: u16, cookie: u64, offset: u64, len: u32) -> Vec<u8> {
    let fields: [&[u8]; 6] = [
        &[0x25, 0x60, 0x95, 0x13],
        &flags.to_be_bytes(),
        &command.to_be_bytes(),
        &cookie.to_be_bytes(),
        &offset.to_be_bytes(),
        &len.to_be_bytes(),
    ];
    fields.concat()
}

pub fn option(option: u32, data: &[u8]) -> Vec<u8> {
    [b"IHAVEOPT", &option.to_be_bytes()[..], &(data.len() as u32).to_be_bytes(), data].concat()
}

impl Client {
    /// Reads the server's greeting and says nothing.
    pub fn greeted(uri: &str) -> Self {
        let stream = UnixStream::connect(socket_of(uri)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut client = Self { stream, size: 0 };
        assert_eq!(client.bytes(18), b"NBDMAGICIHAVEOPT\0\x03");
        client
    }

    /// Connects in the oldest way, with a padded answer.
    pub fn connect(uri: &str) -> Self {
        let mut client = Self::greeted(uri);
        client.send(&[&[0, 0, 0, 1], &option(1, b"")[..]].concat());
        client.size = u64::from_be_bytes(client.array());
        assert_eq!(client.bytes(126)[2..], [0; 124]);
        client
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    fn array<const N: usize>(&mut self) -> [u8; N] {
        self.bytes(N).try_into().unwrap()
    }

    /// The type of the next reply to an option.
    pub fn option_reply(&mut self) -> u32 {
        assert_eq!(self.bytes(12)[..8], 0x0003_e889_0455_65a9_u64.to_be_bytes());
        let (kind, len) = (u32::from_be_bytes(self.array()), u32::from_be_bytes(self.array()));
        self.bytes(len as usize);
        kind
    }

    /// The error and cookie of the next reply.
    pub fn reply(&mut self) -> (u32, u64) {
        assert_eq!(self.array(), [0x67, 0x44, 0x66, 0x98]);
        (u32::from_be_bytes(self.array()), u64::from_be_bytes(self.array()))
    }

    pub fn call(
        &mut self,
        command: u16,
        flags: u16,
        offset: u64,
        len: usize,
        data: &[u8],
    ) -> std::result::Result<Vec<u8>, u32> {
        self.send(&[&request(command, flags, 7, offset, len as u32), data].concat());
        match self.reply() {
            (0, 7) => Ok(self.bytes(if command == READ { len } else { 0 })),
            (error, 7) => Err(error),
            other => panic!("a reply to nothing: {other:?}"),
        }
    }

    /// Returns what came before the server hung up.
    pub fn until_hangup(mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut rest) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
        rest
    }
}

/// An export as a disk, with a connection for each request in flight.
pub struct Remote {
    uri: String,
    size: u64,
    idle: RefCell<Vec<Client>>,
}

impl Remote {
    pub async fn connect(uri: String) -> Self {
        let target = uri.clone();
        let client = unblock(move || Client::connect(&target)).await;
        Self { uri, size: client.size, idle: vec![client].into() }
    }

    async fn call(&self, command: u16, flags: u16, offset: u64, len: usize, data: Vec<u8>) -> Result<Vec<u8>> {
        let (idle, uri) = (self.idle.borrow_mut().pop(), self.uri.clone());
        let (result, client) = unblock(move || {
            let mut client = idle.unwrap_or_else(|| Client::connect(&uri));
            (client.call(command, flags, offset, len, &data), client)
        })
        .await;
        self.idle.borrow_mut().push(client);
        result.map_err(|errno| Error::from(Errno::from_raw_os_error(errno as i32)))
    }
}

impl Disk for Remote {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        Op::new(async move { Ok(Buf::copy_from(&self.call(READ, 0, offset, len, Vec::new()).await?)) })
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        Op::new(async move { self.call(WRITE, 0, offset, data.len(), data.to_vec()).await.map(drop) })
    }

    fn erase(&self, offset: u64, len: u64, how: Erase) -> Op<'_, Result<()>> {
        let (command, flags) = if how == Erase::Unmap { (TRIM, 0) } else { (WRITE_ZEROES, NO_HOLE) };
        Op::new(async move { self.call(command, flags, offset, len as usize, Vec::new()).await.map(drop) })
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        Op::new(async move { self.call(FLUSH, 0, 0, 0, Vec::new()).await.map(drop) })
    }
}
