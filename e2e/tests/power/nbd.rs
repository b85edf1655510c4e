//! Serves a [`Disk`] to QEMU. It shares no code with Larder's own NBD server, so that a fault there can't hide itself.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::thread;

use crate::disk::{Disk, PowerOff};

const FIXED_NEWSTYLE: u16 = 1;
const OPTION_GO: u32 = 7;
const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const ACK: u32 = 1;
const INFO: u32 = 3;
const UNSUPPORTED: u32 = 1 << 31 | 1;
const HAS_FLAGS_AND_FLUSH: u16 = 0b101;
const REPLY_MAGIC: u32 = 0x6744_6698;
const READ: u16 = 0;
const WRITE: u16 = 1;
const DISCONNECT: u16 = 2;
const FLUSH: u16 = 3;

/// Returns when the client has gone and its requests have ended.
pub fn serve(disk: &Disk, client: &UnixStream) -> io::Result<()> {
    negotiate(disk, client)?;
    let replies = Mutex::new(client);
    let reply = &|cookie: [u8; 8], outcome: Result<Vec<u8>, PowerOff>| {
        if let Ok(data) = outcome {
            // A client that is gone ends the loop below.
            let _ =
                replies.lock().unwrap().write_all(&[&REPLY_MAGIC.to_be_bytes()[..], &[0; 4], &cookie, &data].concat());
        }
    };
    thread::scope(|scope| {
        loop {
            let _magic_and_flags: [u8; 6] = field(client)?;
            let command = u16::from_be_bytes(field(client)?);
            let cookie = field(client)?;
            let offset = u64::from_be_bytes(field(client)?);
            let len = u32::from_be_bytes(field(client)?) as usize;
            match command {
                READ => reply(cookie, disk.read(offset, len)),
                WRITE => {
                    let data = payload(client, len)?;
                    scope.spawn(move || reply(cookie, disk.write(offset, data).map(|()| Vec::new())));
                }
                FLUSH => drop(scope.spawn(move || reply(cookie, disk.flush().map(|()| Vec::new())))),
                DISCONNECT => return Ok(()),
                _ => panic!("command {command} was not offered"),
            }
        }
    })
}

fn negotiate(disk: &Disk, mut client: &UnixStream) -> io::Result<()> {
    client.write_all(&[&b"NBDMAGICIHAVEOPT"[..], &FIXED_NEWSTYLE.to_be_bytes()].concat())?;
    let _client_flags: [u8; 4] = field(client)?;
    loop {
        let _magic: [u8; 8] = field(client)?;
        let option = u32::from_be_bytes(field(client)?);
        payload(client, u32::from_be_bytes(field(client)?) as usize)?;
        let mut reply = |kind: u32, data: &[u8]| {
            let words = [option, kind, data.len() as u32].map(u32::to_be_bytes);
            client.write_all(&[&OPTION_REPLY_MAGIC.to_be_bytes(), words.as_flattened(), data].concat())
        };
        if option == OPTION_GO {
            reply(INFO, &[&[0; 2][..], &disk.size().to_be_bytes(), &HAS_FLAGS_AND_FLUSH.to_be_bytes()].concat())?;
            return reply(ACK, &[]);
        }
        reply(UNSUPPORTED, &[])?;
    }
}

fn field<const N: usize>(mut client: &UnixStream) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    client.read_exact(&mut bytes).map(|()| bytes)
}

fn payload(mut client: &UnixStream, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    client.read_exact(&mut bytes).map(|()| bytes)
}
