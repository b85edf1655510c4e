//! Decides which matcher a file meets first.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use larder_control::FileMatcher;

pub(crate) struct Matchers {
    list: Vec<Matcher>,
    /// The first condition that could not be understood. No file meets such a one.
    pub problem: Option<String>,
}

/// A condition is `None` if it is not set.
struct Matcher {
    paths: Option<GlobSet>,
    file_names: Option<GlobSet>,
    extensions: Option<Vec<String>>,
    sizes: std::ops::RangeInclusive<u64>,
    owners: Option<Vec<u32>>,
    processes: Option<GlobSet>,
    wants_size: bool,
}

impl Matchers {
    pub fn new(matchers: &[FileMatcher], host_root: &Path) -> Self {
        let passwd = fs::read(host_root.join("etc/passwd")).unwrap_or_default();
        let passwd = String::from_utf8_lossy(&passwd);
        let mut problem = None;
        let list = matchers.iter().map(|matcher| Matcher::new(matcher, &passwd, &mut problem)).collect();
        Self { list, problem }
    }

    fn numbered(&self) -> impl Iterator<Item = (u8, &Matcher)> {
        (0..=u8::MAX).zip(&self.list)
    }

    /// Those that a file at this path could meet. It takes no system call.
    pub fn candidates(&self, path: &[u8]) -> Vec<u8> {
        self.numbered().filter(|(_, matcher)| matcher.takes_path(path)).map(|(number, _)| number).collect()
    }

    /// `was_used` tells whether one of a matcher's processes has used the file.
    pub fn first(&self, candidates: &[u8], size: u64, owner: u32, was_used: impl Fn(u8) -> bool) -> Option<u8> {
        candidates.iter().copied().find(|&number| {
            let matcher = &self.list[usize::from(number)];
            matcher.sizes.contains(&size)
                && matcher.owners.as_ref().is_none_or(|owners| owners.contains(&owner))
                && (matcher.processes.is_none() || was_used(number))
        })
    }

    pub fn wants_processes(&self) -> bool {
        self.list.iter().any(|matcher| matcher.processes.is_some())
    }

    /// Those that ask for a process of one of these names.
    pub fn of_process(&self, names: &[Vec<u8>]) -> Vec<u8> {
        let is_named = |patterns: &GlobSet| names.iter().any(|name| is_match(patterns, name));
        let named = self.numbered().filter(|(_, matcher)| matcher.processes.as_ref().is_some_and(is_named));
        named.map(|(number, _)| number).collect()
    }

    /// A size as the engine wants it for this matcher's files.
    pub fn size_class(&self, number: u8, size: u64) -> u64 {
        let dropped = (u64::BITS - size.leading_zeros()).saturating_sub(3);
        if self.list[usize::from(number)].wants_size { size >> dropped << dropped } else { 0 }
    }
}

impl Matcher {
    fn new(matcher: &FileMatcher, passwd: &str, problem: &mut Option<String>) -> Self {
        let mut compile = |patterns: &[String]| {
            (!patterns.is_empty()).then(|| {
                glob_set(patterns).unwrap_or_else(|error| {
                    problem.get_or_insert(format!("{error}; correct the rule"));
                    GlobSet::empty()
                })
            })
        };
        let [paths, file_names, processes] =
            [&matcher.paths, &matcher.file_names, &matcher.processes].map(|patterns| compile(patterns));
        let owners = matcher.users.iter().filter_map(|user| {
            let id = user_id(user, passwd);
            if id.is_none() {
                problem.get_or_insert(format!("this node has no user {user:?}; give the user's number in the rule"));
            }
            id
        });
        let extensions = matcher.extensions.iter().map(|extension| format!(".{}", extension.to_lowercase()));
        Self {
            paths,
            file_names,
            extensions: (!matcher.extensions.is_empty()).then(|| extensions.collect()),
            sizes: matcher.min_file_size.unwrap_or(0)..=matcher.max_file_size.unwrap_or(u64::MAX),
            owners: (!matcher.users.is_empty()).then(|| owners.collect()),
            processes,
            wants_size: matcher.wants_size,
        }
    }

    fn takes_path(&self, path: &[u8]) -> bool {
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
        let has_extension = |extensions: &Vec<String>| {
            let name = String::from_utf8_lossy(name).to_lowercase();
            extensions.iter().any(|extension| name.ends_with(extension))
        };
        self.extensions.as_ref().is_none_or(has_extension)
            && self.file_names.as_ref().is_none_or(|patterns| is_match(patterns, name))
            && self.paths.as_ref().is_none_or(|patterns| is_match(patterns, path))
    }
}

fn glob_set(patterns: &[String]) -> Result<GlobSet, globset::Error> {
    let mut set = GlobSetBuilder::new();
    for pattern in patterns {
        set.add(GlobBuilder::new(pattern).literal_separator(true).backslash_escape(true).build()?);
    }
    set.build()
}

fn is_match(patterns: &GlobSet, text: &[u8]) -> bool {
    patterns.is_match(OsStr::from_bytes(text))
}

fn user_id(user: &str, passwd: &str) -> Option<u32> {
    let listed = || passwd.lines().find(|line| line.split(':').next() == Some(user))?.split(':').nth(2)?.parse().ok();
    user.parse().ok().or_else(listed)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn compile(matchers: Value) -> Matchers {
        let host = tempfile::tempdir().unwrap();
        fs::create_dir(host.path().join("etc")).unwrap();
        fs::write(host.path().join("etc/passwd"), "root:x:0:0::/:\npostgres:x:70:71::/:\n").unwrap();
        Matchers::new(&serde_json::from_value::<Vec<FileMatcher>>(matchers).unwrap(), host.path())
    }

    #[test]
    fn a_file_belongs_to_the_first_matcher_whose_conditions_all_hold() {
        let matchers = compile(json!([
            {"paths": ["/wal/*", "/index/**"]},
            {"extensions": ["MP4", "tar.gz"], "minFileSize": 100, "maxFileSize": 200},
            {"fileNames": ["*.db"], "users": ["postgres", "5"]},
            {"processes": ["redis*"]},
            {},
        ]));
        let first = |path: &[u8], size, owner| matchers.first(&matchers.candidates(path), size, owner, |_| false);
        assert_eq!(first(b"/wal/\xff.mp4", 100, 0), Some(0));
        assert_eq!(first(b"/index/a/b", 0, 0), Some(0));
        assert_eq!(first(b"/wal/deeper/a.Mp4", 100, 0), Some(1));
        assert_eq!(first(b"/a.tar.gz", 200, 0), Some(1));
        assert_eq!([99, 201].map(|size| first(b"/a.mp4", size, 0)), [Some(4); 2]);
        assert_eq!([70, 5, 71].map(|owner| first(b"/x/a.db", 0, owner)), [Some(2), Some(2), Some(4)]);
        assert_eq!(matchers.of_process(&[b"sh".into(), b"redis-server".into()]), [3]);
        assert_eq!(matchers.first(&matchers.candidates(b"/a"), 0, 0, |_| true), Some(3));
        assert_eq!(matchers.problem, None);
    }

    #[test]
    fn a_bad_pattern_or_an_unknown_user_matches_nothing_and_is_reported() {
        for (matcher, named) in [(json!({"paths": ["/a["]}), "/a["), (json!({"users": ["nobody"]}), "nobody")] {
            let matchers = compile(json!([matcher]));
            assert_eq!(matchers.first(&matchers.candidates(b"/a["), 0, 0, |_| true), None);
            assert!(matchers.problem.unwrap().contains(named));
        }
    }

    #[test]
    fn a_size_keeps_its_three_highest_bits_if_it_is_wanted() {
        let matchers = compile(json!([{"wantsSize": true}, {}]));
        assert_eq!([0, 7, 0b101_111, u64::MAX].map(|size| matchers.size_class(0, size)), [0, 7, 0b101_000, 7 << 61]);
        assert_eq!(matchers.size_class(1, 4096), 0);
    }
}
