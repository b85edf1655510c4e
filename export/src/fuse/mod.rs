//! A block device made of a FUSE file under a loop device.
//!
//! The FUSE connection lives for as long as any process holds its descriptor. While only the keeper does, requests
//! wait in the kernel. When nobody does they fail, and that device never works again.

mod abi;
mod attachment;
mod channel;
mod courtesy;
mod device;
#[cfg(test)]
mod fuzz;
mod ioctl;
mod mount;
mod session;
mod sysfs;
mod tree;

use std::cell::RefCell;
use std::os::fd::AsFd;
use std::rc::Rc;

use larder_io::{Disk, Op, Task, spawn_scoped, unblock};

use self::attachment::Attachment;
use self::channel::Channel;
pub use self::mount::available;
use self::session::Session;
use self::sysfs::Number;
use crate::error::{Context, ExportError, Result};
use crate::{Export, Spec};

const FUSE_DEVICE: &str = "/dev/fuse";
/// Before the token, in the name of the FUSE file and of its connection at the keeper.
pub const KEPT_PREFIX: &str = "larder-";

pub struct FuseExport {
    attachment: Attachment,
    number: Number,
    /// Empty once stopped or suspended.
    server: RefCell<Option<Server>>,
}

struct Server {
    session: Rc<Session>,
    _task: Task,
}

impl Server {
    fn start(channel: Channel, disk: Rc<dyn Disk>, read_only: bool) -> Self {
        let session = Session::new(channel, disk, read_only);
        Self { _task: spawn_scoped(session.clone().serve()), session }
    }
}

pub async fn start(spec: &Spec, disk: Rc<dyn Disk>, previous: Option<&str>) -> Result<FuseExport> {
    let attachment = Attachment::new(spec);
    let size = disk.size();
    let mut preferred = previous.and_then(Number::parse);
    if let Some((channel, number)) = blocking(&attachment, move |it| it.resume(size, preferred)).await? {
        let server = Server::start(channel, disk.clone(), spec.read_only);
        // A crash in the middle of a stop leaves the device set to vanish.
        if blocking(&attachment, move |it| device::keep(number, &it.name)).await? {
            let export = FuseExport { attachment, number, server: RefCell::new(Some(server)) };
            export.resize().await?;
            return Ok(export);
        }
        preferred = preferred.or(Some(number));
    }
    // Whatever has a dead device open may have lost writes, and must not go on as if it had not.
    if let Some(number) = blocking(&attachment, Attachment::clear).await? {
        return Err(ExportError::Dead(number.path()));
    }
    let created = create(attachment.clone(), disk, spec.read_only, preferred).await;
    if created.is_err()
        && let Err(error) = blocking(&attachment, Attachment::clear).await
    {
        tracing::warn!(%error, "cannot remove a device that failed to start");
    }
    created
}

pub fn remove(spec: &Spec) -> Result<()> {
    Attachment::new(spec).clear().map(drop)
}

async fn create(it: Attachment, disk: Rc<dyn Disk>, read_only: bool, preferred: Option<Number>) -> Result<FuseExport> {
    let (connection, mount) = unblock(mount::mount).await?;
    let copy = connection.try_clone().context("copy the descriptor of", FUSE_DEVICE)?;
    let server = Server::start(Channel::new(connection), disk, read_only);
    let number = blocking(&it, move |it| device::create(mount.as_fd(), &it.name, read_only, preferred)).await?;
    // The keeper comes last. Until now a kill aborts the connection, which frees the thread that waits for it.
    blocking(&it, move |it| it.deposit(copy.as_fd())).await;
    Ok(FuseExport { attachment: it, number, server: RefCell::new(Some(server)) })
}

async fn blocking<T: Send + 'static>(it: &Attachment, job: impl FnOnce(&Attachment) -> T + Send + 'static) -> T {
    let it = it.clone();
    unblock(move || job(&it)).await
}

impl FuseExport {
    async fn close(&self) -> bool {
        let Some(server) = self.server.take() else { return false };
        server.session.close().await;
        true
    }
}

impl Export for FuseExport {
    fn address(&self) -> String {
        self.number.path().display().to_string()
    }

    fn resize(&self) -> Op<'_, Result<()>> {
        Op::new(async move {
            let number = self.number;
            let session = self.server.borrow().as_ref().map(|server| server.session.clone());
            let session = session.ok_or(ExportError::DeviceGone)?;
            if number.size()? == session.disk.size() {
                return Ok(());
            }
            session.announce_size().context("resize", number.path())?;
            blocking(&self.attachment, move |it| device::grow(number, &it.name)).await
        })
    }

    fn stop(&self) -> Op<'_, Result<()>> {
        Op::new(async move {
            let number = self.number;
            blocking(&self.attachment, move |it| device::detach(number, &it.name)).await?;
            self.close().await;
            blocking(&self.attachment, Attachment::release).await
        })
    }

    fn suspend(&self) -> Op<'_, ()> {
        Op::new(async move {
            if self.close().await {
                blocking(&self.attachment, Attachment::mark_paused).await;
            }
        })
    }
}
