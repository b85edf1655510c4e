//! The NBD server with careless, slow and real clients.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::rc::Rc;

use larder_export::{ExportError, Kind};
use larder_io::testing::{self, random_bytes};
use larder_io::{Error, block_on, unblock};

use crate::support::client::{Client, FLUSH, FUA, READ, TRIM, WRITE, WRITE_ZEROES, option, request, socket_of};
use crate::support::disk::Ram;
use crate::support::{MIB, Site, connect, run, until};

const EINVAL: u32 = 22;
const ENOSPC: u32 = 28;

/// Serves `disk` while `clients` blocks on another thread.
fn with_server<T: Send + 'static>(disk: &Rc<Ram>, clients: impl FnOnce(&str) -> T + Send + 'static) -> T {
    let site = Site::without_keeper(Kind::Nbd);
    block_on(async {
        let export = site.start(disk.clone()).await;
        let uri = export.address();
        let result = unblock(move || clients(&uri)).await;
        export.stop().await.unwrap();
        result
    })
}

#[test]
fn malformed_input_ends_that_connection_alone() {
    let disk = Ram::new(vec![1; MIB]);
    with_server(&disk, |uri| {
        let mut bystander = Client::connect(uri);
        let too_long = [&option(7, b"")[..12], &[0xff; 4]].concat();
        for handshake in
            [vec![0xff; 4], [&[0, 0, 0, 3], &[0; 16][..]].concat(), [&[0, 0, 0, 3], &too_long[..]].concat()]
        {
            let mut client = Client::greeted(uri);
            client.send(&handshake);
            assert_eq!(client.until_hangup(), b"");
        }
        for bytes in [vec![0; 28], request(WRITE, 0, 1, 0, u32::MAX)] {
            let mut client = Client::connect(uri);
            client.send(&bytes);
            assert_eq!(client.until_hangup(), b"");
        }
        Client::connect(uri).send(&[request(WRITE, 0, 1, 0, 4096), vec![2; 4095]].concat());
        assert_eq!(bystander.call(READ, 0, 0, 4096, &[]), Ok(vec![1; 4096]));
    });
    assert_eq!(disk.inner.counts().writes, 0);
}

#[test]
fn damaged_requests_never_stop_the_server() {
    with_server(&Ram::new(vec![0; MIB]), |uri| {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let requests = (0..8).map(|_| request(rng.u16(..8), 0, 0, rng.u64(..MIB as u64), rng.u32(..64)));
            let mut bytes = [vec![0, 0, 0, 3], option(7, &[0; 6]), requests.flatten().collect()].concat();
            for _ in 0..4 {
                let index = rng.usize(..bytes.len());
                bytes[index] = rng.u8(..);
            }
            let mut client = Client::greeted(uri);
            _ = client.stream.write_all(&bytes);
            _ = client.stream.shutdown(std::net::Shutdown::Write);
            client.until_hangup();
        }
        assert!(Client::connect(uri).call(READ, 0, 0, 512, &[]).is_ok());
    });
}

#[test]
fn a_bad_option_is_refused_and_negotiation_goes_on() {
    with_server(&Ram::new(vec![0; MIB]), |uri| {
        let mut client = Client::greeted(uri);
        client.send(&[0, 0, 0, 3]);
        let (unsupported, invalid) = (0x8000_0001, 0x8000_0003);
        let cases: [(u32, &[u8], &[u32]); 7] = [
            (99, b"data", &[unsupported]),
            (3, b"x", &[invalid]),
            (7, &[0xff; 6], &[invalid]),
            (6, &[0, 0, 0, 0, 0, 1], &[invalid]),
            (3, b"", &[2, 1]),
            (6, &[0, 0, 0, 1, b'a', 0, 1, 0, 3], &[3, 3, 1]),
            (2, b"", &[1]),
        ];
        for (number, data, replies) in cases {
            client.send(&option(number, data));
            replies.iter().for_each(|reply| assert_eq!(client.option_reply(), *reply, "option {number}"));
        }
        assert_eq!(client.until_hangup(), b"");
    });
}

#[test]
fn an_impossible_request_fails_and_the_connection_goes_on() {
    let disk = Ram::new(vec![1; 33 * MIB]);
    with_server(&disk, |uri| {
        let mut client = Client::connect(uri);
        let end = client.size;
        assert_eq!(client.call(READ, 0, end, 1, &[]), Err(EINVAL));
        assert_eq!(client.call(READ, 0, u64::MAX, 512, &[]), Err(EINVAL));
        assert_eq!(client.call(READ, 0, 0, 32 * MIB + 512, &[]), Err(EINVAL));
        assert_eq!(client.call(READ, 0x100, 0, 512, &[]), Err(EINVAL));
        assert_eq!(client.call(WRITE, 0, end - 512, MIB, &[2; MIB]), Err(ENOSPC));
        assert_eq!(client.call(WRITE_ZEROES, 0, end, 512, &[]), Err(ENOSPC));
        assert_eq!(client.call(TRIM, 0, end, 512, &[]), Err(EINVAL));
        assert_eq!(client.call(99, 0, 0, 0, &[]), Err(EINVAL));
        for command in [READ, WRITE, TRIM, WRITE_ZEROES] {
            assert_eq!(client.call(command, 0, 100, 0, &[]), Ok(vec![]));
        }
        assert_eq!(client.call(READ, 0, end - 1, 1, &[]), Ok(vec![1]));
    });
    assert_eq!((disk.inner.counts().writes, disk.inner.counts().erases), (0, 0));
}

#[test]
fn requests_of_any_alignment_and_length_match_a_byte_vector() {
    let mut model = random_bytes(3, 33 * MIB);
    let disk = Ram::new(model.clone());
    disk.hits_below.set(u64::MAX);
    let model = with_server(&disk, move |uri| {
        let (mut client, mut rng) = (Client::connect(uri), fastrand::Rng::with_seed(3));
        let short = (0..200).map(|index| fastrand::Rng::with_seed(index).usize(1..3000));
        for len in short.chain([MIB - 1, MIB, MIB + 1, 32 * MIB]) {
            let (offset, data) = (rng.usize(..20_000), random_bytes(len as u64, len));
            client.call(WRITE, 0, offset as u64, len, &data).unwrap();
            model[offset..][..len].copy_from_slice(&data);
            let (offset, zeroes) = (rng.usize(..20_000), rng.usize(..1500));
            client.call(WRITE_ZEROES, 0, offset as u64, zeroes, &[]).unwrap();
            model[offset..][..zeroes].fill(0);
            client.call(TRIM, 0, 512 * rng.u64(..40) + 1, 1022, &[]).unwrap();
            let offset = rng.usize(..20_000);
            assert!(client.call(READ, 0, offset as u64, len, &[]).unwrap() == model[offset..][..len]);
        }
        model
    });
    assert!(disk.inner.contents() == model);
}

#[test]
fn concurrent_writes_to_parts_of_one_sector_all_land() {
    let disk = Ram::new(vec![0; MIB]);
    disk.inner.intercept_reply(|_| {
        larder_io::Op::new(async {
            larder_io::yield_now().await;
            Ok(())
        })
    });
    with_server(&disk, |uri| {
        let mut client = Client::connect(uri);
        client.send(
            &(0..64).flat_map(|index| [request(WRITE, 0, 0, index * 8, 8), vec![5; 8]].concat()).collect::<Vec<_>>(),
        );
        (0..64).for_each(|_| assert_eq!(client.reply(), (0, 0)));
    });
    assert_eq!(disk.inner.contents()[..512], [5; 512]);
}

#[test]
fn pipelined_replies_of_every_size_do_not_mix() {
    let contents = random_bytes(4, 16 * MIB);
    let disk = Ram::new(contents.clone());
    disk.hits_below.set(4 * MIB as u64);
    with_server(&disk, move |uri| {
        let (mut client, mut rng) = (Client::connect(uri), fastrand::Rng::with_seed(4));
        let lengths = [512, 4096, 4096, 40 << 10, 300 << 10, MIB, 5 * MIB];
        let reads: Vec<_> = (0..200).map(|_| (rng.usize(..2048) * 4096, lengths[rng.usize(..7)])).collect();
        let requests =
            reads.iter().zip(0..).map(|((offset, len), cookie)| request(READ, 0, cookie, *offset as u64, *len as u32));
        client.send(&requests.flatten().collect::<Vec<_>>());
        let mut unanswered: Vec<_> = reads.into_iter().map(Some).collect();
        for _ in 0..unanswered.len() {
            let (error, cookie) = client.reply();
            let (offset, len) = unanswered[cookie as usize].take().unwrap();
            assert!(error == 0 && client.bytes(len) == contents[offset..][..len]);
        }
    });
}

#[test]
fn a_long_request_that_fails_anywhere_never_passes_for_whole() {
    let disk = Ram::new(vec![1; 8 * MIB]);
    disk.inner.intercept(|request| {
        larder_io::Op::new(async move { if request.offset == 2 * MIB as u64 { Err(Error::Damaged) } else { Ok(()) } })
    });
    with_server(&disk, |uri| {
        let mut client = Client::connect(uri);
        assert_eq!(client.call(WRITE, 0, 0, 8 * MIB, &vec![1; 8 * MIB]), Err(5));
        assert_eq!(client.call(READ, 0, 2 * MIB as u64, 4 * MIB, &[]), Err(5));
        client.send(&request(READ, 0, 1, 0, 4 * MIB as u32));
        assert!(client.until_hangup().len() <= 16 + 2 * MIB);
    });
}

#[test]
fn a_forced_write_is_answered_only_after_a_flush() {
    let disk = Ram::new(vec![0; MIB]);
    disk.inner.intercept(|request| {
        larder_io::Op::new(
            async move { if request.kind == testing::Kind::Flush { Err(Error::NoSpace) } else { Ok(()) } },
        )
    });
    with_server(&disk, |uri| {
        let mut client = Client::connect(uri);
        assert_eq!(client.call(WRITE, 0, 0, 512, &[1; 512]), Ok(vec![]));
        assert_eq!(client.call(WRITE, FUA, 0, 512, &[1; 512]), Err(ENOSPC));
        for (command, flags) in [(TRIM, FUA), (WRITE_ZEROES, FUA), (FLUSH, 0)] {
            assert_eq!(client.call(command, flags, 0, 0, &[]), Err(ENOSPC));
        }
    });
}

#[test]
fn clients_that_stop_reading_hold_little_and_delay_nobody() {
    let site = Site::without_keeper(Kind::Nbd);
    block_on(async {
        let disk = Ram::new(vec![1; 32 * MIB]);
        let export = site.start(disk.clone()).await;
        let uri = export.address();
        let stalled = unblock(move || {
            [MIB, MIB, 32 * MIB, 32 * MIB].map(|len| {
                let mut client = Client::connect(&uri);
                client.send(&request(READ, 0, 0, 0, len as u32).repeat(100));
                client
            })
        })
        .await;
        until("the windows to fill", || disk.inner.counts().reads >= 16).await;
        let other = connect(&export.address()).await;
        for _ in 0..20 {
            other.read(0, MIB).await.unwrap();
        }
        // Each has its window, and what its socket took.
        assert!(disk.inner.counts().reads <= 20 + 4 * (4 + 3));
        export.stop().await.unwrap();
        unblock(|| stalled.map(Client::until_hangup)).await;
    });
}

#[test]
fn the_socket_is_private_and_has_one_server() {
    let site = Site::without_keeper(Kind::Nbd);
    block_on(async {
        let export = site.start(Ram::new(vec![0; MIB])).await;
        assert_eq!(fs::metadata(socket_of(&export.address())).unwrap().permissions().mode() & 0o777, 0o600);
        let second = larder_export::start(&site.spec, Ram::new(vec![0; MIB]), None).await;
        assert!(matches!(second, Err(ExportError::SocketInUse(_))));
    });
}

#[test]
fn a_long_state_directory_gets_a_short_socket_in_a_private_folder() {
    let mut site = Site::without_keeper(Kind::Nbd);
    site.spec.dir.push("long".repeat(30));
    block_on(async {
        let export = site.start(Ram::new(vec![0; MIB])).await;
        assert_eq!(connect(&export.address()).await.size(), MIB as u64);
        let folder = std::path::Path::new(socket_of(&export.address())).parent().unwrap().to_owned();
        export.stop().await.unwrap();
        assert!(!folder.exists());

        fs::create_dir(&folder).unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).unwrap();
        let again = larder_export::start(&site.spec, Ram::new(vec![0; MIB]), None).await;
        fs::remove_dir(&folder).unwrap();
        assert!(matches!(again, Err(ExportError::NotPrivate(_))));
    });
}

#[test]
#[ignore = "needs qemu-io, nbdcopy and nbdinfo"]
fn real_clients_work_at_an_awkward_path() {
    let mut site = Site::without_keeper(Kind::Nbd);
    site.spec.dir.push("a b&c=%41#?é");
    block_on(async {
        let disk = Ram::new(vec![1; 40 * MIB]);
        disk.hits_below.set(20 * MIB as u64);
        let export = site.start(disk.clone()).await;
        let uri = export.address();
        let info = run("nbdinfo", &[&uri]).await;
        for line in ["can_flush: true", "can_fua: true", "can_multi_conn: true", "can_trim: true", "minimum: 512"] {
            assert!(info.contains(line), "{info}");
        }
        assert!(run("nbdinfo", &["--list", &uri]).await.contains("export=\"\""));

        let mut contents = random_bytes(5, 40 * MIB);
        contents[MIB..9 * MIB].fill(0);
        let file = site.root.path().join("image").display().to_string();
        fs::write(&file, &contents).unwrap();
        run("nbdcopy", &["--flush", &file, &uri]).await;
        assert!(disk.inner.contents() == contents);

        let script = ["write -P 7 1000 32M", "read -P 7 1000 32M", "write -z -u 4k 1M", "read -P 0 4k 1M", "flush"];
        run("qemu-io", &[&["-f", "raw", &uri], &script.map(|line| ["-c", line]).concat()[..]].concat()).await;
        run("nbdcopy", &[&uri, &file]).await;
        assert!(fs::read(&file).unwrap() == disk.inner.contents());
    });
}

#[test]
fn a_flood_of_hits_leaves_turns_for_other_volumes() {
    let site = Site::without_keeper(Kind::Nbd);
    block_on(async {
        let disk = Ram::new(vec![0; MIB]);
        disk.hits_below.set(u64::MAX);
        let export = site.start(disk.clone()).await;
        let uri = export.address();
        let mut client = unblock(move || Client::connect(&uri)).await;
        client.send(&request(READ, 0, 0, 0, 512).repeat(500));
        assert!(disk.longest_run_of_hits(500).await <= 64);
    });
}
