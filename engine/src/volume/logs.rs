//! Finding, making and removing a volume's logs of dirty data.

use std::cell::RefCell;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use larder_cache::{LogDisks, Outline, RecoveryError, Stack, Volume};
use larder_control::VolumeName;
use larder_export::Keeper;
use larder_io::{BLOCK, Disk, FileDisk, unblock};

use super::Served;
use super::ram_disk::RamDisk;
use crate::error::{Context, EngineError, VolumeError};
use crate::state::{DiskLog, VolumeRecord, files};
use crate::worker::Worker;

/// Starts the name under which the keeper holds the outline of a log on L2.
pub const OUTLINE: &str = "outline-";

/// The disks of a volume's logs, which grow with their tiers.
#[derive(Default)]
pub(super) struct LogFiles {
    in_ram: RefCell<Option<Rc<RamDisk>>>,
    on_disk: RefCell<Option<Rc<FileDisk>>>,
}

/// The name under which the keeper holds a volume's log in RAM.
fn ram_log_name(record: &VolumeRecord) -> String {
    format!("{}{}", Keeper::DIRTY, record.token)
}

fn outline_name(record: &VolumeRecord) -> String {
    format!("{OUTLINE}{}", record.token)
}

/// Opens a sparse file, and makes it at least `size` bytes long. It is created unless it must `have` some already.
async fn open_disk(path: PathBuf, size: u64, have: u64) -> Result<Rc<FileDisk>, EngineError> {
    let opening = path.clone();
    let file = unblock(move || {
        if let Some(folder) = opening.parent().filter(|_| have == 0) {
            files::make_dir(folder)?;
        } else if opening.metadata().cannot("open", &opening)?.len() < have {
            return Err(io::Error::other("it has been cut short")).cannot("use", &opening);
        }
        let file = files::open_locked(&opening)?;
        if file.metadata().cannot("measure", &opening)?.len() < size {
            file.set_len(size)
                .and_then(|()| file.sync_all())
                .and_then(|()| files::sync_parent(&opening))
                .cannot("resize", &opening)?;
        }
        Ok::<_, EngineError>(file)
    });
    // After a sync has failed, a log counts on nothing that was written before it.
    Ok(Rc::new(FileDisk::new(file.await?).cannot("open", &path)?.recoverable()))
}

fn lost(reason: impl ToString, is_final: bool) -> VolumeError {
    VolumeError::Lost { reason: reason.to_string(), is_final }
}

impl Worker {
    async fn ledger(&self, name: &VolumeName, create: bool) -> Result<Rc<FileDisk>, EngineError> {
        open_disk(self.node.state.ledger_path(name), BLOCK, if create { 0 } else { BLOCK }).await
    }

    /// Whether a volume that is not being served may have writes in either of its logs.
    pub async fn may_be_dirty(&self, record: &VolumeRecord) -> bool {
        let in_ram = match self.held_ram_log(record).await {
            Ok(Some((disk, key))) => LogDisks::may_be_dirty(&disk, key).await,
            outcome => outcome.is_err(),
        };
        in_ram || self.disk_log_may_be_dirty(record).await
    }

    pub(super) async fn disk_log_may_be_dirty(&self, record: &VolumeRecord) -> bool {
        let Some(log) = &record.disk_log else { return false };
        match self.ledger(&record.name, false).await {
            Ok(ledger) => LogDisks::may_be_dirty(&*ledger, log.key).await,
            Err(_) => true,
        }
    }

    /// Puts the logs that the volume has, and those that its modes ask for, over its clean lines. A log that cannot be
    /// made costs only the mode.
    pub(super) async fn stack(
        &self,
        record: &mut VolumeRecord,
        clean: Volume,
        files: &LogFiles,
    ) -> Result<Stack, VolumeError> {
        let [in_ram, on_disk] = clean.wants_logs();
        let disk_log = self.disk_log(record, on_disk, files).await?;
        let ram_log = self.ram_log(record, in_ram, files).await?;
        match Stack::open(clean, ram_log, disk_log).await {
            Ok(stack) => Ok(stack),
            Err(RecoveryError::Disk(error)) if !self.may_be_dirty(record).await => Err(error.into()),
            // A disk that is not mounted yet, or that fails, may come back.
            Err(error) => Err(lost(&error, !matches!(error, RecoveryError::Disk(_) | RecoveryError::NoLog))),
        }
    }

    /// Gives a volume that is being served the logs that its modes now ask for, as large as the pool now allows.
    pub(super) async fn keep_up_logs(&self, served: &Served) -> Result<(), VolumeError> {
        let (files, size) = (&served.log_files, self.node.pool.log_size());
        let (wanted, has) = (served.cached.clean().wants_logs(), served.cached.has_logs());
        let mut record = served.record();
        let made = async {
            let on_disk = if wanted[1] && !has[1] { self.disk_log(&mut record, true, files).await? } else { None };
            let in_ram = if wanted[0] && !has[0] { self.ram_log(&mut record, true, files).await? } else { None };
            Ok::<_, VolumeError>((in_ram, on_disk))
        };
        let made = made.await;
        served.record.replace(record);
        let (in_ram, on_disk) = made?;
        served.cached.add_logs(in_ram, on_disk).await.map_err(|error| VolumeError::NoLog(error.to_string()))?;
        let (in_ram, on_disk) = (files.in_ram.borrow().clone(), files.on_disk.borrow().clone());
        in_ram.map_or(Ok(()), |disk| disk.grow(size)).cannot("resize", Path::new("a log in RAM"))?;
        if let Some(disk) = on_disk.filter(|disk| disk.size() < size) {
            let file = disk.shared_file();
            let grown = unblock(move || file.set_len(size).and_then(|()| file.sync_all())).await;
            grown.and_then(|()| disk.refresh_size()).cannot("resize", Path::new("a log on L2"))?;
        }
        Ok(())
    }

    async fn disk_log(
        &self,
        record: &mut VolumeRecord,
        wanted: bool,
        kept: &LogFiles,
    ) -> Result<Option<LogDisks>, VolumeError> {
        let size = self.node.pool.log_size();
        // Its lock would keep it from being opened again.
        kept.on_disk.take();
        let keep = |log: Rc<FileDisk>| kept.on_disk.borrow_mut().insert(log).clone();
        if let Some(DiskLog { path, key, size: made_size }) = record.disk_log.clone()
            && self.disk_log_may_be_dirty(record).await
        {
            let ledger = self.ledger(&record.name, false).await.map_err(|error| lost(error, false))?;
            return Ok(Some(LogDisks {
                log: keep(open_disk(path, size, made_size).await.map_err(|error| lost(error, false))?),
                ledger,
                key,
                outline: self.outline(record).await,
            }));
        }
        // A log that is clean is made anew, wherever L2 is now.
        if let Some(DiskLog { path, .. }) = record.disk_log.clone() {
            self.amend_volume(record, |record| record.disk_log = None).await?;
            let _ = unblock(move || files::remove(&path)).await;
        }
        let Some(l2) = self.node.l2.get().filter(|_| wanted) else { return Ok(None) };
        let (path, key) = (l2.log_path(&record.name, &record.token), files::random()? as u64);
        let log = match open_disk(path.clone(), size, 0).await {
            Ok(log) => keep(log),
            Err(error) => {
                tracing::warn!(volume = %record.name, %error, "cannot make a log on L2, so writes go through");
                return Ok(None);
            }
        };
        let ledger = self.ledger(&record.name, true).await?;
        LogDisks::format(&*ledger, key).await?;
        self.amend_volume(record, |record| record.disk_log = Some(DiskLog { path, key, size })).await?;
        Ok(Some(LogDisks { log, ledger, key, outline: self.outline(record).await }))
    }

    /// The one that the keeper holds, or a new one. Without it a restart only takes longer.
    async fn outline(&self, record: &VolumeRecord) -> Option<Rc<Outline>> {
        let (name, keeper) = (outline_name(record), self.node.keeper.clone());
        let find = move || {
            let new = || Outline::new().inspect(|outline| keeper.deposit(&name, outline.as_fd())).ok();
            keeper.fetch(&name).map(Outline::from).or_else(new)
        };
        unblock(find).await.map(Rc::new)
    }

    /// The log in RAM that an earlier process left, and its key. A keeper that is slow to answer is an error.
    async fn held_ram_log(&self, record: &VolumeRecord) -> Result<Option<(RamDisk, u64)>, VolumeError> {
        let (Some(key), name, keeper) = (record.ram_log, ram_log_name(record), self.node.keeper.clone()) else {
            return Ok(None);
        };
        let Some(fd) = unblock(move || keeper.try_fetch(&name)).await? else { return Ok(None) };
        let disk = RamDisk::adopt(fd, self.node.pool.log_size()).cannot("adopt", Path::new("a log in RAM"))?;
        Ok(LogDisks::is_ledger(&disk, key).await.then_some((disk, key)))
    }

    async fn ram_log(
        &self,
        record: &mut VolumeRecord,
        wanted: bool,
        kept: &LogFiles,
    ) -> Result<Option<LogDisks>, VolumeError> {
        let (size, name, keeper) = (self.node.pool.log_size(), ram_log_name(record), self.node.keeper.clone());
        let disks = |disk: RamDisk, key| {
            let disk = kept.in_ram.borrow_mut().insert(Rc::new(disk)).clone();
            Some(LogDisks { log: disk.clone(), ledger: disk, key, outline: None })
        };
        if let Some((disk, key)) = self.held_ram_log(record).await? {
            return Ok(disks(disk, key));
        }
        if record.ram_log.is_some() {
            // Writes may have gone with it, so nothing may go on using the device as if they had not.
            self.fail_device(record).await?;
            self.amend_volume(record, |record| record.ram_log = None).await?;
        }
        if !wanted {
            return Ok(None);
        }
        let (disk, key) = (RamDisk::new(size).cannot("create", Path::new("a log in RAM"))?, files::random()? as u64);
        LogDisks::format(&disk, key).await?;
        let fd = disk.fd().try_clone_to_owned().cannot("share", Path::new("a log in RAM"))?;
        unblock(move || keeper.deposit(&name, fd.as_fd())).await;
        self.amend_volume(record, |record| record.ram_log = Some(key)).await?;
        Ok(disks(disk, key))
    }

    /// Lets go of all that the keeper holds of the volume's logs.
    pub(super) async fn release_memory(&self, record: &VolumeRecord) {
        let (names, keeper) = ([ram_log_name(record), outline_name(record)], self.node.keeper.clone());
        unblock(move || names.iter().for_each(|name| keeper.release(name))).await;
    }

    /// For a volume whose record is gone.
    pub(super) async fn remove_logs(&self, record: &VolumeRecord) -> Result<(), EngineError> {
        self.release_memory(record).await;
        let here = self.node.l2.get().map(|l2| l2.log_path(&record.name, &record.token));
        let ledger = self.node.state.ledger_path(&record.name);
        let paths: Vec<_> =
            [Some(ledger), here, record.disk_log.clone().map(|log| log.path)].into_iter().flatten().collect();
        unblock(move || paths.iter().try_for_each(|path| files::remove(path))).await
    }

    /// Removes the logs of a name that is not attached. Returns whether there were any.
    pub async fn remove_stray_logs(&self, name: VolumeName) -> Result<bool, VolumeError> {
        let node = self.node.clone();
        let remove = move || {
            let logs = node
                .l2
                .get()
                .into_iter()
                .flat_map(|l2| l2.logs())
                .filter(|(owner, _)| owner == name.as_str())
                .map(|(_, path)| path);
            let paths: Vec<_> = logs.chain([node.state.ledger_path(&name)]).filter(|path| path.exists()).collect();
            paths.iter().try_for_each(|path| files::remove(path)).map(|()| !paths.is_empty())
        };
        Ok(unblock(remove).await?)
    }
}
