//! What may be believed, at attach, of all that was kept about an origin.

use larder_control::{Attach, VolumeName};

use crate::state::{Acquaintance, Kinship, OriginRecord, digest};

/// An origin as it was just found.
pub struct Found {
    pub identity: String,
    pub stamp: Option<String>,
    pub size: u64,
}

/// How every token of lines that are cached under `name` starts.
pub fn lines_prefix(name: &VolumeName) -> String {
    digest(name.as_str())
}

impl OriginRecord {
    /// A record that takes nothing on trust. `fresh` is a new token.
    pub fn blank(name: &VolumeName, found: &Found, fresh: &str) -> Self {
        Self {
            name: name.clone(),
            identity: found.identity.clone(),
            stamp: found.stamp.clone(),
            lines: lines_prefix(name) + fresh,
            kinship: None,
        }
    }
}

/// The origin's record from now on. `fresh` is a new token.
pub fn judge(attach: &Attach, known: &Acquaintance, found: &Found, fresh: &str) -> OriginRecord {
    let mut record = OriginRecord::blank(&attach.name, found, fresh);
    match known {
        Acquaintance::Never if attach.written.is_some() => {}
        Acquaintance::Never => {
            let kinship = |parent_id| Kinship { parent_id, map_id: fresh.to_owned(), image_size: found.size };
            record.kinship = attach.parent_id.clone().map(kinship);
        }
        Acquaintance::Known(last) => {
            // A stamp decides where there is one. Elsewhere only the user can say that nothing else has written.
            let untouched = match (&last.stamp, &found.stamp) {
                (None, None) => attach.keep_cache,
                (then, now) => then == now,
            };
            if untouched && attach.keep_cache && last.name == attach.name {
                record.lines = last.lines.clone();
            }
            let agrees = |kinship: &Kinship| attach.parent_id.as_ref().is_none_or(|id| *id == kinship.parent_id);
            record.kinship = last.kinship.clone().filter(|kinship| untouched && agrees(kinship));
        }
        Acquaintance::Unreadable => {}
    }
    // A map of this engine's own that still holds is the finer one.
    if let (None, Some(parent_id), Some(written)) = (&record.kinship, attach.parent_id.clone(), &attach.written) {
        let kinship = Kinship { parent_id, map_id: fresh.to_owned(), image_size: written.image_size };
        record.kinship = (1..=found.size).contains(&written.image_size).then_some(kinship);
    }
    record
}

#[cfg(test)]
mod tests {
    use super::*;

    fn attach(parent: Option<&str>, keep_cache: bool) -> Attach {
        let (name, origin) = ("db".parse().unwrap(), "/db.img".to_owned());
        Attach { parent_id: parent.map(str::to_owned), keep_cache, ..Attach::new(name, origin) }
    }

    fn found(stamp: Option<&str>) -> Found {
        Found { identity: "inode".to_owned(), stamp: stamp.map(str::to_owned), size: 1 << 20 }
    }

    /// Whether a second attach keeps the private lines, and the map.
    fn kept(then: Option<&str>, now: Option<&str>, second: Attach) -> (bool, bool) {
        let first = judge(&attach(Some("golden"), false), &Acquaintance::Never, &found(then), "one");
        assert_eq!(first.kinship.as_ref().unwrap().parent_id, "golden");
        let second = judge(&second, &Acquaintance::Known(first.clone()), &found(now), "two");
        assert!(second.kinship.is_none() || second.kinship == first.kinship, "a map is never started anew");
        (second.lines == first.lines, second.kinship.is_some())
    }

    #[test]
    fn an_unchanged_stamp_keeps_the_map_and_keeps_lines_only_on_request() {
        assert_eq!(kept(Some("a"), Some("a"), attach(Some("golden"), false)), (false, true));
        assert_eq!(kept(Some("a"), Some("a"), attach(None, true)), (true, true));
    }

    #[test]
    fn a_changed_stamp_overrules_keep_cache() {
        assert_eq!(kept(Some("a"), Some("b"), attach(Some("golden"), true)), (false, false));
        assert_eq!(kept(None, Some("b"), attach(Some("golden"), true)), (false, false));
    }

    #[test]
    fn without_stamps_only_keep_cache_vouches_for_the_map() {
        assert_eq!(kept(None, None, attach(Some("golden"), false)), (false, false));
        assert_eq!(kept(None, None, attach(Some("golden"), true)), (true, true));
    }

    #[test]
    fn a_statement_of_what_is_written_replaces_only_a_map_that_no_longer_holds() {
        let stating = |image_size| Attach {
            written: Some(larder_control::Written { image_size, ranges: Vec::new() }),
            ..attach(Some("golden"), true)
        };
        let first = Acquaintance::Known(judge(&stating(4096), &Acquaintance::Never, &found(Some("a")), "one"));
        let map = |size, stamp| judge(&stating(size), &first, &found(Some(stamp)), "two").kinship.map(|it| it.map_id);
        assert_eq!([map(4096, "a"), map(4096, "b")], [Some("one".into()), Some("two".into())]);
        assert_eq!([map(0, "b"), map(u64::MAX, "b")], [None, None]);
    }

    #[test]
    fn a_parent_named_after_the_first_attach_is_not_believed() {
        assert_eq!(kept(Some("a"), Some("a"), attach(Some("other"), true)), (true, false));
        let plain = Acquaintance::Known(judge(&attach(None, false), &Acquaintance::Never, &found(Some("a")), "one"));
        for known in [plain, Acquaintance::Unreadable] {
            assert_eq!(judge(&attach(Some("golden"), true), &known, &found(Some("a")), "two").kinship, None);
        }
    }
}
