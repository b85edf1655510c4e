//! Thaws the filesystems that a client froze and left frozen. See [`FreezeNote`].

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use larder_control::{FREEZE_LIMIT, FROZEN_DIR, FreezeNote};

const LOOK_EVERY: Duration = Duration::from_secs(1);

struct Watched {
    since: Instant,
    thawing: Option<JoinHandle<()>>,
}

pub fn keep_thawing(state_dir: &Path, host_root: Option<&Path>, stop: &Receiver<()>) {
    let (folder, host_root) = (state_dir.join(FROZEN_DIR), host_root.unwrap_or(Path::new("/")));
    let mut watched: HashMap<PathBuf, Watched> = HashMap::new();
    while stop.recv_timeout(LOOK_EVERY) == Err(RecvTimeoutError::Timeout) {
        let notes: Vec<PathBuf> = fs::read_dir(&folder).into_iter().flatten().flatten().map(|it| it.path()).collect();
        watched.retain(|note, _| notes.contains(note));
        for note in notes {
            let entry = watched.entry(note.clone()).or_insert_with(|| Watched { since: Instant::now(), thawing: None });
            if entry.since.elapsed() >= FREEZE_LIMIT && entry.thawing.as_ref().is_none_or(JoinHandle::is_finished) {
                // A thread each, since one filesystem's thaw may wait for its device.
                let host_root = host_root.to_owned();
                let thread = thread::Builder::new().name("larder-thaw".to_owned());
                entry.thawing = thread.spawn(move || thaw(&note, &host_root)).ok();
            }
        }
    }
}

/// A note stays while its filesystem is not frozen, since the freeze may be still under way.
fn thaw(file: &Path, host_root: &Path) {
    let Some(note) = fs::read(file).ok().and_then(|bytes| FreezeNote::parse(&bytes)) else { return };
    let path = host_root.join(note.path.strip_prefix("/").unwrap_or(&note.path));
    if !fs::metadata(&path).is_ok_and(|found| found.dev() == note.device) {
        return;
    }
    match Command::new("fsfreeze").arg("--unfreeze").arg(&path).output() {
        Ok(output) if output.status.success() => {
            tracing::warn!(path = %note.path.display(), "thawed a filesystem that was left frozen");
            let _ = fs::remove_file(file);
        }
        Ok(_) => {}
        Err(error) => tracing::warn!(%error, path = %note.path.display(), "cannot run fsfreeze to thaw a filesystem"),
    }
}
