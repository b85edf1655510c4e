//! The NBD client against nbdkit.

use std::fs;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use futures_util::future::join;
use larder_io::testing::{exercise, random_bytes, read_all};
use larder_io::{Buf, Erase, Error, block_on, sleep};
use larder_origin::{Address, ErrorKind, OriginError};
use tempfile::{TempDir, tempdir};

use crate::suite;
use crate::support::*;

const SIZE: u64 = 4 * MIB;
/// Keeps writes in a temporary file until a flush, and so loses them when killed.
const FORGETFUL: [&[&str]; 2] = [&["--filter=cache"], &["cache=writeback"]];

struct Nbdkit {
    dir: TempDir,
    arguments: Vec<String>,
    child: Option<Child>,
}

impl Nbdkit {
    fn serve([options, parameters]: [&[&str]; 2]) -> Self {
        let arguments = [options, &["file", "disk"], parameters].concat().into_iter().map(String::from).collect();
        let mut server = Self { dir: tempdir().unwrap(), arguments, child: None };
        sparse_file(&server.file(), SIZE);
        server.restart();
        server
    }

    fn file(&self) -> PathBuf {
        self.dir.path().join("disk")
    }

    fn address(&self, export: &str) -> Address {
        format!("nbd+unix:///{export}?socket={}/socket", self.dir.path().display()).parse().unwrap()
    }

    fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }

    fn restart(&mut self) {
        self.kill();
        let socket = self.dir.path().join("socket");
        let _ = fs::remove_file(&socket);
        let mut command = Command::new("nbdkit");
        command.current_dir(&self.dir).args(["--exit-with-parent", "--unix"]).arg(&socket).args(&self.arguments);
        self.child = Some(command.stderr(Stdio::null()).spawn().unwrap());
        let listening = (0..3000).any(|_| {
            std::thread::sleep(Duration::from_millis(5));
            UnixStream::connect(&socket).is_ok()
        });
        assert!(listening, "nbdkit did not start: {:?}", self.arguments);
    }
}

impl Drop for Nbdkit {
    fn drop(&mut self) {
        self.kill();
    }
}

#[test]
#[ignore = "needs nbdkit"]
fn servers_with_any_abilities_and_block_sizes_pass_the_suite() {
    let strict = ["blocksize-minimum=16K", "blocksize-preferred=16K", "blocksize-maximum=64K"];
    let strict = [&strict[..], &["blocksize-error-policy=error"]].concat();
    let servers: [[&[&str]; 2]; 4] =
        [[&[], &[]], FORGETFUL, [&["--filter=nozero"], &[]], [&["--filter=blocksize-policy"], &strict]];
    for arguments in servers {
        suite::check(&Nbdkit::serve(arguments).address(""), vec![0; SIZE as usize]);
    }
}

#[test]
#[ignore = "needs nbdkit"]
fn writes_that_a_restarted_server_lost_are_put_back_before_any_read_or_flush() {
    let mut server = Nbdkit::serve(FORGETFUL);
    block_on(async {
        let origin = open(&server.address("")).await;
        let mut expected = random_bytes(1, SIZE as usize);
        write(&origin, 0, &expected).await;
        origin.flush().await.unwrap();
        for (offset, len, byte) in [(0, 64 * KIB, 1), (4 * KIB, 512, 2), (60 * KIB, 8 * KIB, 3), (KIB, 2 * KIB, 0)] {
            match byte {
                0 => origin.erase(offset, len, Erase::Zero).await.unwrap(),
                _ => fill(&origin, offset, len, byte).await,
            }
            expected[offset as usize..][..len as usize].fill(byte);
        }
        for _ in 0..2 {
            server.restart();
            assert!(read_all(&*origin).await == expected);
        }
        server.restart();
        origin.flush().await.unwrap();
        server.kill();
        assert!(fs::read(server.file()).unwrap() == expected);
    });
}

#[test]
#[ignore = "needs nbdkit"]
fn killing_the_server_under_load_fails_no_request_and_loses_no_byte() {
    let mut server = Nbdkit::serve(FORGETFUL);
    block_on(async {
        let origin = open(&server.address("")).await;
        let mut expected = vec![0; SIZE as usize];
        for seed in 0..5 {
            let restart = async {
                sleep(Duration::from_millis(seed * 7)).await;
                server.restart();
            };
            expected = join(exercise(origin.clone(), expected, seed, 1200), restart).await.0;
        }
        origin.close().await.unwrap();
        server.kill();
        assert!(fs::read(server.file()).unwrap() == expected);
    });
}

#[test]
#[ignore = "needs nbdkit"]
fn unflushed_writes_are_bounded_by_flushing_in_the_background() {
    let mut server = Nbdkit::serve(FORGETFUL);
    block_on(async {
        let origin = open(&server.address("")).await;
        fill(&origin, 0, MIB, 9).await;
        for _ in 0..10 {
            fill(&origin, MIB, MIB, 1).await;
        }
        server.kill();
        assert!(fs::read(server.file()).unwrap()[..MIB as usize] == [9; MIB as usize]);
    });
}

#[test]
#[ignore = "needs nbdkit"]
fn growth_finds_the_size_that_the_server_has_now() {
    let server = Nbdkit::serve([&[], &[]]);
    block_on(async {
        let origin = open(&server.address("")).await;
        assert!(matches!(origin.grow(2 * SIZE).await, Err(OriginError::CannotGrow { size: SIZE, .. })));
        sparse_file(&server.file(), 2 * SIZE);
        origin.grow(2 * SIZE).await.unwrap();
        fill(&origin, SIZE, MIB, 1).await;
        assert!(holds(&origin, SIZE, MIB, 1).await);
    });
}

#[test]
#[ignore = "needs nbdkit"]
fn the_servers_refusals_come_through() {
    let named = ["exportname=a b", "exportname-strict=true"];
    let server = Nbdkit::serve([&["--readonly", "--filter=exportname"], &named]);
    let full = Nbdkit::serve([&["--filter=error"], &["error=ENOSPC", "error-pwrite-rate=1"]]);
    block_on(async {
        assert_eq!(refusal(&server.address("other"), None).await.kind(), ErrorKind::NotFound);
        let origin = open(&server.address("a%20b")).await;
        assert_eq!(origin.write(0, Buf::zeroed(512)).await, Err(Error::ReadOnly));

        let origin = open(&full.address("")).await;
        assert_eq!(origin.write(0, Buf::zeroed(512)).await, Err(Error::NoSpace));
        assert!(holds(&origin, 0, 512, 0).await);
    });
}
