//! The files that meet a matcher, with their extents. A file with several names has an entry for each.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::rc::Rc;
use std::time::Instant;

use larder_control::FileExtent;

const MAX_FILES: usize = 256 << 10;
const MAX_RANGES: usize = 512 << 10;

pub(crate) type Name = Rc<[u8]>;

pub(crate) struct Entry {
    pub inode: u64,
    pub matcher: u8,
    pub size_class: u64,
    /// The file's size and its count of blocks.
    pub stamp: (u64, u64),
    pub ranges: Box<[[u64; 2]]>,
    pub mapped_at: Instant,
    pub seen_at: Instant,
}

impl Entry {
    fn extents(&self) -> impl Iterator<Item = FileExtent> {
        self.ranges.iter().map(|&[start, end]| FileExtent { start, end, matcher: self.matcher, size: self.size_class })
    }
}

#[derive(Default)]
pub(crate) struct Index {
    entries: BTreeMap<Name, Entry>,
    names: BTreeSet<(u64, Name)>,
    /// How many entries have each extent.
    extents: BTreeMap<FileExtent, u32>,
    ranges: usize,
    /// Since the index was full, it has had no room for the files of matchers after this.
    last_matcher: Option<u8>,
    refused_at: Option<Instant>,
    has_changed: bool,
}

impl Index {
    pub fn get_mut(&mut self, path: &[u8]) -> Option<&mut Entry> {
        self.entries.get_mut(path)
    }

    pub fn names_of(&self, inode: u64) -> impl Iterator<Item = &Name> {
        self.names.range((inode, Name::default())..).take_while(move |name| name.0 == inode).map(|name| &name.1)
    }

    pub fn insert(&mut self, path: Name, entry: Entry) {
        if let Some(old) = self.entries.get_mut(&path)
            && (old.inode, old.matcher, old.size_class) == (entry.inode, entry.matcher, entry.size_class)
            && old.ranges == entry.ranges
        {
            *old = entry;
            return;
        }
        self.remove(&path);
        if !self.make_room(&entry) {
            self.refused_at = Some(Instant::now());
            return;
        }
        entry.extents().for_each(|extent| *self.extents.entry(extent).or_default() += 1);
        self.ranges += entry.ranges.len();
        self.names.insert((entry.inode, path.clone()));
        self.entries.insert(path, entry);
        self.has_changed = true;
    }

    /// Drops the files of later matchers, a whole matcher at a time, until the entry fits.
    fn make_room(&mut self, entry: &Entry) -> bool {
        while self.entries.len() >= MAX_FILES || self.ranges + entry.ranges.len() > MAX_RANGES {
            let held = || self.entries.values().map(|entry| entry.matcher).max().unwrap_or(0);
            let last = self.last_matcher.unwrap_or_else(held);
            self.last_matcher = Some(last);
            if last <= entry.matcher {
                return false;
            }
            self.remove_if((Bound::Unbounded, Bound::Unbounded), |entry| entry.matcher >= last);
            self.last_matcher = Some(last - 1);
            self.refused_at = Some(Instant::now());
        }
        self.last_matcher.is_none_or(|last| entry.matcher <= last)
    }

    pub fn remove(&mut self, path: &[u8]) {
        let Some((path, entry)) = self.entries.remove_entry(path) else { return };
        for extent in entry.extents() {
            match self.extents.get_mut(&extent) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(self.extents.remove(&extent)),
            }
        }
        self.ranges -= entry.ranges.len();
        self.names.remove(&(entry.inode, path));
        self.has_changed = true;
    }

    fn remove_if(&mut self, paths: (Bound<&[u8]>, Bound<&[u8]>), is_unwanted: impl Fn(&Entry) -> bool) {
        let unwanted = self.entries.range::<[u8], _>(paths).filter(|(_, entry)| is_unwanted(entry));
        for path in unwanted.map(|(path, _)| path.clone()).collect::<Vec<_>>() {
            self.remove(&path);
        }
    }

    /// Ends a walk of a directory: the files under it that were not seen since the walk began are gone.
    pub fn sweep(&mut self, directory: &[u8], began: Instant) {
        // The character after '/' is '0'.
        let (first, end) = ([directory, b"/"].concat(), [directory, b"0"].concat());
        self.remove_if((Bound::Included(&first), Bound::Excluded(&end)), |entry| entry.seen_at < began);
        if directory.is_empty() {
            self.last_matcher = None;
            self.refused_at.take_if(|at| *at < began);
        }
    }

    /// Sorted. They overlap where files share blocks.
    pub fn extents(&self) -> impl Iterator<Item = FileExtent> {
        self.extents.keys().copied()
    }

    pub fn files(&self) -> u64 {
        self.entries.len() as u64
    }

    /// Whether the extents may differ from those at the last call.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    pub fn problem(&self) -> Option<String> {
        self.refused_at.map(|_| {
            format!(
                "the rules match over {MAX_FILES} files or {MAX_RANGES} extents, so those of the last rules are left \
                 out; narrow the rules, or match the volume as a whole"
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(matcher: u8, ranges: Vec<[u64; 2]>, now: Instant) -> Entry {
        Entry { inode: 1, matcher, size_class: 0, stamp: (0, 0), ranges: ranges.into(), mapped_at: now, seen_at: now }
    }

    #[test]
    fn a_sweep_takes_only_what_is_under_the_directory_and_shared_extents_stay() {
        let (mut index, then) = (Index::default(), Instant::now());
        for path in ["/a/x", "/a/b/y", "/a.txt", "/a0", "/ab/z"] {
            index.insert(path.as_bytes().into(), entry(0, vec![[0, 1]], then));
        }
        index.sweep(b"/a", then + std::time::Duration::from_secs(1));
        assert_eq!(index.names_of(1).map(|name| &name[..]).collect::<Vec<_>>(), [&b"/a.txt"[..], b"/a0", b"/ab/z"]);
        assert_eq!(index.extents().count(), 1);
    }

    #[test]
    fn a_full_index_prefers_earlier_matchers_and_says_so() {
        let (mut index, now) = (Index::default(), Instant::now());
        index.insert(b"/big"[..].into(), entry(2, vec![[0, 1]; MAX_RANGES], now));
        assert_eq!(index.problem(), None);
        index.insert(b"/later"[..].into(), entry(3, vec![[1, 2]], now));
        index.insert(b"/earlier"[..].into(), entry(1, vec![[2, 3]], now));
        assert_eq!(index.extents().map(|extent| extent.matcher).collect::<Vec<_>>(), [1]);
        assert!(index.problem().unwrap().contains("narrow the rules"));
    }
}
