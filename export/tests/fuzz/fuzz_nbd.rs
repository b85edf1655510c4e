//! A client whose options and requests are mutated, and that keeps a copy of what it is told has been done.

use std::io::{ErrorKind, Read, Write};

use larder_export::Kind;
use larder_io::testing::{Endian, Mutator, fuzz, random_bytes};
use larder_io::{block_on, unblock};

use crate::support::client::{Client, FLUSH, READ, TRIM, WRITE, WRITE_ZEROES, option, request};
use crate::support::disk::Ram;
use crate::support::{MIB, Site};

/// Enough for a request that has to be split.
const SIZE: usize = MIB + (64 << 10);
const DISCONNECT: u16 = 2;
const EXPORT_NAME: u64 = 1;
const GO: u64 = 7;
const ACK: u64 = 1;

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Every step returns `None` once either side has hung up.
struct Session {
    client: Client,
    mutator: Mutator,
    model: Vec<u8>,
    refusals: usize,
}

impl Session {
    fn send(&mut self, bytes: &[u8]) -> Option<()> {
        let (start, rest) = bytes.split_at(self.mutator.usize(..=bytes.len()));
        [start, rest].iter().try_for_each(|part| self.client.stream.write_all(part)).ok()
    }

    fn take(&mut self, len: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; len];
        match self.client.stream.read_exact(&mut bytes) {
            Err(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => None,
            outcome => outcome.map(|()| Some(bytes)).expect("the server answers"),
        }
    }

    fn negotiate(&mut self) -> Option<()> {
        let mut flags = [0, 0, 0, 3];
        if self.mutator.one_in(10) {
            self.mutator.fields(&mut flags, &[4], Endian::Big);
        }
        self.send(&flags)?;
        for _ in 0..200 {
            let kind = self.mutator.pick(&[1, 3, 6, 6, 7, 7, 8]);
            let mut message = option(kind, if kind == 3 { b"" } else { b"\0\0\0\x02ab\0\x01\0\x03" });
            if self.mutator.one_in(8) {
                self.mutator.fields(&mut message, &[8, 4, 4], Endian::Big);
            } else if kind != 3 && self.mutator.bool() {
                self.mutator.fields(&mut message[16..], &[4, 2, 2, 2], Endian::Big);
            }
            let kind = number(&message[8..12]);
            message.resize(16 + number(&message[12..16]).min(64 << 10) as usize, 0);
            self.send(&message)?;
            if kind == EXPORT_NAME {
                assert_eq!(number(&self.take(if flags[3] & 2 == 0 { 134 } else { 10 })?[..8]), SIZE as u64);
                return Some(());
            }
            let answer = loop {
                let reply = self.take(20)?;
                assert_eq!((number(&reply[..8]), number(&reply[8..12])), (0x0003_e889_0455_65a9, kind));
                self.take(number(&reply[16..]) as usize)?;
                if let answer @ (ACK | 0x8000_0000..) = number(&reply[12..16]) {
                    break answer;
                }
            };
            if (kind, answer) == (GO, ACK) {
                return Some(());
            }
        }
        panic!("no option led on to requests");
    }

    fn call(&mut self) -> Option<()> {
        let longest = if self.mutator.one_in(20) { SIZE } else { self.mutator.pick(&[600, 9000, 70_000]) };
        let unit = self.mutator.pick(&[1, 512]);
        let len = self.mutator.usize(longest / 16 * 15..=longest) / unit * unit;
        let offset = self.mutator.usize(..=SIZE - len) / unit * unit;
        let command = self.mutator.pick(&[READ, READ, WRITE, WRITE, FLUSH, TRIM, WRITE_ZEROES]);
        let good = request(command, self.mutator.u16(..2), 7, offset as u64, len as u32);
        let mut sent = good.clone();
        match self.mutator.u8(..16) {
            0 => self.mutator.fields(&mut sent, &[4, 2, 2, 8], Endian::Big),
            1..3 => self.mutator.fields(&mut sent[4..], &[2, 2], Endian::Big),
            3..10 => self.mutator.fields(&mut sent[16..], &[8, 4], Endian::Big),
            _ => {}
        }
        let (command, offset, len) = (number(&sent[6..8]) as u16, number(&sent[16..24]), number(&sent[24..]) as usize);
        let data = vec![self.mutator.u8(1..); if command == WRITE { len.min(2 * SIZE) } else { 0 }];
        self.send(&[&sent[..], &data].concat())?;
        if command == WRITE && data.len() < len {
            return None;
        }
        let may_be_answered = sent[..4] == good[..4] && command != DISCONNECT;
        let reply = self.take(16);
        assert_eq!(reply.is_some(), may_be_answered, "{sent:x?}");
        let reply = reply?;
        assert_eq!((number(&reply[..4]), &reply[8..]), (0x6744_6698, &sent[8..16]));
        if number(&reply[4..8]) != 0 {
            assert!(sent != good, "a good request was refused: {sent:x?}");
            self.refusals += 1;
        } else if command != FLUSH {
            assert!(u128::from(offset) + len as u128 <= SIZE as u128, "{sent:x?} reaches past the end");
            let (start, end) = (offset as usize, offset as usize + len);
            match command {
                READ => assert!(self.take(len).unwrap() == self.model[start..end], "{sent:x?} read other bytes"),
                WRITE => self.model[start..end].copy_from_slice(&data),
                WRITE_ZEROES => self.model[start..end].fill(0),
                TRIM => self.model.get_mut(start.next_multiple_of(512)..end / 512 * 512).unwrap_or_default().fill(0),
                _ => panic!("{sent:x?} passed for a command"),
            }
        }
        Some(())
    }

    fn run(&mut self) -> &'static str {
        match self.negotiate().map(|()| (0..12).try_for_each(|_| self.call())) {
            None => "ended in the handshake",
            Some(None) => "ended in a request",
            Some(Some(())) if self.refusals > 0 => "went on after a refusal",
            Some(Some(())) => "served",
        }
    }
}

#[test]
fn the_disk_changes_just_as_the_replies_say() {
    let (site, contents) = (Site::without_keeper(Kind::Nbd), random_bytes(1, SIZE));
    fuzz(300, &["ended in the handshake", "ended in a request", "went on after a refusal"], |mutator| {
        let (disk, model) = (Ram::new(contents.clone()), contents.clone());
        disk.hits_below.set(mutator.u64(..2 * SIZE as u64));
        let mutator = Mutator::new(mutator.u64(..));
        block_on(async {
            let export = site.start(disk.clone()).await;
            let uri = export.address();
            let (ending, model) = unblock(move || {
                let mut session = Session { client: Client::greeted(&uri), mutator, model, refusals: 0 };
                (session.run(), session.model)
            })
            .await;
            export.stop().await.unwrap();
            assert!(disk.inner.contents() == model, "the disk differs from what the replies said");
            ending
        })
    });
}
