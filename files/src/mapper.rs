//! Keeps the index of one mounted filesystem current: what to look at, and in which order.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use larder_control::{FileExtent, FileMapState};
use rustix::fs::{Dev, FileType};

use crate::changes::{Change, Recent};
use crate::fanotify::{NAMING, WRITING, Watch};
use crate::index::{Entry, Index, Name};
use crate::matcher::Matchers;
use crate::processes::Uses;
use crate::view::{View, join};
use crate::walk::{Step, Walk};
use crate::{extents, layout};

const MAX_CHANGES: usize = 128 << 10;
const MAX_UNSETTLED: usize = 128 << 10;
const MAX_WALKS: usize = 4096;
const MAX_LINKS: usize = 64;

/// The parts of a slice. Each has time of its own, so that none starves.
const FOR_CHANGES: Duration = Duration::from_millis(20);
const FOR_UNSETTLED: Duration = Duration::from_millis(5);
const FOR_WALKS: Duration = Duration::from_millis(20);

/// So many of the newest unsettled files are looked at in every slice.
const NEWEST_UNSETTLED: usize = 32;
const UNSETTLED_INTERVAL: Duration = Duration::from_secs(1);
const MIN_SCAN_INTERVAL: Duration = Duration::from_secs(60);
/// A scan works for a quarter of its time at most, so this many times its length keeps scans to 1% of all time.
const SCAN_PAUSE_FACTOR: u32 = 25;

/// A file in more pieces than this is mapped again only if its size or block count changed, or after a while.
const FEW_RANGES: usize = 64;
const REMAP_INTERVAL: Duration = Duration::from_secs(5);

struct Scan {
    directory: Vec<u8>,
    began: Instant,
    walk: Walk,
}

pub(crate) struct Mapper<'a> {
    matchers: &'a Matchers,
    pub watch: Watch,
    uses: Uses,
    index: Index,
    changes: Recent<Change>,
    /// Files whose extents may yet change with no event.
    unsettled: Recent<Name>,
    /// How far the round through `unsettled` has come, and when the next may begin.
    unsettled_turn: u64,
    next_round: Instant,
    /// The last goes first. A scan of the whole volume is at the bottom.
    scans: Vec<Scan>,
    next_scan: Instant,
    has_lost_events: bool,
    is_complete: bool,
}

impl<'a> Mapper<'a> {
    pub fn new(watch: Watch, device: Dev, matchers: &'a Matchers) -> Self {
        Self {
            matchers,
            watch,
            uses: if matchers.wants_processes() { Uses::of_open_files(device, matchers) } else { Uses::default() },
            index: Index::default(),
            changes: Recent::new(MAX_CHANGES),
            unsettled: Recent::new(MAX_UNSETTLED),
            unsettled_turn: 0,
            next_round: Instant::now(),
            scans: Vec::new(),
            next_scan: Instant::now(),
            has_lost_events: false,
            is_complete: false,
        }
    }

    /// Takes the kernel's events. It does not touch the volume.
    pub fn listen(&mut self) {
        let wants_processes = self.matchers.wants_processes();
        let mut processes = HashMap::new();
        self.watch.read(|event| {
            self.has_lost_events |= event.mask & libc::FAN_Q_OVERFLOW != 0;
            let is_directory = event.mask & libc::FAN_ONDIR != 0;
            let mut matters = event.mask & if is_directory { NAMING } else { NAMING | WRITING } != 0;
            if let Some(inode) = event.inode.filter(|_| wants_processes && !is_directory) {
                if event.mask & libc::FAN_DELETE_SELF != 0 {
                    self.uses.forget(inode);
                } else if event.mask & (libc::FAN_OPEN | libc::FAN_MODIFY) != 0 {
                    let named =
                        processes.entry(event.pid).or_insert_with(|| self.uses.matchers_of(event.pid, self.matchers));
                    matters |= self.uses.add(inode, named);
                }
            }
            if let Some((directory, name)) = event.entry.filter(|_| matters) {
                let change = Change { directory, name: name.into(), is_directory, inode: event.inode };
                self.has_lost_events |= !self.changes.push(change);
            }
        });
    }

    pub fn has_work(&self) -> bool {
        !(self.changes.is_empty() && self.unsettled.is_empty() && self.scans.is_empty()) || self.wants_scan()
    }

    fn wants_scan(&self) -> bool {
        let is_scanning = self.scans.first().is_some_and(|scan| scan.directory.is_empty());
        !is_scanning && (self.has_lost_events || self.next_scan <= Instant::now())
    }

    /// Does one slice of work.
    pub fn work(&mut self, view: &View) {
        if self.wants_scan() {
            self.has_lost_events = false;
            self.scans.insert(0, Scan { directory: Vec::new(), began: Instant::now(), walk: Walk::new(Vec::new()) });
        }
        self.look_at_changes(view, Instant::now() + FOR_CHANGES);
        self.look_at_unsettled(view, Instant::now() + FOR_UNSETTLED);
        self.scan(view, Instant::now() + FOR_WALKS);
    }

    fn look_at_changes(&mut self, view: &View, deadline: Instant) {
        let mut directories = HashMap::new();
        let older = self.scans.len();
        while Instant::now() < deadline
            && let Some(change) = self.changes.pop_newest()
        {
            // If the directory is gone, there is a change in its parent for that.
            let directory = directories.entry(change.directory).or_insert_with(|| view.path_of(&change.directory));
            let Some(path) = directory.as_ref().map(|directory| join(directory, &change.name)) else { continue };
            if !change.is_directory {
                self.look_at_links(view, &path, change.inode);
            } else if self.scans.len() < MAX_WALKS {
                self.scans.push(Scan { directory: path.clone(), began: Instant::now(), walk: Walk::new(path) });
            } else {
                self.has_lost_events = true;
            }
        }
        self.scans[older..].reverse();
    }

    /// A write through one name changes the file under all of its names.
    fn look_at_links(&mut self, view: &View, path: &[u8], inode: Option<u64>) {
        let names = inode.into_iter().flat_map(|inode| self.index.names_of(inode));
        let others: Vec<_> = names.filter(|name| name[..] != *path).take(MAX_LINKS).cloned().collect();
        self.look(view, path);
        others.iter().for_each(|other| self.look(view, other));
    }

    fn look_at_unsettled(&mut self, view: &View, deadline: Instant) {
        let mut turn = u64::MAX;
        for _ in 0..NEWEST_UNSETTLED {
            let Some((older, path)) = self.unsettled.before(turn).filter(|_| Instant::now() < deadline) else { break };
            self.look(view, &path);
            turn = older;
        }
        if self.unsettled.before(self.unsettled_turn).is_none() && self.next_round <= Instant::now() {
            (self.unsettled_turn, self.next_round) = (turn, Instant::now() + UNSETTLED_INTERVAL);
        }
        let deadline = deadline + FOR_UNSETTLED;
        while let Some((older, path)) = self.unsettled.before(self.unsettled_turn).filter(|_| Instant::now() < deadline)
        {
            self.look(view, &path);
            self.unsettled_turn = older;
        }
    }

    fn scan(&mut self, view: &View, deadline: Instant) {
        while Instant::now() < deadline
            && let Some(scan) = self.scans.last_mut()
        {
            match scan.walk.step(view) {
                Step::File(path) => self.look(view, &path),
                Step::Listed => {}
                Step::Done => {
                    self.index.sweep(&scan.directory, scan.began);
                    if scan.directory.is_empty() {
                        self.is_complete = true;
                        let pause = scan.began.elapsed().saturating_mul(SCAN_PAUSE_FACTOR);
                        self.next_scan = Instant::now() + pause.max(MIN_SCAN_INTERVAL);
                    }
                    self.scans.pop();
                }
            }
        }
    }

    /// Makes the index agree with whatever is at a path now.
    fn look(&mut self, view: &View, path: &[u8]) {
        let candidates = self.matchers.candidates(path);
        if candidates.is_empty() {
            return;
        }
        let path = Name::from(path);
        let is_settled = self.map(view, &path, &candidates).unwrap_or_else(|| {
            self.index.remove(&path);
            true
        });
        if is_settled {
            self.unsettled.remove(&path);
        } else if !self.unsettled.contains(&path) {
            self.has_lost_events |= !self.unsettled.push(path);
        }
    }

    /// Returns whether the file is settled, or `None` if there is none that meets a matcher.
    fn map(&mut self, view: &View, path: &Name, candidates: &[u8]) -> Option<bool> {
        let node = view.find(path).ok().filter(|node| node.kind() == FileType::RegularFile)?;
        let (inode, size, now) = (node.stat.st_ino, node.size(), Instant::now());
        let matcher = self.matchers.first(candidates, size, node.stat.st_uid, |number| self.uses.has(inode, number))?;
        let stamp = (size, node.stat.st_blocks.try_into().unwrap_or(0));
        if let Some(old) = self.index.get_mut(path)
            && (old.inode, old.matcher, old.stamp) == (inode, matcher, stamp)
            && old.ranges.len() > FEW_RANGES
            && now < old.mapped_at + REMAP_INTERVAL
        {
            old.seen_at = now;
            return Some(false);
        }
        let found = extents::of(&node).ok()?;
        let (size_class, ranges) = (self.matchers.size_class(matcher, size), found.ranges.into());
        let entry = Entry { inode, matcher, size_class, stamp, ranges, mapped_at: now, seen_at: now };
        self.index.insert(path.clone(), entry);
        Some(!found.is_delayed)
    }

    /// The map, unless it is as at the last call.
    pub fn take_map(&mut self) -> Option<Vec<FileExtent>> {
        self.index.take_change().then(|| layout::flatten(self.index.extents()))
    }

    pub fn state(&self) -> FileMapState {
        let problem = self.matchers.problem.clone().or_else(|| self.index.problem()).or_else(|| self.uses.problem());
        FileMapState { is_complete: self.is_complete, files: self.index.files(), problem }
    }
}
