//! L2's two files, in the policy's own folder of `l2.path`.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use larder_cache::{Config, LogDisks, OpenError, check_format};
use larder_control::VolumeName;
use larder_crds::{Amount, PoolSettings};
use larder_io::{BLOCK, FileDisk};
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::error::{Context, EngineError};
use crate::policy::cache_config;
use crate::state::files;

const INDEX: &str = "index";
const DATA: &str = "data";
/// Holds `NAME@TOKEN` for each volume in write-back.
const LOGS: &str = "logs";

pub struct L2Files {
    folder: PathBuf,
    index: File,
    data: File,
}

pub fn folder(policy: &PoolSettings, host_root: Option<&Path>) -> PathBuf {
    let path = &policy.l2.path;
    host_root.map_or(path.clone(), |root| root.join(path.strip_prefix("/").unwrap_or(path))).join(&policy.name)
}

impl L2Files {
    /// Locks the files and gives them their sizes. `None` if the policy has no L2.
    pub fn prepare(
        policy: &PoolSettings,
        folder: PathBuf,
        warnings: &mut Vec<String>,
    ) -> Result<Option<(Self, Config)>, EngineError> {
        if policy.l2.size == Amount::Bytes(0) {
            remove(&folder)?;
            return Ok(None);
        }
        files::make_dir(&folder)?;
        let data = files::open_locked(&folder.join(DATA))?;
        refuse_newer(&folder)?;
        let l2 = Self { index: files::open_locked(&folder.join(INDEX))?, data, folder };
        let config = l2.fit(policy, warnings)?;
        l2.resize(config, |_, wanted| wanted)?;
        Ok(Some((l2, config)))
    }

    /// The configuration with as much of the policy's L2 as the disk has room for.
    pub fn fit(&self, policy: &PoolSettings, warnings: &mut Vec<String>) -> Result<Config, EngineError> {
        let disk = rustix::fs::fstatvfs(&self.data).cannot("measure", &self.folder)?;
        let held = self.data.metadata().cannot("measure", &self.folder)?;
        let wanted = policy.l2.bytes(disk.f_blocks * disk.f_frsize);
        let room = disk.f_bavail * disk.f_frsize + held.blocks() * 512;
        // A cache that fills its disk to the brim hurts whatever else lives there.
        let mut size = wanted.min(room - room / 10);
        // Free space is never the same twice, and a new size costs a restart its warmth.
        if size < wanted && (size - size / 10..=wanted.min(room - room / 20)).contains(&held.len()) {
            size = held.len();
        }
        if size < wanted {
            let (path, wanted, size) = (policy.l2.path.display(), wanted >> 20, size >> 20);
            warnings.push(format!(
                "l2.size asks for {wanted} MiB and {path} has room for {size}; free some space or ask for less"
            ));
        }

        Ok(cache_config(policy, size))
    }

    /// Gives each file the length that `choose` makes of the one that it has and the one that `config` needs.
    pub fn resize(&self, config: Config, choose: fn(u64, u64) -> u64) -> Result<(), EngineError> {
        let (index_size, data_size) = config.l2_disk_sizes().map_err(OpenError::from)?;
        let resize = |file: &File, size| file.set_len(choose(file.metadata()?.len(), size));
        resize(&self.data, data_size).and_then(|()| resize(&self.index, index_size)).cannot("resize", &self.folder)
    }

    /// How much more than `min_free` the disk has left.
    pub fn headroom(&self, min_free: u64) -> Option<i64> {
        let measure = || {
            let disk = rustix::fs::fstatvfs(&self.data).ok()?;
            i64::try_from(i128::from(disk.f_bavail * disk.f_frsize) - i128::from(min_free)).ok()
        };
        // Space that was just given back may count as free only once that is durable.
        measure().filter(|&headroom| headroom >= 0 || self.data.sync_all().is_err()).or_else(measure)
    }

    pub fn log_path(&self, name: &VolumeName, token: &str) -> PathBuf {
        self.folder.join(format!("{LOGS}/{name}@{token}"))
    }

    /// Every log here, with the name of its volume.
    pub fn logs(&self) -> Vec<(String, PathBuf)> {
        let entries = fs::read_dir(self.folder.join(LOGS)).into_iter().flatten().flatten();
        entries
            .filter_map(|entry| Some((entry.file_name().to_str()?.split_once('@')?.0.to_owned(), entry.path())))
            .collect()
    }

    /// Those that hold records. A log that is closed has given back all but its label.
    pub fn logs_in_use(&self) -> Vec<(String, PathBuf)> {
        let holds_records = |path: &Path| {
            File::open(path).is_ok_and(|log| seek(log, SeekFrom::Data(LogDisks::RECORDS_START)) != Err(Errno::NXIO))
        };
        self.logs().into_iter().filter(|(_, path)| holds_records(path)).collect()
    }

    fn disk(&self, file: &File) -> Result<FileDisk, EngineError> {
        file.try_clone().and_then(FileDisk::new).cannot("open", &self.folder)
    }

    /// The index, for the calling thread.
    pub fn index(&self) -> Result<FileDisk, EngineError> {
        self.disk(&self.index)
    }

    /// The data, for the calling thread.
    pub fn data(&self) -> Result<FileDisk, EngineError> {
        self.disk(&self.data)
    }
}

fn refuse_newer(folder: &Path) -> Result<(), EngineError> {
    let (path, mut start) = (folder.join(INDEX), Vec::new());
    files::absent_is_none(File::open(&path).and_then(|index| index.take(BLOCK).read_to_end(&mut start)))
        .cannot("read", &path)?;
    Ok(check_format(&start)?)
}

/// Removes a pool's lines, and its folder if nothing else is in it. A log, which may hold dirty data, stays.
pub fn remove(folder: &Path) -> Result<(), EngineError> {
    if !folder.join(DATA).exists() {
        return Ok(());
    }
    let _lock = files::open_locked(&folder.join(DATA))?;
    refuse_newer(folder)?;
    files::remove(&folder.join(INDEX))?;
    files::remove(&folder.join(DATA))?;
    let _ = fs::remove_dir(folder.join(LOGS));
    let _ = fs::remove_dir(folder);
    Ok(())
}

pub fn off(cause: &EngineError) -> String {
    format!("L2 is off ({cause}); mend l2.path and restart the engine")
}
