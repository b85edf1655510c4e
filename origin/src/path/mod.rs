//! A file or a block device as an origin.

mod identity;
mod lease;
pub mod loan;

use std::cell::{Cell, RefCell};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use larder_io::{Buf, Disk, Erase, Error, FileDisk, Op, RangeLock, check_range, unblock};
use rustix::fs::OFlags;

pub use self::identity::{contents_stamp, version_of};
use crate::error::{CLOSED, Context, OriginError, Result};
use crate::lock::{OWNER_WAIT, try_lock, while_busy};
use crate::{Name, Origin, check_size};

pub struct PathOrigin {
    path: PathBuf,
    /// Taken at close, because only closing the descriptor releases a device.
    disk: RefCell<Option<Rc<FileDisk>>>,
    size: Cell<u64>,
    facts: Facts,
    managing: RangeLock,
}

struct Facts {
    is_device: bool,
    read_only: bool,
    identity: String,
    stamp: Option<String>,
    lease: Option<String>,
}

impl PathOrigin {
    pub async fn open(path: &Path, resume: Option<&str>) -> Result<Self> {
        let (owned, resume) = (path.to_owned(), resume.map(str::to_owned));
        let (file, facts) = unblock(move || while_busy(OWNER_WAIT, || claim(&owned, resume.as_deref()))).await?;
        Self::over(path, file, facts)
    }

    /// A loan's turn serves as both lease and stamp.
    pub async fn borrow(socket: &Path, key: &Name, resume: Option<&str>) -> Result<Self> {
        let (socket, key, resume) = (socket.to_owned(), key.clone(), resume.map(str::to_owned));
        let (path, file, facts) = unblock(move || {
            let loan = loan::borrow(&socket, &key)?;
            let lease = loan.turn.to_string();
            if resume.as_ref().is_some_and(|resume| *resume != lease) {
                return Err(OriginError::TakenOver { volume: key.to_string() });
            }
            let is_it = |found: fs::Metadata| found.file_type().is_block_device() && found.rdev() == loan.number;
            if !fs::metadata(&loan.path).is_ok_and(is_it) {
                return Err(OriginError::NotLent(format!("{} is not the device that was lent", loan.path.display())));
            }
            let (file, facts) = while_busy(OWNER_WAIT, || claim(&loan.path, None))?;
            let stamp = resume.or_else(|| Some(loan.turn.wrapping_sub(1).to_string()));
            let identity = format!("lent:{}", loan.identity);
            Ok((loan.path, file, Facts { identity, stamp, lease: Some(lease), ..facts }))
        })
        .await?;
        Self::over(&path, file, facts)
    }

    fn over(path: &Path, file: File, facts: Facts) -> Result<Self> {
        let disk = FileDisk::new(file).cannot("open", path)?;
        Ok(Self {
            path: path.to_owned(),
            size: Cell::new(disk.size()),
            disk: RefCell::new(Some(Rc::new(disk))),
            facts,
            managing: RangeLock::default(),
        })
    }

    fn disk(&self) -> larder_io::Result<Rc<FileDisk>> {
        self.disk.borrow().clone().ok_or(CLOSED)
    }

    fn disk_to_change(&self, offset: u64, len: u64) -> larder_io::Result<Rc<FileDisk>> {
        check_range(self.size(), offset, len)?;
        if self.facts.read_only { Err(Error::ReadOnly) } else { self.disk() }
    }
}

/// Opens `path` and locks the very descriptor that does the I/O, which the kernel holds until the last write lands.
fn claim(path: &Path, resume: Option<&str>) -> Result<(File, Facts)> {
    let what = || path.display().to_string();
    let kind = match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(OriginError::NotFound { what: what() }),
        result => result.cannot("open", path)?.file_type(),
    };
    let is_device = kind.is_block_device();
    if !is_device && !kind.is_file() {
        return Err(OriginError::BadAddress { address: what(), fix: "name a regular file or a block device" });
    }
    let flags = if is_device { OFlags::EXCL } else { OFlags::empty() };
    let open = |write| File::options().read(true).write(write).custom_flags(flags.bits().cast_signed()).open(path);
    let (opened, read_only) = match open(true) {
        Err(error) if matches!(error.kind(), io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::PermissionDenied) => {
            (open(false), true)
        }
        opened => (opened, false),
    };
    let file = match opened {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => return Err(OriginError::Busy { what: what() }),
        opened => opened.cannot("open", path)?,
    };
    let facts = if is_device {
        let device = identity::Device::of(&file, path).cannot("inspect", path)?;
        Facts {
            is_device,
            read_only: read_only || device.read_only,
            identity: device.identity,
            stamp: None,
            lease: None,
        }
    } else {
        try_lock(&file, path)?;
        let identity = identity::of_file(&file, path).cannot("inspect", path)?;
        let stamp = Some(identity::stamp(&file).cannot("inspect", path)?);
        let lease = match resume {
            Some(lease) if lease::has_passed(&file, lease) => return Err(OriginError::TakenOver { volume: what() }),
            Some(lease) => Some(lease.to_owned()),
            None if read_only => None,
            None => lease::draw(&file),
        };
        Facts { is_device, read_only, identity, stamp, lease }
    };
    check_size(io::Seek::seek(&mut &file, io::SeekFrom::End(0)).cannot("measure", path)?)?;
    Ok((file, facts))
}

impl Disk for PathOrigin {
    fn size(&self) -> u64 {
        self.size.get()
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, larder_io::Result<Buf>> {
        Op::new(async move {
            check_range(self.size(), offset, len as u64)?;
            self.disk()?.read(offset, len).await
        })
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, larder_io::Result<()>> {
        Op::new(async move { self.disk_to_change(offset, data.len() as u64)?.write(offset, data).await })
    }

    fn erase(&self, offset: u64, len: u64, how: Erase) -> Op<'_, larder_io::Result<()>> {
        Op::new(async move { self.disk_to_change(offset, len)?.erase(offset, len, how).await })
    }

    fn flush(&self) -> Op<'_, larder_io::Result<()>> {
        Op::new(async move {
            let disk = self.disk()?;
            if self.facts.read_only { Ok(()) } else { disk.flush().await }
        })
    }
}

impl Origin for PathOrigin {
    fn identity(&self) -> String {
        self.facts.identity.clone()
    }

    fn found_stamp(&self) -> Option<String> {
        self.facts.stamp.clone()
    }

    fn lease(&self) -> Option<String> {
        self.facts.lease.clone()
    }

    fn is_read_only(&self) -> bool {
        self.facts.read_only
    }

    fn grow(&self, wanted: u64) -> Op<'_, Result<()>> {
        Op::new(async move {
            check_size(wanted)?;
            let _alone = self.managing.lock(0..1).await;
            let disk = self.disk()?;
            if wanted <= self.size() {
                return Ok(());
            }
            if !self.facts.is_device && !self.facts.read_only {
                let file = disk.shared_file();
                let extend = move || {
                    if file.metadata()?.len() < wanted {
                        file.set_len(wanted)?;
                    }
                    file.sync_all()
                };
                unblock(extend).await.cannot("grow", &self.path)?;
            }
            let size = disk.refresh_size().cannot("measure", &self.path)?;
            if size < wanted {
                return Err(OriginError::CannotGrow { size, wanted });
            }
            check_size(size)?;
            self.size.set(size);
            Ok(())
        })
    }

    fn close(&self) -> Op<'_, Result<Option<String>>> {
        Op::new(async move {
            let _alone = self.managing.lock(0..1).await;
            let flushed = self.flush().await;
            let disk = self.disk.take().ok_or(CLOSED)?;
            flushed?;
            if self.facts.is_device {
                // Only a lent one has a lease.
                return Ok(self.facts.lease.clone());
            }
            let file = disk.shared_file();
            let release = move || {
                let stamp = identity::settled_stamp(&file)?;
                file.unlock().map(|()| Some(stamp))
            };
            unblock(release).await.cannot("close", &self.path)
        })
    }
}
