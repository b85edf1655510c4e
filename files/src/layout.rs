//! Turns files' extents into the map that an engine keeps, and finds how two maps differ.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use larder_control::FileExtent;

/// Takes extents in order of their starts. Gives each byte to the earliest matcher, and joins neighbours that are alike.
pub(crate) fn flatten(sorted: impl Iterator<Item = FileExtent>) -> Vec<FileExtent> {
    let mut map = Vec::<FileExtent>::new();
    let mut sorted = sorted.peekable();
    let mut begun = BinaryHeap::new();
    let mut at = 0;
    // Each round uses up an extent, or reaches the start or the end of one.
    loop {
        while let Some(extent) = sorted.next_if(|extent| extent.start <= at) {
            begun.push(Reverse((extent.matcher, extent.size, extent.end)));
        }
        let next = sorted.peek().map(|extent| extent.start);
        match (begun.peek(), next) {
            (None, None) => return map,
            (None, Some(next)) => at = next,
            (Some(&Reverse((_, _, end))), _) if end <= at => drop(begun.pop()),
            (Some(&Reverse((matcher, size, end))), _) => {
                let end = next.map_or(end, |next| end.min(next));
                match map.last_mut() {
                    Some(last) if last.end == at && last.matcher == matcher && last.size == size => last.end = end,
                    _ => map.push(FileExtent { start: at, end, matcher, size }),
                }
                at = end;
            }
        }
    }
}

/// Drops the extents of the last matchers until `limit` are left. Returns whether it dropped any.
pub(crate) fn trim(map: &mut Vec<FileExtent>, limit: usize) -> bool {
    if map.len() <= limit {
        return false;
    }
    let mut allowed = [0usize; 256];
    map.iter().for_each(|extent| allowed[usize::from(extent.matcher)] += 1);
    let mut room = limit;
    for count in &mut allowed {
        *count = room.min(*count);
        room -= *count;
    }
    map.retain(|extent| {
        let count = &mut allowed[usize::from(extent.matcher)];
        count.checked_sub(1).map(|less| *count = less).is_some()
    });
    true
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Edit {
    Clear([u64; 2]),
    Set(FileExtent),
}

/// The edits that make `new` of `old`. No extent is set before all that it overlaps is cleared, and the map never has
/// more than `limit` extents on the way. Where that allows, an extent is set right after those that it replaces.
pub(crate) fn difference(old: &[FileExtent], new: &[FileExtent], limit: usize) -> Vec<Edit> {
    let mut edits = Vec::new();
    let (mut olds, mut news) = (old.iter().peekable(), new.iter().peekable());
    let mut added = 0;
    loop {
        match (olds.peek().copied(), news.peek().copied()) {
            (None, None) => break,
            (Some(old), Some(new)) if old == new => drop((olds.next(), news.next())),
            (Some(old), new) if new.is_none_or(|new| old.start < new.end) => {
                edits.push(Edit::Clear([old.start, old.end]));
                olds.next();
            }
            _ => {
                edits.extend(news.next().copied().map(Edit::Set));
                added += 1;
            }
        }
    }
    if old.len() + added > limit {
        edits.sort_by_key(|edit| matches!(edit, Edit::Set(_)));
    }
    edits
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_extents(random: &mut fastrand::Rng) -> Vec<FileExtent> {
        let mut extent = || {
            let start = random.u64(..56);
            FileExtent { start, end: start + random.u64(1..8), matcher: random.u8(..3), size: 0 }
        };
        let mut extents: Vec<_> = (0..12).map(|_| extent()).collect();
        extents.sort();
        extents
    }

    #[test]
    fn each_byte_goes_to_its_earliest_matcher_in_the_fewest_extents() {
        let owner = |extents: &[FileExtent], at| {
            extents.iter().filter(|extent| (extent.start..extent.end).contains(&at)).map(|extent| extent.matcher).min()
        };
        for seed in 0..300 {
            let extents = random_extents(&mut fastrand::Rng::with_seed(seed));
            let map = flatten(extents.iter().copied());
            assert!((0..64).all(|at| owner(&map, at) == owner(&extents, at)), "seed {seed}");
            assert!(map.is_sorted_by(|a, b| a.end < b.start || a.end == b.start && a.matcher != b.matcher));
        }
    }

    #[test]
    fn edits_lead_from_one_map_to_the_other_with_no_overlap_and_within_the_limit() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let [mut map, new] = [(); 2].map(|()| flatten(random_extents(&mut random).into_iter()));
            let limit = map.len().max(new.len()) + random.usize(..20);
            assert_eq!(difference(&map, &map, limit), []);
            for edit in difference(&map, &new, limit) {
                match edit {
                    Edit::Clear([start, end]) => map.retain(|old| old.end <= start || end <= old.start),
                    Edit::Set(extent) => {
                        assert!(map.iter().all(|old| old.end <= extent.start || extent.end <= old.start));
                        map.push(extent);
                    }
                }
                assert!(map.len() <= limit, "seed {seed}");
            }
            map.sort();
            assert_eq!(map, new, "seed {seed}");
        }
    }

    #[test]
    fn a_map_that_is_too_long_keeps_its_earliest_matchers() {
        let extent = |(start, matcher)| FileExtent { start, end: start + 1, matcher, size: 0 };
        let mut map: Vec<_> = (0..).zip([2, 1, 1, 0, 0]).map(extent).collect();
        assert!(!trim(&mut map, 5));
        assert!(trim(&mut map, 3));
        assert_eq!(map, [(1, 1), (3, 0), (4, 0)].map(extent));
    }
}
