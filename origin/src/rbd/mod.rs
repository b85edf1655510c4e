//! A Ceph RBD image as an origin, through librbd.

mod address;
mod cluster;
mod error;
mod ffi;
mod flight;
mod header;
mod image;
mod io;
mod layers;
mod parents;
mod pool;
mod session;
mod sources;
mod store;
mod turn;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use larder_io::{Disk, Lineage, Op, RangeLock, SECTOR, Source, unblock};

pub use self::address::{CephAccess, ImageName, RbdAddress};
use self::error::Doing;
pub use self::error::RbdError;
use self::flight::Flights;
pub use self::header::Claimant;
use self::session::{Found, Session};
use self::sources::Sources;
pub use self::store::RbdStore;
use crate::error::{CLOSED, Result};
use crate::{Name, Origin, check_size};

pub struct RbdOrigin {
    /// Taken at close. Dropping the last reference blocks, so that is left to another thread.
    session: RefCell<Option<Arc<Session>>>,
    flights: Flights,
    name: String,
    size: Cell<u64>,
    sources: RefCell<Sources>,
    parents: Vec<String>,
    identity: String,
    found_stamp: String,
    lease: String,
    /// It stays set, since Ceph forgets a blocklisting in the end.
    is_fenced: Cell<bool>,
    managing: RangeLock,
}

impl RbdOrigin {
    pub async fn open(address: &RbdAddress, resume: Option<&str>) -> Result<Self> {
        let (opening, resume) = (address.clone(), resume.map(str::to_owned));
        let (session, sources, Found { identity, stamp, lease, chain }) = unblock(move || {
            Session::open(&opening, resume.as_deref())
                .map(|(session, found)| (session, Sources::new(&found.chain), found))
        })
        .await?;
        Ok(Self {
            session: RefCell::new(Some(Arc::new(session))),
            flights: Flights::default(),
            name: address.image.to_string(),
            size: Cell::new(chain.image.size),
            sources: RefCell::new(sources),
            parents: chain.parents.into_iter().map(|(identity, _)| identity).collect(),
            identity,
            found_stamp: stamp,
            lease,
            is_fenced: Cell::new(false),
            managing: RangeLock::default(),
        })
    }

    fn session(&self) -> larder_io::Result<Arc<Session>> {
        self.session.borrow().clone().filter(|_| !self.is_fenced.get()).ok_or(CLOSED)
    }

    /// Runs a call that blocks on another thread.
    async fn manage<T: Send + 'static>(&self, call: impl FnOnce(&Session) -> Result<T> + Send + 'static) -> Result<T> {
        let (session, in_use) = (self.session()?, self.flights.uses.begin());
        unblock(move || {
            let _in_use = in_use;
            call(&session)
        })
        .await
    }

    /// Refuses new requests, and hands the session to `end` on another thread once the old ones are over.
    fn end<T: Send + 'static, F: FnOnce(Arc<Session>) -> T + Send + 'static>(
        &self,
        end: F,
    ) -> larder_io::Result<impl Future<Output = T> + use<T, F>> {
        let (session, uses) = (self.session.take().ok_or(CLOSED)?, self.flights.uses.clone());
        Ok(unblock(move || {
            uses.wait_for_none();
            end(session)
        }))
    }

    fn release(&self) -> larder_io::Result<impl Future<Output = Option<String>> + use<>> {
        let is_fenced = self.is_fenced.get();
        self.end(move |session| {
            let warn = |error: &_| tracing::warn!(%error, "cannot stamp the image, so its cache will not be kept");
            if is_fenced { None } else { session.release().inspect_err(warn).ok() }
        })
    }
}

impl Drop for RbdOrigin {
    fn drop(&mut self) {
        drop(self.release());
    }
}

impl Lineage for RbdOrigin {
    fn parents(&self) -> &[String] {
        &self.parents
    }

    fn locate(&self, offset: u64, len: u64) -> (Source, u64) {
        self.sources.borrow().locate(offset, len)
    }
}

impl Origin for RbdOrigin {
    fn identity(&self) -> String {
        self.identity.clone()
    }

    fn found_stamp(&self) -> Option<String> {
        Some(self.found_stamp.clone())
    }

    fn lease(&self) -> Option<String> {
        Some(self.lease.clone())
    }

    fn lineage(self: Rc<Self>) -> Option<Rc<dyn Lineage>> {
        Some(self)
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn grow(&self, wanted: u64) -> Op<'_, Result<()>> {
        Op::new(async move {
            check_size(wanted)?;
            let _alone = self.managing.lock(0..1).await;
            if wanted > self.size() {
                let size = self.manage(move |it| it.image.grow(wanted).doing("grow", &it.header.what())).await?;
                self.sources.borrow_mut().grow(size);
                self.size.set(size - size % SECTOR);
            }
            Ok(())
        })
    }

    fn snapshot(&self, id: &str) -> Op<'_, Result<()>> {
        let name = id.parse::<Name>();
        Op::new(async move {
            let name = name?;
            self.manage(move |it| it.image.snapshot(name.as_str()).doing("take a snapshot of", &it.header.what())).await
        })
    }

    fn close(&self) -> Op<'_, Result<Option<String>>> {
        Op::new(async move {
            let flushed = self.flush().await;
            let stamp = self.release()?.await;
            Ok(flushed.map(|()| stamp)?)
        })
    }

    /// librbd cannot close an image and leave it locked, so the image stays open until the process ends.
    fn suspend(&self) -> Op<'_, Result<Option<String>>> {
        Op::new(async move {
            let flushed = self.flush().await;
            self.end(std::mem::forget)?.await;
            Ok(flushed.map(|()| None)?)
        })
    }
}
