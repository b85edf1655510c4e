//! The thread of one volume: waits for its mount, and paces the work on it.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use larder_control::{Client, FileExtent, FileMapState, FileQuery};

use crate::fanotify::Watch;
use crate::mapper::Mapper;
use crate::matcher::Matchers;
use crate::mounts::{MountError, Mounts};
use crate::sender::Sender;
use crate::view::View;

/// How often a volume with nothing to do looks for a change of mounts.
const TICK: Duration = Duration::from_millis(250);
const MIN_REST: Duration = Duration::from_millis(100);
const MAX_REST: Duration = Duration::from_millis(500);
const REST_FACTOR: u32 = 3;
/// The kernel merges the events that wait, so reading them less often is cheaper. But a process may soon be gone.
const EVENT_PAUSE: Duration = Duration::from_millis(20);
const EVENT_PAUSE_FOR_PROCESSES: Duration = Duration::from_millis(2);
/// A long map takes a while to compare, so it is sent less often.
const SEND_PAUSE_FACTOR: u32 = 10;
const MAX_SEND_PAUSE: Duration = Duration::from_millis(500);

struct Volume<'a> {
    query: &'a FileQuery,
    matchers: &'a Matchers,
    sender: Sender<'a>,
    stop: &'a AtomicBool,
}

pub(crate) fn run(client: &Client, query: &FileQuery, host_root: &Path, stop: &AtomicBool) {
    let matchers = Matchers::new(&query.matchers, host_root);
    let mut volume = Volume { query, matchers: &matchers, sender: Sender::new(client, query), stop };
    let mut mounts = None;
    while !volume.is_stopped() {
        let problem = match volume.follow_mount(&mut mounts) {
            Ok(()) => continue,
            Err(MountError::NotMounted) => None,
            Err(error) => {
                mounts = None;
                Some(error.to_string())
            }
        };
        let pause = if problem.is_some() { 4 * TICK } else { TICK };
        volume.send(Some(Vec::new()), FileMapState { problem, ..FileMapState::default() });
        sleep(pause);
    }
}

impl Volume<'_> {
    fn is_stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Returns `Ok` only when told to stop.
    fn follow_mount(&mut self, mounts: &mut Option<Mounts>) -> Result<(), MountError> {
        let mounts = match mounts {
            Some(mounts) => mounts,
            None => mounts.insert(Mounts::of(Path::new(&self.query.device))?),
        };
        mounts.refresh()?;
        let watch = Watch::new(&View::open(mounts)?, self.matchers.wants_processes())
            .map_err(MountError::of("watch the volume with fanotify"))?;
        let mut mapper = Mapper::new(watch, mounts.device, self.matchers);
        let mut next_send = Instant::now();
        while !self.is_stopped() {
            if mounts.refresh()? && (mounts.whole().next().is_none() || !mapper.watch.is_alive()) {
                return Err(MountError::NotMounted);
            }
            let began = Instant::now();
            let has_work = mapper.has_work();
            if has_work {
                mapper.work(&View::open(mounts)?);
                mapper.listen();
            }
            let worked = Instant::now();
            if next_send <= worked {
                self.send(mapper.take_map(), mapper.state());
                next_send = Instant::now() + (worked.elapsed() * SEND_PAUSE_FACTOR).min(MAX_SEND_PAUSE);
            }
            self.rest(
                &mut mapper,
                if has_work { (began.elapsed() * REST_FACTOR).clamp(MIN_REST, MAX_REST) } else { TICK },
            );
        }
        Ok(())
    }

    fn rest(&self, mapper: &mut Mapper<'_>, length: Duration) {
        let pause = if self.matchers.wants_processes() { EVENT_PAUSE_FOR_PROCESSES } else { EVENT_PAUSE };
        let end = Instant::now() + length;
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            if mapper.watch.wait(left) {
                mapper.listen();
                sleep(pause);
            }
        }
        mapper.listen();
    }

    fn send(&mut self, map: Option<Vec<FileExtent>>, state: FileMapState) {
        if let Err(error) = self.sender.send(map, state) {
            tracing::debug!(volume = %self.query.name, %error, "the engine did not take the map of files");
            sleep(TICK);
        }
    }
}
