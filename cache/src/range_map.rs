//! Values for ranges of bytes that do not overlap.

use std::collections::BTreeMap;
use std::ops::Range;

/// By where they start: each one's end, and its value.
pub(crate) struct RangeMap<V>(BTreeMap<u64, (u64, V)>);

impl<V> Default for RangeMap<V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<V: Clone> RangeMap<V> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The parts of its ranges that lie within `range`, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, &V)> {
        let before = self.0.range(..range.start).next_back();
        let pieces = before.into_iter().chain(self.0.range(range.clone()));
        pieces
            .map(move |(&start, (end, value))| (start.max(range.start)..range.end.min(*end), value))
            .filter(|(part, _)| !part.is_empty())
    }

    fn cut_at(&mut self, offset: u64) {
        if let Some((_, (end, value))) = self.0.range_mut(..offset).next_back().filter(|(_, (end, _))| *end > offset) {
            let rest = (std::mem::replace(end, offset), value.clone());
            self.0.insert(offset, rest);
        }
    }

    /// Puts `value`, or nothing, in place of whatever the range held.
    pub fn set(&mut self, Range { start, end }: Range<u64>, value: Option<V>) {
        self.cut_at(start);
        self.cut_at(end);
        self.remove_if(start..end, |_| true);
        self.0.extend(value.map(|value| (start, (end, value))));
    }

    /// Looks at the ranges that start within `range`.
    pub fn remove_if(&mut self, range: Range<u64>, is_doomed: impl Fn(&V) -> bool) {
        self.0.extract_if(range, |_, (_, value)| is_doomed(value)).for_each(drop);
    }
}
