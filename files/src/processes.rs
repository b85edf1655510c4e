//! Remembers which files the processes that matchers name have used.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{AtFlags, CWD, Dev, StatxFlags, makedev, statx};

use crate::matcher::Matchers;

const MAX_USES: usize = 256 << 10;
const MAX_DESCRIPTORS: usize = 64 << 10;

/// Pairs of an inode and a matcher.
#[derive(Default)]
pub(crate) struct Uses {
    pairs: BTreeSet<(u64, u8)>,
    is_full: bool,
    has_met_stranger: bool,
}

impl Uses {
    /// Begins with the files of a device that are open now.
    pub fn of_open_files(device: Dev, matchers: &Matchers) -> Self {
        let mut uses = Self::default();
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        for pid in entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
            let named = uses.matchers_of(pid, matchers);
            if named.is_empty() {
                continue;
            }
            for entry in fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten().take(MAX_DESCRIPTORS) {
                // It may be a file of a network filesystem that does not answer.
                if let Ok(file) = statx(CWD, entry.path(), AtFlags::STATX_DONT_SYNC, StatxFlags::INO)
                    && makedev(file.stx_dev_major, file.stx_dev_minor) == device
                {
                    uses.add(file.stx_ino, &named);
                }
            }
        }
        uses
    }

    /// The matchers that name a process, by its command or its executable.
    pub fn matchers_of(&mut self, pid: u32, matchers: &Matchers) -> Vec<u8> {
        self.has_met_stranger |= pid == 0;
        if pid == std::process::id() {
            return Vec::new();
        }
        let command = fs::read(format!("/proc/{pid}/comm")).ok().map(|name| name.trim_ascii_end().to_vec());
        let executable = fs::read_link(format!("/proc/{pid}/exe")).ok().and_then(|path| {
            let name = path.file_name()?.as_bytes();
            Some(name.strip_suffix(b" (deleted)").unwrap_or(name).to_vec())
        });
        matchers.of_process(&command.into_iter().chain(executable).collect::<Vec<_>>())
    }

    /// Returns whether that was news.
    pub fn add(&mut self, inode: u64, matchers: &[u8]) -> bool {
        let before = self.pairs.len();
        self.is_full = before >= MAX_USES;
        if !self.is_full {
            self.pairs.extend(matchers.iter().map(|&matcher| (inode, matcher)));
        }
        self.pairs.len() > before
    }

    pub fn has(&self, inode: u64, matcher: u8) -> bool {
        self.pairs.contains(&(inode, matcher))
    }

    /// The file is gone, and another may get its number.
    pub fn forget(&mut self, inode: u64) {
        self.pairs.extract_if((inode, 0)..=(inode, u8::MAX), |_| true).for_each(drop);
    }

    pub fn problem(&self) -> Option<String> {
        if self.is_full {
            Some(format!("the rules' processes have used over {MAX_USES} files; match those files by path instead"))
        } else if self.has_met_stranger {
            Some(
                "a process outside this PID namespace uses the volume; run Larder in the host's to see its name".into(),
            )
        } else {
            None
        }
    }
}
