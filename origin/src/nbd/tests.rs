//! Faults that nbdkit cannot be made to commit, from a scripted server on loopback.

mod fuzz;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use futures_util::future::join;
use larder_io::{block_on, unblock};
use zerocopy::{FromZeros, IntoBytes};

use super::handshake::{GREETING, OPTION_REPLY_MAGIC};
use super::wire::{REPLY_MAGIC, ReplyHeader, RequestHeader};
use super::*;
use crate::Address;

const SIZE: u64 = 1 << 20;
const READ: u16 = 0;
const WRITE: u16 = 1;
const FLUSH: u16 = 3;
const CALM: Patience =
    Patience { handshake: Duration::from_secs(20), reply: Duration::from_secs(60), request: Duration::from_secs(20) };

struct Server(TcpListener);
struct Client(TcpStream);

fn option_reply(kind: u32, body: &[u8]) -> Vec<u8> {
    let len = body.len() as u32;
    [&OPTION_REPLY_MAGIC.to_be_bytes()[..], &7u32.to_be_bytes(), &kind.to_be_bytes(), &len.to_be_bytes(), body].concat()
}

/// All that a server says in a handshake.
fn welcome(size: u64, [min, max]: [u32; 2]) -> Vec<u8> {
    let export = [&[0, 0][..], &size.to_be_bytes(), &(1 | wire::CAN_FLUSH).to_be_bytes()].concat();
    let blocks = [&[0, 3][..], &min.to_be_bytes(), &4096u32.to_be_bytes(), &max.to_be_bytes()].concat();
    [&GREETING[..], &[0, 1], &option_reply(3, &export), &option_reply(3, &blocks), &option_reply(1, &[])].concat()
}

impl Server {
    fn run(script: impl FnOnce(Self) + Send + 'static) -> (NbdAddress, JoinHandle<()>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let Ok(Address::Nbd(address)) = format!("nbd://{}", listener.local_addr().unwrap()).parse() else { panic!() };
        (address, thread::spawn(|| script(Self(listener))))
    }

    fn accept(&self, size: u64) -> Client {
        let mut client = Client(self.0.accept().unwrap().0);
        client.0.write_all(&welcome(size, [1, u32::MAX])).unwrap();
        client.0.read_exact(&mut [0; 28]).unwrap();
        client
    }
}

impl Client {
    fn expect(&mut self, kind: u16) -> (u64, Vec<u8>) {
        let mut header = RequestHeader::new_zeroed();
        self.0.read_exact(header.as_mut_bytes()).unwrap();
        assert_eq!(header.kind.get(), kind);
        let mut data = vec![0; if kind == WRITE { header.len.get() as usize } else { 0 }];
        self.0.read_exact(&mut data).unwrap();
        (header.cookie.get(), data)
    }

    fn send(&mut self, magic: u32, cookie: u64, error: u32, data: &[u8]) {
        let header = ReplyHeader { magic: magic.into(), error: error.into(), cookie: cookie.into() };
        self.0.write_all(&[header.as_bytes(), data].concat()).unwrap();
    }

    fn answer(&mut self, kind: u16, error: u32, data: &[u8]) -> Vec<u8> {
        let (cookie, written) = self.expect(kind);
        self.send(REPLY_MAGIC, cookie, error, data);
        written
    }

    fn until_closed(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        let _ = self.0.read_to_end(&mut rest);
        rest
    }
}

fn drive(patience: Patience, script: impl FnOnce(Server) + Send + 'static, client: impl AsyncFnOnce(NbdOrigin)) {
    let (address, server) = Server::run(script);
    block_on(async { client(NbdOrigin::open(&address, patience).await.unwrap()).await });
    server.join().unwrap();
}

#[test]
fn a_reply_that_is_short_malformed_or_for_nobody_yields_no_data() {
    let script = |server: Server| {
        let faults =
            [(REPLY_MAGIC, 0, 0, 511), (1, 0, 0, 512), (REPLY_MAGIC, 1, 0, 512), (REPLY_MAGIC, 1 << 32, 0, 512)];
        for (magic, wrong, error, len) in faults.into_iter().chain([(REPLY_MAGIC, 0, wire::ESHUTDOWN, 0)]) {
            let mut client = server.accept(SIZE);
            let cookie = client.expect(READ).0;
            client.send(magic, cookie ^ wrong, error, &vec![0xee; len]);
        }
        server.accept(SIZE).answer(READ, 0, &[1; 512]);
    };
    drive(CALM, script, async |origin| assert_eq!(*origin.read(0, 512).await.unwrap(), [1; 512]));
}

#[test]
fn replies_may_come_in_any_order() {
    let script = |server: Server| {
        let mut client = server.accept(SIZE);
        let (first, second) = (client.expect(READ).0, client.expect(READ).0);
        client.send(REPLY_MAGIC, second, 0, &[2; 512]);
        client.send(REPLY_MAGIC, first, 5, &[]);
    };
    drive(CALM, script, async |origin| {
        let (first, second) = join(origin.read(0, 512), origin.read(512, 512)).await;
        assert!(first.is_err() && *second.unwrap() == [2; 512]);
    });
}

#[test]
fn after_a_failed_flush_the_writes_are_sent_again_before_the_next() {
    let script = |server: Server| {
        let mut client = server.accept(SIZE);
        client.answer(WRITE, 0, &[]);
        client.answer(FLUSH, 5, &[]);
        let mut client = server.accept(SIZE);
        client.answer(WRITE, 5, &[]);
        assert!(client.until_closed().is_empty(), "nothing follows a replay that failed");
        let mut client = server.accept(SIZE);
        assert_eq!(client.answer(WRITE, 0, &[]), [7; 512]);
        client.answer(FLUSH, 0, &[]);
    };
    drive(CALM, script, async |origin| {
        origin.write(0, Buf::copy_from(&[7; 512])).await.unwrap();
        assert!(origin.flush().await.is_err());
        origin.flush().await.unwrap();
    });
}

#[test]
fn a_flush_does_not_cover_a_write_acknowledged_after_it_was_sent() {
    let script = |server: Server| {
        let mut client = server.accept(SIZE);
        let flush = client.expect(FLUSH).0;
        client.answer(WRITE, 0, &[]);
        client.send(REPLY_MAGIC, flush, 0, &[]);
        client.expect(READ);
        drop(client);
        let mut client = server.accept(SIZE);
        assert_eq!(client.answer(WRITE, 0, &[]), [7; 512]);
        client.answer(READ, 0, &[7; 512]);
    };
    drive(CALM, script, async |origin| {
        assert_eq!(join(origin.flush(), origin.write(0, Buf::copy_from(&[7; 512]))).await, (Ok(()), Ok(())));
        origin.read(0, 512).await.unwrap();
    });
}

#[test]
fn a_silent_server_is_left_and_the_request_is_sent_again() {
    let script = |server: Server| {
        let mut client = server.accept(SIZE);
        client.expect(WRITE);
        client.until_closed();
        drop(client);
        assert_eq!(server.accept(SIZE).answer(WRITE, 0, &[]), [7; 512]);
    };
    let patience = Patience { reply: Duration::from_secs(1), ..CALM };
    drive(patience, script, async |origin| origin.write(0, Buf::copy_from(&[7; 512])).await.unwrap());
}

#[test]
fn an_export_that_shrank_gets_no_request_until_it_is_whole_again() {
    let (mend, mended) = mpsc::channel();
    let (connect, connected) = mpsc::channel();
    let script = move |server: Server| {
        drop(server.accept(SIZE));
        while mended.try_recv() == Err(mpsc::TryRecvError::Empty) {
            assert!(server.accept(SIZE / 2).until_closed().is_empty());
        }
        let mut client = server.accept(SIZE);
        connect.send(()).unwrap();
        client.answer(READ, 0, &[1; 512]);
    };
    drive(Patience { request: Duration::from_millis(100), ..CALM }, script, async |origin| {
        assert_eq!(origin.read(0, 512).await.err(), Some(Error::TimedOut));
        mend.send(()).unwrap();
        unblock(move || connected.recv()).await.unwrap();
        assert_eq!(*origin.read(0, 512).await.unwrap(), [1; 512]);
    });
}

fn handshake_with(greeting: Vec<u8>) -> std::result::Result<Export, HandshakeError> {
    let (address, server) = Server::run(move |server| {
        let mut client = Client(server.0.accept().unwrap().0);
        let _ = client.0.write_all(&greeting).and_then(|()| client.0.shutdown(std::net::Shutdown::Write));
        client.until_closed();
    });
    let export = handshake::connect(&address, CALM.handshake).map(|(_, export)| export);
    server.join().unwrap();
    export
}

#[test]
fn no_handshake_gives_an_export_that_cannot_be_used() {
    for (size, blocks) in [(0, [1, 512]), (100, [1, 512]), (1 << 63, [1, 512]), (SIZE, [0, 512]), (SIZE, [4096, 512])] {
        assert!(handshake_with(welcome(size, blocks)).is_err(), "{size} {blocks:?}");
    }
    let good = welcome(SIZE, [4096, 10_000]);
    assert_eq!(handshake_with(good.clone()).unwrap().max_payload, 8192);
    for at in 0..good.len() {
        assert!(handshake_with(good[..at].to_vec()).is_err());
        let mut bad = good.clone();
        bad[at] ^= 0xff;
        if let Ok(Export { size, block, max_payload, .. }) = handshake_with(bad) {
            assert!(size % block == 0 && max_payload > 0 && (max_payload as u64).is_multiple_of(block));
        }
    }
}

/// Of two syncs that run at once, only one is told that writes were lost, and its reply may be the later.
#[test]
fn flushes_go_one_at_a_time_and_those_that_waited_share_the_next() {
    let (mut requests, now) = (requests::Requests::new(true), std::time::Instant::now());
    requests.submit(Command::Flush, now);
    let first = requests.next_to_send(now).unwrap().0;
    let waiting = [(); 2].map(|()| requests.submit(Command::Flush, now));
    assert!(requests.next_to_send(now).is_none());
    requests.answer(first, 0, None).unwrap();
    assert!(requests.may_send());
    let second = requests.next_to_send(now).unwrap().0;
    let late = requests.submit(Command::Flush, now);
    assert!(requests.answer(second, 5, None).is_err());
    let mut poll = |key| requests.poll(key, std::task::Waker::noop());
    assert!(waiting.into_iter().all(|key| matches!(poll(key), std::task::Poll::Ready(Err(_)))));
    assert!(poll(late).is_pending());
}
