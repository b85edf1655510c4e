//! A stand-in for an engine's control socket, which keeps the map that `follow` sends it.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use larder_control::{Client, Envelope, FailureKind, FileExtent, FileMapState, FileQuery, FileUpdate, Reply, Request};
use larder_files::{Options, follow};
use serde_json::{Value, json};

use crate::disk::Disk;

#[derive(Default)]
pub struct Record {
    pub queries: Vec<FileQuery>,
    pub map: BTreeMap<u64, FileExtent>,
    pub state: FileMapState,
    /// The extents of all updates so far.
    pub extents_sent: usize,
    pub refuses_next: bool,
}

pub struct Engine<'a> {
    disk: &'a Disk,
    record: Arc<Mutex<Record>>,
    stop: Arc<AtomicBool>,
    pub follower: JoinHandle<()>,
}

impl<'a> Engine<'a> {
    pub fn start(disk: &'a Disk, matchers: Value) -> Self {
        let query = json!({"name": "volume", "device": disk.device, "edition": 1, "matchers": matchers});
        let queries = vec![serde_json::from_value(query).unwrap()];
        let record = Arc::new(Mutex::new(Record { queries, ..Record::default() }));
        let listener = UnixListener::bind(disk.scratch.path().join(larder_control::SOCKET)).unwrap();
        let shared = record.clone();
        thread::spawn(move || listener.incoming().for_each(|stream| answer(&stream.unwrap(), &shared)));
        let (client, stop) = (Client::new(disk.scratch.path()), Arc::new(AtomicBool::new(false)));
        let (options, stopped) = (Options { host_root: "/".into(), until_idle: true }, stop.clone());
        Self { disk, record, stop, follower: thread::spawn(move || follow(client, options, &stopped)) }
    }

    pub fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }

    /// Waits until the device holds just these blocks where the map has each matcher, in any order.
    #[track_caller]
    pub fn expect(&self, blocks: &[&str]) {
        let wanted: Vec<_> = blocks.iter().map(|&blocks| blocks.to_owned()).collect();
        wait_for(wanted, || {
            let mut found = vec![Vec::new(); blocks.len()];
            for extent in self.record().map.values() {
                found[usize::from(extent.matcher)].extend(self.disk.read([extent.start, extent.end]));
            }
            found.iter_mut().for_each(|blocks| blocks.sort());
            found.iter().map(|blocks| String::from_utf8_lossy(blocks).into_owned()).collect()
        });
    }

    #[track_caller]
    pub fn expect_complete(&self, files: u64) {
        wait_for(FileMapState { is_complete: true, files, problem: None }, || self.record().state.clone());
    }
}

impl Drop for Engine<'_> {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        wait_for(true, || self.follower.is_finished() || thread::panicking());
    }
}

fn answer(mut stream: &UnixStream, record: &Mutex<Record>) {
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line).unwrap();
    assert!(line.len() <= larder_control::MAX_REQUEST);
    let mut record = record.lock().unwrap();
    let reply = match serde_json::from_str::<Envelope>(&line).unwrap().request {
        Request::FileQueries => Reply::Ok(json!(record.queries)),
        Request::MapFiles { update, .. } => record.apply(update),
        other => panic!("{other:?}"),
    };
    writeln!(stream, "{}", json!(reply)).unwrap();
}

impl Record {
    fn apply(&mut self, update: FileUpdate) -> Reply<Value> {
        if std::mem::take(&mut self.refuses_next) || self.queries.iter().all(|query| query.edition != update.edition) {
            return Reply::Error(FailureKind::Conflict.because("not now"));
        }
        assert!(update.clear.len() + update.set.len() <= FileUpdate::MAX_CHANGES);
        if update.reset {
            self.map.clear();
        }
        for [start, end] in update.clear {
            assert_eq!(self.map.remove(&start).map(|extent| extent.end), Some(end));
        }
        self.extents_sent += update.set.len();
        self.map.extend(update.set.into_iter().map(|extent| (extent.start, extent)));
        self.state = update.state;
        Reply::Ok(Value::Null)
    }
}

#[track_caller]
pub fn wait_for<T: PartialEq + Debug>(wanted: T, mut look: impl FnMut() -> T) {
    // Shorter than the time between two walks of a volume, which would hide a lost event.
    let deadline = Instant::now() + Duration::from_secs(40);
    while look() != wanted {
        if Instant::now() > deadline {
            assert_eq!(look(), wanted);
        }
        thread::sleep(Duration::from_millis(20));
    }
}
