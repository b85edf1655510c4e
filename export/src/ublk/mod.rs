//! A block device whose requests the kernel's ublk driver hands to this thread.
//!
//! The device belongs to the kernel, not to a descriptor. When its server dies, its requests wait for the next one,
//! however long that takes and whatever else has died. Whether they may go on is decided here: see [`Attachment::resume`].

mod abi;
mod control;
mod descriptors;
mod device;
mod held;
mod kernel;
mod nodes;
mod partition;
mod queues;
mod session;

use std::cell::RefCell;
use std::fs::File;
use std::os::fd::AsFd;
use std::rc::Rc;

use larder_io::{Disk, Op, Task, spawn_scoped, unblock};
use rustix::event::{EventfdFlags, eventfd};

use self::abi::DeviceInfo;
use self::device::Label;
pub use self::kernel::available;
use self::nodes::Number;
use self::queues::Queues;
use self::session::Session;
use crate::error::{Context, ExportError, Result};
use crate::{Export, Spec};

/// Before the token, in the name of a device's witness.
///
/// The witness is a descriptor that does nothing. If the keeper still has it, it still has all else that it was given.
/// It is not memory, which a standalone keeper holds only for a while.
pub const KEPT_PREFIX: &str = "ublk-";

pub struct UblkExport {
    attachment: Attachment,
    number: Number,
    /// Empty once stopped or suspended.
    server: RefCell<Option<(Rc<Session>, Task)>>,
}

#[derive(Clone)]
struct Attachment {
    spec: Spec,
    label: Label,
}

pub async fn start(spec: &Spec, disk: Rc<dyn Disk>, previous: Option<&str>) -> Result<UblkExport> {
    unblock(available).await?;
    partition::check_size(disk.size())?;
    let (attachment, previous) = (Attachment::new(spec), previous.and_then(Number::parse));
    if let Some(export) = attachment.resume(&disk, previous).await? {
        return Ok(export);
    }
    // Whatever has a dead device open may have lost writes, and must not go on as if it had not.
    let old = attachment.clear(previous).await?.or(previous);
    if let Some(number) = old
        && !attachment.blocking(move |it| it.label.is_gone(number)).await?
    {
        return Err(ExportError::Dead(number.volume().path()));
    }
    let created = attachment.create(disk, previous.or(old)).await;
    if created.is_err()
        && let Err(error) = attachment.clear(None).await
    {
        tracing::warn!(%error, "cannot remove a device that failed to start");
    }
    created
}

pub async fn remove(spec: &Spec) -> Result<()> {
    Attachment::new(spec).clear(None).await.map(drop)
}

impl Attachment {
    fn new(spec: &Spec) -> Self {
        Self { spec: spec.clone(), label: Label::of(&spec.token) }
    }

    async fn blocking<T: Send + 'static>(&self, job: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        let it = self.clone();
        unblock(move || job(&it)).await
    }

    fn witness(&self) -> String {
        format!("{KEPT_PREFIX}{}", self.spec.token)
    }

    /// Takes over the paused device, unless there is none or writes that it acknowledged may be gone.
    async fn resume(&self, disk: &Rc<dyn Disk>, likely: Option<Number>) -> Result<Option<UblkExport>> {
        let disk_size = disk.size();
        let Some(info) = self.blocking(move |it| it.find_intact(likely, disk_size)).await? else { return Ok(None) };
        let number = Number(info.device);
        let queues = match held::get(self.label) {
            Some(queues) => queues,
            None => match unblock(move || device::begin_recovery(number)).await? {
                Some(channel) => self.open(channel, &info)?,
                None => return Ok(None),
            },
        };
        let export = self.serve(queues, disk.clone(), number);
        self.blocking(move |it| it.publish(number).and_then(|()| device::end_recovery(number))).await?;
        export.resize().await?;
        Ok(Some(export))
    }

    fn find_intact(&self, likely: Option<Number>, disk_size: u64) -> Result<Option<DeviceInfo>> {
        let Some(info) = self.label.find_whole(likely)? else { return Ok(None) };
        if self.spec.writes_need_keeper && self.spec.keeper.try_fetch(&self.witness())?.is_none() {
            return Ok(None);
        }
        let volume = Number(info.device).volume();
        match volume.size()? {
            device_size if disk_size < device_size => {
                Err(ExportError::Shrunk { device: volume.path(), device_size, disk_size })
            }
            _ => Ok(Some(info)),
        }
    }

    async fn create(&self, disk: Rc<dyn Disk>, preferred: Option<Number>) -> Result<UblkExport> {
        let (info, channel) = self.blocking(move |it| it.label.add(preferred, it.spec.read_only)).await?;
        let (number, size) = (Number(info.device), disk.size());
        let export = self.serve(self.open(channel, &info)?, disk, number);
        self.blocking(move |it| device::start(number, size).and_then(|()| it.publish(number))).await?;
        Ok(export)
    }

    fn open(&self, channel: File, info: &DeviceInfo) -> Result<Rc<Queues>> {
        let queues = Queues::open(channel, info).context("serve", Number(info.device).channel().path())?;
        Ok(held::insert(self.label, queues))
    }

    fn serve(&self, queues: Rc<Queues>, disk: Rc<dyn Disk>, number: Number) -> UblkExport {
        let session = Session::new(queues, disk, self.spec.read_only);
        let server = Some((session.clone(), spawn_scoped(session.serve())));
        UblkExport { attachment: self.clone(), number, server: server.into() }
    }

    /// Gives the volume its node, and the keeper its witness.
    fn publish(&self, number: Number) -> Result<()> {
        let path = number.volume().provide().context("make", number.volume().path())?;
        let witness = eventfd(0, EventfdFlags::CLOEXEC).context("make a descriptor for", path)?;
        self.spec.keeper.deposit(&self.witness(), witness.as_fd());
        Ok(())
    }

    /// Removes everything, and returns the device that there was. If that is still open, it goes when it is closed.
    async fn clear(&self, likely: Option<Number>) -> Result<Option<Number>> {
        // The kernel waits for the requests that it has given this thread.
        let _refusing = held::get(self.label).map(|queues| spawn_scoped(session::refuse(queues)));
        let deleted = self.blocking(move |it| it.label.delete(likely)).await?;
        held::release(self.label);
        self.blocking(|it| it.spec.keeper.release(&it.witness())).await;
        Ok(deleted)
    }
}

impl Export for UblkExport {
    fn address(&self) -> String {
        self.number.volume().path().display().to_string()
    }

    fn resize(&self) -> Op<'_, Result<()>> {
        Op::new(async move {
            let size = self.server.borrow().as_ref().map(|(session, _)| session.disk.size());
            let (number, size) = (self.number, size.ok_or(ExportError::DeviceGone)?);
            let grow = move |it: &Attachment| match it.label.find_whole(Some(number))? {
                Some(info) if info.device == number.0 && number.volume().size()? >= size => Ok(()),
                Some(info) if info.device == number.0 => partition::resize(number, size),
                _ => Err(ExportError::DeviceGone),
            };
            self.attachment.blocking(grow).await
        })
    }

    fn stop(&self) -> Op<'_, Result<()>> {
        Op::new(async move {
            let number = self.number;
            self.attachment.blocking(move |it| it.label.withdraw(number)).await?;
            self.suspend().await;
            self.attachment.clear(Some(number)).await.map(drop)
        })
    }

    fn suspend(&self) -> Op<'_, ()> {
        Op::new(async move {
            if let Some((session, _task)) = self.server.take() {
                session.close().await;
            }
        })
    }
}
