//! Mutated requests, with a socket of packets in the place of `/dev/fuse`.

use std::os::fd::OwnedFd;
use std::rc::Rc;

use larder_io::testing::{Endian, MemDisk, Mutator, fuzz, random_bytes};
use larder_io::{MAX_TRANSFER, block_on, readable, spawn_scoped};
use rustix::io::{Errno, read, write};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socketpair};

use super::abi::opcode::*;
use super::channel::Channel;
use super::session::Session;

const SIZE: usize = MAX_TRANSFER + (64 << 10);
/// A longer packet may not fit in the socket.
const PACKET: usize = 96 << 10;
const ENDIAN: Endian = if cfg!(target_endian = "big") { Endian::Big } else { Endian::Little };
const MARKER: u64 = 0x6d61_726b_6572;

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes[at..at + N].try_into().unwrap()
}

/// `len` is 32 bits wide in a read or a write, and is followed by a mode in a `fallocate`.
fn request(opcode: u32, unique: u64, offset: u64, len: u32, mode: u32) -> Vec<u8> {
    let data = vec![mode as u8; if opcode == WRITE { len as usize } else { 0 }];
    let mut bytes = [(80 + data.len() as u32).to_ne_bytes(), opcode.to_ne_bytes()].concat();
    bytes.extend([unique, 2, 0, 0, 0, offset].map(u64::to_ne_bytes).concat());
    bytes.extend(if opcode == FALLOCATE { u64::from(len).to_ne_bytes().to_vec() } else { len.to_ne_bytes().to_vec() });
    bytes.resize(64, 0);
    bytes.extend(mode.to_ne_bytes());
    bytes.resize(80, 0);
    [bytes, data].concat()
}

struct Kernel {
    socket: OwnedFd,
    session: Rc<Session>,
    read_only: bool,
    model: Vec<u8>,
}

impl Kernel {
    /// Every reply that a request gets, or does not. The marker shows that the session has taken it.
    async fn exchange(&self, packet: &[u8]) -> Vec<Vec<u8>> {
        write(&self.socket, packet).unwrap();
        write(&self.socket, &request(STATFS, MARKER, 0, 0, 0)).unwrap();
        let (mut replies, mut marked, mut reply) = (Vec::new(), false, vec![0; 2 * PACKET]);
        loop {
            match read(&self.socket, &mut reply[..]) {
                Ok(_) if field(&reply, 8) == MARKER.to_ne_bytes() => {
                    self.session.flight.landed().await;
                    marked = true;
                }
                Ok(len) => replies.push(reply[..len].to_vec()),
                Err(Errno::AGAIN) if marked => return replies,
                Err(_) => readable(&self.socket).await.unwrap(),
            }
        }
    }

    /// Checks the replies to a request against the model, and does to the model what they say was done.
    async fn call(&mut self, packet: &[u8], is_good: bool) -> &'static str {
        let head: [u8; 80] = std::array::from_fn(|at| packet.get(at).copied().unwrap_or(0));
        let (opcode, offset) = (u32::from_ne_bytes(field(&head, 4)), u64::from_ne_bytes(field(&head, 48)) as usize);
        let len = match opcode {
            READ => u32::from_ne_bytes(field(&head, 56)) as usize,
            WRITE => packet.len().saturating_sub(80),
            _ => u64::from_ne_bytes(field(&head, 56)) as usize,
        };
        if opcode == READ && (PACKET..=MAX_TRANSFER).contains(&len) {
            return "not sent";
        }
        let replies = self.exchange(packet).await;
        assert_eq!(replies.len(), usize::from(![FORGET, BATCH_FORGET, INTERRUPT].contains(&opcode)), "{head:x?}");
        let Some(reply) = replies.first() else { return "unanswered" };
        assert_eq!((u32::from_ne_bytes(field(reply, 0)) as usize, &reply[8..16]), (reply.len(), &head[8..16]));
        let (error, body) = (i32::from_ne_bytes(field(reply, 4)), &reply[16..]);
        let changes = [WRITE, FALLOCATE].contains(&opcode);
        if error != 0 {
            // The kernel takes no other error, and no data with one.
            assert!((-511..0).contains(&error) && body.is_empty());
            assert!(!is_good || (changes && self.read_only), "a good request was refused: {head:x?}");
            return "refused";
        }
        assert!(!(changes && self.read_only), "{head:x?} changed a read-only disk");
        match opcode {
            READ => assert!(*body == self.model[offset..][..len], "{head:x?} read other bytes"),
            WRITE => {
                assert_eq!(body[..4], (len as u32).to_ne_bytes());
                self.model[offset..][..len].copy_from_slice(&packet[packet.len() - len..]);
            }
            FALLOCATE => {
                assert!([2, 16].contains(&(u32::from_ne_bytes(field(&head, 64)) & !1)), "{head:x?} is no erasure");
                self.model[offset..][..len].fill(0);
            }
            _ => {}
        }
        "served"
    }
}

/// A request, and whether it is as the kernel would send it.
fn next_request(mutator: &mut Mutator) -> (Vec<u8>, bool) {
    let others = [INIT, LOOKUP, GETATTR, SETATTR, OPEN, FSYNC, RELEASE, FORGET, INTERRUPT];
    let opcode = if mutator.one_in(4) { mutator.pick(&others) } else { mutator.pick(&[READ, WRITE, FALLOCATE]) };
    let len = 512 * mutator.usize(1..40);
    let offset = if mutator.bool() { SIZE - len } else { 512 * mutator.usize(..100) };
    let good = request(opcode, 4, offset as u64, len as u32, mutator.pick(&[3, 16, 17]));
    let mut packet = good.clone();
    match mutator.u8(..9) {
        0 => mutator.fields(&mut packet, &[4, 4, 8, 8, 16, 8], ENDIAN),
        1 => mutator.fields(&mut packet[4..], &[4], ENDIAN),
        2 => mutator.file(&mut packet),
        3..5 => mutator.fields(&mut packet[48..], &[8, 4, 4], ENDIAN),
        5 => mutator.fields(&mut packet[48..], &[8, 8, 4], ENDIAN),
        6 => packet.truncate(mutator.usize(..80)),
        _ => {}
    }
    let is_good = packet == good;
    (packet, is_good)
}

#[test]
fn each_request_gets_its_one_reply_and_the_disk_changes_just_as_that_says() {
    let contents = random_bytes(1, SIZE);
    fuzz(200, &["served", "refused", "unanswered"], |mutator| {
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let (socket, theirs) = socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None).unwrap();
        let (disk, read_only) = (Rc::new(MemDisk::from(contents.clone())), mutator.one_in(5));
        block_on(async {
            let session = Session::new(Channel::new(theirs), disk.clone(), read_only);
            let _serving = spawn_scoped(session.clone().serve());
            let (mut kernel, mut ending) = (Kernel { socket, session, read_only, model: contents.clone() }, "");
            for _ in 0..20 {
                let (packet, is_good) = next_request(mutator);
                ending = kernel.call(&packet, is_good).await;
            }
            assert!(disk.contents() == kernel.model, "the disk differs from what the replies said");
            ending
        })
    });
}
