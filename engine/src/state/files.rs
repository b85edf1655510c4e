//! Small durable files, locks and random names.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::rand::{GetRandomFlags, getrandom};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Context, EngineError};

/// The version of every JSON file in the state directory.
const VERSION: u32 = 1;
/// How long a killed engine may take to let go of a file. Its writes in flight hold the lock until they land.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    body: T,
}

#[derive(Deserialize)]
struct Anything {}

/// `Ok(None)` if the file is not there.
pub fn absent_is_none<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, EngineError> {
    let Some(bytes) = absent_is_none(fs::read(path)).cannot("read", path)? else { return Ok(None) };
    let damaged = |cause| EngineError::DamagedState { path: path.to_owned(), cause };
    let Versioned { version, body: Anything {} } = serde_json::from_slice(&bytes).map_err(damaged)?;
    if version > VERSION {
        return Err(EngineError::NewerState { path: path.to_owned(), version });
    }
    Ok(Some(serde_json::from_slice::<Versioned<T>>(&bytes).map_err(damaged)?.body))
}

/// Replaces a file. A crash leaves the old one or the new.
pub fn write(path: &Path, body: &impl Serialize) -> Result<(), EngineError> {
    let draft = path.with_extension("new");
    let replace = || {
        let mut file = private().truncate(true).open(&draft)?;
        file.write_all(&serde_json::to_vec_pretty(&Versioned { version: VERSION, body })?)?;
        file.sync_data()?;
        fs::rename(&draft, path)?;
        sync_parent(path)
    };
    replace().cannot("write", path)
}

pub fn rename(from: &Path, to: &Path) -> Result<(), EngineError> {
    absent_is_none(fs::rename(from, to)).and_then(|_| sync_parent(to)).cannot("rename", from)
}

pub fn remove(path: &Path) -> Result<(), EngineError> {
    let removed = absent_is_none(fs::remove_file(path)).cannot("remove", path)?;
    removed.map_or(Ok(()), |()| sync_parent(path).cannot("remove", path))
}

pub fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).mode(0o600).custom_flags(rustix::fs::OFlags::NOFOLLOW.bits() as i32);
    options
}

/// Makes a directory, with its parents, that only this user can enter.
pub fn make_dir(path: &Path) -> Result<(), EngineError> {
    if path.is_dir() {
        return Ok(());
    }
    let make = || {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        sync_parent(path)
    };
    make().cannot("create", path)
}

/// Opens or creates a file, and locks it for as long as it is open.
pub fn open_locked(path: &Path) -> Result<File, EngineError> {
    let file = private().open(path).cannot("open", path)?;
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
            Err(TryLockError::WouldBlock) => return Err(EngineError::InUse(path.parent().unwrap_or(path).to_owned())),
            Err(TryLockError::Error(cause)) => return Err(cause).cannot("lock", path),
        }
    }
}

pub fn random() -> Result<u128, EngineError> {
    let mut bytes = [0; 16];
    getrandom(&mut bytes, GetRandomFlags::empty()).map_err(|errno| EngineError::Random(errno.into()))?;
    Ok(u128::from_ne_bytes(bytes))
}

/// 32 hexadecimal digits that have never been given before.
pub fn token() -> Result<String, EngineError> {
    Ok(format!("{:032x}", random()?))
}
