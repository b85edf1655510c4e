//! The holder: a pod that does nothing but have a backing claim, so that the backing driver attaches it in its own way.
//!
//! It and the node plugin talk through a folder on the node, in which each generation of a volume has two files:
//!
//! | File | Written by | Says |
//! |---|---|---|
//! | `KEY.holder` | the holder | The device's number. It counts only while it is locked, so none outlives a reboot. |
//! | `KEY.lent` | the plugin | An engine may have the device. The holder does not end while this is there. |

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, str};

use tokio::signal::unix::{SignalKind, signal};

use crate::host::device::DeviceNumber;
use crate::host::files::unless;
use crate::id::Id;
use crate::serve::ServeError;

/// The folder's name in Larder's directory on a node.
pub const LOANS_DIR: &str = "loans";

const VERSION: &str = "1";
const POLL: Duration = Duration::from_millis(200);

/// One generation of one volume. It is also the name of its holder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    pub id: Id,
    pub generation: i64,
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.id, self.generation)
    }
}

impl str::FromStr for Key {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse =
            |(id, generation): (&str, &str)| Some(Self { id: Id::parse(id)?, generation: generation.parse().ok()? });
        text.rsplit_once('-').and_then(parse).ok_or("write VOLUME-GENERATION")
    }
}

#[derive(Clone)]
pub struct Loans(pub PathBuf);

impl Loans {
    fn file(&self, key: &Key, kind: &str) -> PathBuf {
        self.0.join(format!("{key}.{kind}"))
    }

    /// The answer keeps the word good.
    fn announce(&self, key: &Key, device: DeviceNumber) -> io::Result<File> {
        let draft = self.file(key, "new");
        let mut file = File::create(&draft)?;
        file.lock()?;
        write!(file, "{VERSION} {}", device.0)?;
        fs::rename(draft, self.file(key, "holder")).map(|()| file)
    }

    /// The device of a holder that is running.
    pub fn device(&self, key: &Key) -> Option<DeviceNumber> {
        let (mut file, mut text) = (File::open(self.file(key, "holder")).ok()?, String::new());
        if !matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)) {
            return None;
        }
        file.read_to_string(&mut text).ok()?;
        text.split_once(' ').filter(|(version, _)| *version == VERSION)?.1.parse().ok().map(DeviceNumber)
    }

    /// Keeps the holder from ending, and then gives its device.
    pub fn lend(&self, key: &Key) -> io::Result<Option<DeviceNumber>> {
        fs::create_dir_all(&self.0)?;
        File::create(self.file(key, "lent"))?;
        Ok(self.device(key))
    }

    pub fn end(&self, key: &Key) -> io::Result<()> {
        ["lent", "holder", "new"]
            .iter()
            .try_for_each(|kind| unless(ErrorKind::NotFound, fs::remove_file(self.file(key, kind))))
    }

    pub fn keys(&self) -> Vec<Key> {
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        entries.filter_map(|entry| Path::new(&entry.file_name()).file_stem()?.to_str()?.parse().ok()).collect()
    }

    async fn until_returned(&self, key: &Key) {
        while !matches!(self.file(key, "lent").try_exists(), Ok(false)) {
            tokio::time::sleep(POLL).await;
        }
    }

    /// The word is taken back before the last look, as `lend` marks before it reads. So one of the two sees the other.
    async fn withdraw(&self, key: &Key, word: File) {
        self.until_returned(key).await;
        let (path, own) = (self.file(key, "holder"), word.metadata().map(|own| own.ino()).ok());
        // A holder that was deleted by force may have a successor already.
        if fs::metadata(&path).map(|found| found.ino()).ok() == own {
            let _ = fs::remove_file(path);
        }
        drop(word);
        self.until_returned(key).await;
    }
}

#[derive(Debug, clap::Args)]
pub struct HolderArgs {
    /// The volume and its generation
    #[arg(value_name = "VOLUME-GENERATION")]
    key: Key,
    /// The backing claim's device
    #[arg(long, value_name = "PATH")]
    device: PathBuf,
    /// The folder that is shared with the node plugin
    #[arg(long, value_name = "DIR")]
    loans: PathBuf,
}

/// Holds a device until SIGTERM, and then for as long as it is lent.
pub async fn run_holder(HolderArgs { key, device, loans }: HolderArgs) -> Result<(), ServeError> {
    let mut terminate = signal(SignalKind::terminate())?;
    let number = fs::metadata(&device).map_err(|cause| ServeError::Path { path: device, cause })?.rdev();
    let loans = Loans(loans);
    let word = loans
        .announce(&key, DeviceNumber(number))
        .map_err(|cause| ServeError::Path { path: loans.0.clone(), cause })?;
    terminate.recv().await;
    tracing::info!("ending once no engine has the device");
    loans.withdraw(&key, word).await;
    Ok(())
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const DEVICE: DeviceNumber = DeviceNumber(7);

    #[test]
    fn a_dead_holders_word_and_another_generations_count_for_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let (loans, [key, next]) = (Loans(dir.path().into()), ["pvc-1-3", "pvc-1-4"].map(|key| key.parse().unwrap()));
        let word = loans.announce(&key, DEVICE).unwrap();
        assert_eq!([loans.device(&key), loans.device(&next)], [Some(DEVICE), None]);
        word.unlock().unwrap();
        assert_eq!((loans.device(&key), loans.keys()), (None, vec![key]));
    }

    #[tokio::test]
    async fn a_holder_ends_only_once_its_device_is_back() {
        let dir = tempfile::tempdir().unwrap();
        let (loans, key) = (Loans(dir.path().into()), "db-1".parse().unwrap());
        let mut ending = Box::pin(loans.withdraw(&key, loans.announce(&key, DEVICE).unwrap()));
        assert_eq!(loans.lend(&key).unwrap(), Some(DEVICE));
        assert_eq!(((&mut ending).now_or_never(), loans.device(&key)), (None, Some(DEVICE)));
        loans.end(&key).unwrap();
        ending.await;
        assert_eq!(loans.keys(), []);
    }
}
