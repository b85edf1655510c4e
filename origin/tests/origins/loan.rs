//! Devices that are lent.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;
use std::path::Path;

use larder_io::block_on;
use larder_origin::loan::{Answer, Ask, Loan};
use larder_origin::{Address, OriginError};
use tempfile::tempdir;

use crate::support::*;

/// A lender that gives these answers in turn, and is then gone.
fn lender(dir: &Path, answers: Vec<Answer>) -> Address {
    let listener = UnixListener::bind(dir.join("lender")).unwrap();
    std::thread::spawn(move || {
        for (answer, stream) in answers.into_iter().zip(listener.incoming()) {
            let (mut stream, mut line) = (stream.unwrap(), String::new());
            BufReader::new(&stream).read_line(&mut line).unwrap();
            assert_eq!(serde_json::from_str::<Ask>(&line).unwrap().key, "db-1");
            writeln!(stream, "{}", serde_json::to_string(&answer).unwrap()).unwrap();
        }
    });
    format!("lent:{}/lender/db-1", dir.display()).parse().unwrap()
}

#[test]
fn nothing_is_opened_without_the_lenders_word() {
    let dir = tempdir().unwrap();
    let address = lender(dir.path(), vec![Answer::Later("not attached yet".into()), Answer::Over]);
    block_on(async {
        assert!(refusal(&address, Some("1")).await.to_string().contains("not attached yet"));
        assert!(matches!(refusal(&address, Some("1")).await, OriginError::TakenOver { .. }));
        assert!(matches!(refusal(&address, Some("1")).await, OriginError::File { .. }));
    });
}

#[test]
#[ignore = "needs root and loop devices"]
fn a_lent_disk_is_known_under_any_name_and_its_stamp_shows_a_turn_elsewhere() {
    let dir = tempdir().unwrap();
    let file = dir.path().join("disk");
    sparse_file(&file, MIB);
    let devices = [(); 2].map(|()| LoopDevice::over(&file, &[]));
    let lent = |path: usize, number: usize, turn| {
        let (path, number) = (devices[path].0.clone(), devices[number].0.metadata().unwrap().rdev());
        Answer::Lent(Loan { path, number, identity: "db".into(), turn })
    };
    let answers = vec![lent(0, 0, 1), lent(1, 1, 1), lent(1, 1, 2), lent(0, 0, 4), lent(0, 0, 4), lent(0, 1, 4)];
    let address = lender(dir.path(), answers);
    block_on(async {
        let first = open(&address).await;
        let (lease, stamp) = (first.lease(), first.close().await.unwrap());
        for (resume, untouched) in [(lease.as_deref(), true), (None, true), (None, false)] {
            let again = larder_origin::open(&address, resume).await.unwrap();
            assert_eq!((again.identity(), again.found_stamp() == stamp), (first.identity(), untouched));
            again.close().await.unwrap();
        }
        assert!(matches!(refusal(&address, lease.as_deref()).await, OriginError::TakenOver { .. }));
        assert!(matches!(refusal(&address, None).await, OriginError::NotLent(_)));
    });
}
