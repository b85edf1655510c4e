//! Lists the files under a directory, a few at a time. It holds no descriptor between calls.

use std::io;
use std::mem::MaybeUninit;

use rustix::fs::{FileType, RawDir, SeekFrom, seek};

use crate::view::{MAX_PATH, View, join};

const MAX_DEPTH: u16 = 256;
const BUFFER: usize = 16 << 10;

pub(crate) struct Walk {
    /// At most a buffer's worth for each level.
    directories: Vec<Position>,
    files: Vec<Vec<u8>>,
}

struct Position {
    path: Vec<u8>,
    depth: u16,
    cookie: u64,
}

pub(crate) enum Step {
    File(Vec<u8>),
    /// Part of a directory was read.
    Listed,
    Done,
}

impl Walk {
    pub fn new(path: Vec<u8>) -> Self {
        Self { directories: vec![Position { path, depth: 0, cookie: 0 }], files: Vec::new() }
    }

    pub fn step(&mut self, view: &View) -> Step {
        if let Some(path) = self.files.pop() {
            return Step::File(path);
        }
        let Some(position) = self.directories.pop() else { return Step::Done };
        if let Err(error) = self.list(view, position) {
            tracing::trace!(%error, "a directory is gone or cannot be read");
        }
        Step::Listed
    }

    fn list(&mut self, view: &View, mut position: Position) -> io::Result<()> {
        let directory = view.open_directory(&position.path)?;
        seek(&directory, SeekFrom::Start(position.cookie))?;
        let mut buffer = [MaybeUninit::uninit(); BUFFER];
        let mut entries = RawDir::new(&directory, &mut buffer);
        let below = self.directories.len();
        let mut room = BUFFER;
        while let Some(entry) = entries.next().transpose()? {
            position.cookie = entry.next_entry_cookie();
            let (name, kind) = (entry.file_name().to_bytes(), entry.file_type());
            let path = join(&position.path, name);
            room = room.saturating_sub(name.len() + 24);
            if name != b"." && name != b".." && path.len() <= MAX_PATH {
                // An old filesystem does not tell the kind. Then the wrong guess fails harmlessly.
                if matches!(kind, FileType::Directory | FileType::Unknown) && position.depth < MAX_DEPTH {
                    self.directories.push(Position { path: path.clone(), depth: position.depth + 1, cookie: 0 });
                }
                if matches!(kind, FileType::RegularFile | FileType::Unknown) {
                    self.files.push(path);
                }
            }
            if room < BUFFER / 2 && entries.is_buffer_empty() {
                self.directories.insert(below, position);
                break;
            }
        }
        Ok(())
    }
}
