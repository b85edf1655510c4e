//! Which entry is the newest for each byte.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use super::record::Entry;

/// Pieces that do not overlap, by where they start: each one's end, and its entry.
#[derive(Default)]
pub(super) struct Extents(BTreeMap<u64, (u64, Rc<Entry>)>);

impl Extents {
    /// The parts of pieces that lie within `range`, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, &Rc<Entry>)> {
        let before = self.0.range(..range.start).next_back();
        let pieces = before.into_iter().chain(self.0.range(range.clone()));
        pieces
            .map(move |(&start, (end, entry))| (start.max(range.start)..range.end.min(*end), entry))
            .filter(|(part, _)| !part.is_empty())
    }

    fn cut_at(&mut self, offset: u64) {
        if let Some((_, (end, entry))) = self.0.range_mut(..offset).next_back().filter(|(_, (end, _))| *end > offset) {
            let rest = (std::mem::replace(end, offset), entry.clone());
            self.0.insert(offset, rest);
        }
    }

    /// Puts `entry` over whatever its range held.
    pub fn insert(&mut self, entry: &Rc<Entry>) {
        let Range { start, end } = entry.range;
        self.cut_at(start);
        self.cut_at(end);
        self.0.extract_if(start..end, |_, _| true).for_each(drop);
        self.0.insert(start, (end, entry.clone()));
    }

    /// Removes what is left of `entry`.
    pub fn remove(&mut self, entry: &Rc<Entry>) {
        self.0.extract_if(entry.range.clone(), |_, (_, holder)| Rc::ptr_eq(holder, entry)).for_each(drop);
    }
}
