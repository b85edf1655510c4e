//! An attached volume of a directory.

mod data;
mod io;
mod load;
mod manage;
mod top;
mod upkeep;
mod view;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;

use larder_io::{
    Buf, Disk, Erase, Event, Lineage, Op, RangeLock, Result, Source, Task, check_range, spawn, spawn_scoped, unblock,
};

use self::data::Data;
use self::load::Loaded;
use self::top::Top;
use self::view::{Holder, View};
use super::format::{Layout, Token};
use crate::error::CLOSED;
use crate::lock::{OWNER_WAIT, while_busy};
use crate::{Name, Origin, OriginError};

const EVERYTHING: Range<u64> = 0..u64::MAX;

struct Volume {
    layout: Layout,
    name: Name,
    lease: String,
    size: Cell<u64>,
    view: RefCell<View>,
    /// Taken at close.
    top: RefCell<Option<Rc<Top>>>,
    /// Changes to a block take turns. Reads take none, unless a change disturbs them.
    turns: RangeLock,
    /// Held by whatever replaces the top or its files. It is taken before `turns`.
    managing: RangeLock,
    following: RangeLock,
    needs_upkeep: Event,
}

impl Volume {
    fn top(&self) -> Result<Rc<Top>> {
        let top = self.top.borrow().clone().ok_or(CLOSED)?;
        top.check().map(|()| top)
    }

    fn check_open(&self) -> Result<()> {
        self.top.borrow().as_ref().map(drop).ok_or(CLOSED)
    }
}

struct DirectoryOrigin {
    volume: Rc<Volume>,
    identity: String,
    found_stamp: Token,
    parents: Vec<String>,
    _upkeep: Task,
}

pub async fn open(root: &Path, name: &Name, resume: Option<&str>) -> crate::error::Result<Rc<dyn Origin>> {
    let (layout, name) = (Layout::new(root), name.clone());
    let loading = (layout.clone(), name.clone(), resume.map(str::to_owned));
    let load = move || while_busy(OWNER_WAIT, || load::load(&loading.0, &loading.1, loading.2.as_deref()));
    let Loaded { record, found_stamp, map, frozen, top } = unblock(load).await?;

    let (mut parents, mut holders) = (Vec::new(), Vec::new());
    for load::Frozen { header, files, is_visible } in frozen {
        let source = if is_visible { Source::Parent(parents.len()) } else { Source::Private };
        parents.extend(is_visible.then(|| format!("layer:{}", header.image)));
        holders.push(Holder { layer: header.id, data: Data::new(header.data, files)?, source });
    }
    let top = Top::new(top)?;
    holders.push(Holder { layer: record.top, data: top.data.clone(), source: Source::Private });
    let volume = Rc::new(Volume {
        layout,
        name,
        lease: load::lease(&record),
        size: Cell::new(record.size),
        view: RefCell::new(View { map, holders }),
        top: RefCell::new(Some(top)),
        turns: RangeLock::default(),
        managing: RangeLock::default(),
        following: RangeLock::default(),
        needs_upkeep: Event::default(),
    });
    let _upkeep = spawn_scoped(volume.clone().keep_up());
    Ok(Rc::new(DirectoryOrigin { volume, identity: format!("volume:{}", record.id), found_stamp, parents, _upkeep }))
}

impl DirectoryOrigin {
    /// Runs a change to its end even if the caller stops waiting. Stopped halfway, it could leave the map in memory
    /// behind the log, or let its write land in a layer that has been frozen since.
    fn run<T: 'static>(&self, change: impl AsyncFnOnce(&Volume) -> T + 'static) -> Op<'_, T> {
        Op::new(async move {
            let (volume, shared) = (self.volume.clone(), Rc::new((RefCell::new(None), Event::default())));
            let (outcome, done) = &*shared.clone();
            spawn(async move {
                let outcome = change(&volume).await;
                shared.0.replace(Some(outcome));
                shared.1.notify();
            });
            loop {
                if let Some(outcome) = outcome.take() {
                    return outcome;
                }
                done.wait().await;
            }
        })
    }
}

impl Disk for DirectoryOrigin {
    fn size(&self) -> u64 {
        self.volume.size.get()
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        Op::new(async move {
            check_range(self.size(), offset, len as u64)?;
            self.volume.read(offset..offset + len as u64).await
        })
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        self.run(async move |volume| {
            check_range(volume.size.get(), offset, data.len() as u64)?;
            volume.write(offset, data).await
        })
    }

    fn erase(&self, offset: u64, len: u64, _how: Erase) -> Op<'_, Result<()>> {
        self.run(async move |volume| {
            check_range(volume.size.get(), offset, len)?;
            volume.erase(offset..offset + len).await
        })
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        self.run(async |volume| volume.top()?.flush().await)
    }
}

impl Lineage for DirectoryOrigin {
    fn parents(&self) -> &[String] {
        &self.parents
    }

    fn locate(&self, offset: u64, len: u64) -> (Source, u64) {
        match self.volume.check_open() {
            Ok(()) => self.volume.view.borrow().locate(offset, len),
            Err(_) => (Source::Private, len.max(1)),
        }
    }
}

impl Origin for DirectoryOrigin {
    fn identity(&self) -> String {
        self.identity.clone()
    }

    fn found_stamp(&self) -> Option<String> {
        Some(self.found_stamp.to_string())
    }

    fn lease(&self) -> Option<String> {
        Some(self.volume.lease.clone())
    }

    fn lineage(self: Rc<Self>) -> Option<Rc<dyn Lineage>> {
        Some(self)
    }

    fn is_read_only(&self) -> bool {
        false
    }

    fn grow(&self, size: u64) -> Op<'_, std::result::Result<(), OriginError>> {
        self.run(async move |volume| volume.grow(size).await)
    }

    fn snapshot(&self, id: &str) -> Op<'_, std::result::Result<(), OriginError>> {
        let name = id.parse();
        self.run(async move |volume| volume.snapshot(name?).await)
    }

    fn close(&self) -> Op<'_, std::result::Result<Option<String>, OriginError>> {
        self.run(async |volume| Ok(volume.close().await?.map(String::from)))
    }
}
