//! A server whose handshake and replies are mutated.

use std::collections::HashMap;
use std::io;
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use larder_io::testing::{Endian, Mutator, fuzz};

use super::*;

/// The greeting, and the replies with the export, with its block sizes and with the acknowledgement.
const WELCOME: [usize; 22] = [8, 8, 2, 8, 4, 4, 4, 2, 8, 2, 8, 4, 4, 4, 2, 4, 4, 4, 8, 4, 4, 4];
const SECTORS: u64 = 256;

fn original(sector: u64) -> u8 {
    sector as u8 % 100
}

/// Does all that it is asked, and only says so badly.
struct Liar {
    mutator: Mutator,
    welcome: Vec<u8>,
    lies_left: u32,
    written: HashMap<u64, u8>,
}

impl Liar {
    fn serve(&mut self, mut client: TcpStream) -> io::Result<()> {
        client.set_nodelay(true)?;
        client.write_all(&self.welcome)?;
        client.read_exact(&mut [0; 28])?;
        loop {
            let mut request = RequestHeader::new_zeroed();
            client.read_exact(request.as_mut_bytes())?;
            let (first, len) = (request.offset.get() / 512, request.len.get() as usize);
            let header = ReplyHeader { magic: REPLY_MAGIC.into(), error: 0.into(), cookie: request.cookie };
            let mut reply = header.as_bytes().to_vec();
            for sector in first..first + len as u64 / 512 {
                let mut data = [self.written.get(&sector).copied().unwrap_or(original(sector)); 512];
                match request.kind.get() {
                    READ => reply.extend(data),
                    WRITE => client.read_exact(&mut data)?,
                    _ => data.fill(0),
                }
                self.written.insert(sector, data[0]);
            }
            let is_last = self.lies_left > 0 && self.mutator.one_in(4) && self.lie(&mut reply);
            let (start, rest) = reply.split_at(self.mutator.usize(..=reply.len()));
            [start, rest].iter().try_for_each(|part| client.write_all(part))?;
            if is_last {
                // Leaving with requests unread is a reset, which the client sees as another thing than an end.
                if self.mutator.bool() {
                    client.shutdown(Shutdown::Write)?;
                    io::copy(&mut client, &mut io::sink())?;
                }
                return Ok(());
            }
        }
    }

    /// Returns whether the reply is cut short.
    fn lie(&mut self, reply: &mut Vec<u8>) -> bool {
        self.lies_left -= 1;
        let cookie = reply[8..16].to_vec();
        match self.mutator.u8(..7) {
            0 | 3 => {
                reply.truncate(self.mutator.usize(..reply.len()));
                return true;
            }
            1 => reply.extend_from_within(..),
            2 => {
                reply.truncate(16);
                reply[4..8].copy_from_slice(&self.mutator.pick(&[1, 5, 28, 95, wire::ESHUTDOWN]).to_be_bytes());
            }
            _ => self.mutator.fields(reply, &[4, 4, 4, 4], Endian::Big),
        }
        // With both of its halves changed, a cookie may be another request's, which no client could tell.
        if reply[8..12] != cookie[..4] {
            reply[12..16].copy_from_slice(&cookie[4..]);
        }
        false
    }
}

/// Returns whether every request succeeded. Those that do must be right.
async fn use_up(mutator: &mut Mutator, origin: &NbdOrigin) -> bool {
    let sectors = (origin.size() / 512).min(SECTORS);
    let (mut expected, changed): (Vec<_>, _) = ((0..sectors).map(original).collect(), mutator.u64(..sectors));
    let mut all_well = true;
    for byte in [200, 0] {
        let reads = [4, SECTORS, SECTORS].map(|longest| {
            let first = mutator.u64(..sectors);
            first..(first + mutator.u64(1..=longest)).min(sectors)
        });
        let outcome = match byte {
            0 => origin.erase(changed * 512, 512, Erase::Zero).await,
            _ => origin.write(changed * 512, Buf::copy_from(&[byte; 512])).await,
        };
        expected[changed as usize] = byte;
        let read = async |wanted: Range<u64>| {
            let data = origin.read(wanted.start * 512, (wanted.end - wanted.start) as usize * 512).await?;
            for (sector, data) in wanted.zip(data.chunks(512)) {
                let is_unknown = sector == changed && outcome.is_err();
                assert!(is_unknown || data == [expected[sector as usize]; 512], "sector {sector} is wrong");
            }
            Ok::<_, Error>(())
        };
        let reads = join_all(reads.into_iter().chain(std::iter::once(changed..changed + 1)).map(read));
        let (reads, flushed) = join(reads, origin.flush()).await;
        all_well &= reads.iter().chain([&outcome, &flushed]).all(Result::is_ok);
    }
    all_well
}

#[test]
fn no_server_makes_a_read_return_other_bytes() {
    // A lie can leave a request unanswered. These only bound the wait, and no check depends on them.
    let patience = Patience { reply: Duration::from_millis(400), request: Duration::from_millis(400), ..CALM };
    fuzz(120, &["refused", "served", "failed in part"], |mutator| {
        let mut welcome = welcome(SIZE, [mutator.pick(&[1, 512, 4096]), mutator.pick(&[10_000, u32::MAX, u32::MAX])]);
        match mutator.u8(..8) {
            0 => mutator.bytes(&mut welcome),
            1..3 => mutator.fields(&mut welcome, &WELCOME, Endian::Big),
            3 => mutator.fields(&mut welcome[40..], &[8, 2], Endian::Big),
            4 => mutator.fields(&mut welcome[72..], &[4, 4, 4], Endian::Big),
            _ => {}
        }
        if handshake_with(welcome.clone()).is_err() {
            return "refused";
        }
        let mut liar = Liar { mutator: Mutator::new(mutator.u64(..)), welcome, lies_left: 2, written: HashMap::new() };
        let over = Arc::new(AtomicBool::new(false));
        let is_over = over.clone();
        let (address, server) = Server::run(move |server| {
            let clients = server.0.incoming().take_while(|_| !is_over.load(Ordering::SeqCst));
            clients.for_each(|client| drop(liar.serve(client.unwrap())));
        });
        let all_well = block_on(async {
            let origin = NbdOrigin::open(&address, patience).await.unwrap();
            use_up(mutator, &origin).await & origin.close().await.is_ok()
        });
        over.store(true, Ordering::SeqCst);
        // This ends the server's wait for a client.
        let _ = handshake::connect(&address, CALM.handshake);
        server.join().unwrap();
        if all_well { "served" } else { "failed in part" }
    });
}
