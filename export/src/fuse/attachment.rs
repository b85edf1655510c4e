//! What a token leaves outside the process: a loop device, a descriptor with the keeper, and a marker. All of it blocks.

use std::fs;
use std::os::fd::BorrowedFd;
use std::path::PathBuf;

use rustix::io::Errno;

use super::abi::notify;
use super::channel::Channel;
use super::device;
use super::sysfs::Number;
use crate::error::{Context, ExportError, Result, unless_missing};
use crate::{Keeper, Spec};

#[derive(Clone)]
pub struct Attachment {
    /// Of the FUSE file, and of its connection at the keeper.
    pub name: String,
    keeper: Keeper,
    /// Exists while no request has been taken and left unanswered. Only kernels that cannot resend need it.
    marker: PathBuf,
}

impl Attachment {
    pub fn new(spec: &Spec) -> Self {
        let marker = spec.dir.join(format!("{}.paused", spec.token));
        Self { name: format!("{}{}", super::KEPT_PREFIX, spec.token), keeper: spec.keeper.clone(), marker }
    }

    pub fn deposit(&self, connection: BorrowedFd<'_>) {
        self.keeper.deposit(&self.name, connection);
    }

    /// Takes over the paused device, with the requests that its last server left unanswered put back in the queue.
    pub fn resume(&self, disk_size: u64, likely: Option<Number>) -> Result<Option<(Channel, Number)>> {
        let Some(channel) = self.keeper.try_fetch(&self.name)?.map(Channel::new) else { return Ok(None) };
        let Some(number) = Number::find(&self.name, likely)?.filter(|_| !channel.is_dead()) else { return Ok(None) };
        let device_size = number.size()?;
        if disk_size < device_size {
            return Err(ExportError::Shrunk { device: number.path(), device_size, disk_size });
        }
        let answered_all = self.marker.exists();
        self.unmark()?;
        match channel.notify(notify::RESEND, &[]) {
            Ok(()) => {}
            // Before Linux 6.9. A request that was taken and never answered would hang, and failing is better.
            Err(Errno::INVAL) if answered_all || number.counters_at_rest().is_some() => {}
            Err(Errno::INVAL) => return Ok(None),
            Err(error) => return Err(error).context("resume", number.path()),
        }
        Ok(Some((channel, number)))
    }

    pub fn mark_paused(&self) {
        let marked = fs::create_dir_all(crate::socket::folder(&self.marker)).and_then(|()| fs::write(&self.marker, ""));
        if let Err(error) = marked {
            tracing::warn!(%error, path = %self.marker.display(), "cannot record that a device is paused");
        }
    }

    /// Lets go of the connection, which fails all I/O unless a session still has it.
    pub fn release(&self) -> Result<()> {
        self.keeper.release(&self.name);
        self.unmark()
    }

    /// Removes everything. Returns the device if it is still open, in which case it goes when it is closed.
    pub fn clear(&self) -> Result<Option<Number>> {
        self.release()?;
        let Some(number) = Number::find(&self.name, None)? else { return Ok(None) };
        Ok((!device::discard(number, &self.name)?).then_some(number))
    }

    fn unmark(&self) -> Result<()> {
        unless_missing(fs::remove_file(&self.marker)).context("remove", &self.marker)
    }
}
