//! I/O on a layer's data files.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;
use larder_io::{Buf, Disk, Erase, Error, FileDisk, MAX_TRANSFER, Result};

use crate::directory::format::DataId;
use crate::directory::format::data::{SEGMENT, locate};

pub struct Data {
    pub id: DataId,
    segments: RefCell<Vec<Rc<Segment>>>,
}

struct Segment {
    disk: FileDisk,
    unsynced: Cell<bool>,
}

impl Data {
    pub fn new(id: DataId, files: Vec<File>) -> Result<Rc<Self>> {
        let data = Self { id, segments: RefCell::default() };
        data.add(files).map(|()| Rc::new(data))
    }

    pub fn add(&self, files: Vec<File>) -> Result<()> {
        for file in files {
            let segment = Segment { disk: FileDisk::new(file)?, unsynced: Cell::new(false) };
            self.segments.borrow_mut().push(Rc::new(segment));
        }
        Ok(())
    }

    pub fn files(&self) -> Vec<Arc<File>> {
        self.segments.borrow().iter().map(|segment| segment.disk.shared_file()).collect()
    }

    fn segment(&self, index: usize) -> Result<Rc<Segment>> {
        self.segments.borrow().get(index).cloned().ok_or(Error::Damaged)
    }

    /// `bytes` must lie in one file.
    pub async fn read(&self, bytes: Range<u64>) -> Result<Buf> {
        let segment = self.segment((bytes.start / SEGMENT) as usize)?;
        segment.disk.read(bytes.start % SEGMENT, (bytes.end - bytes.start) as usize).await
    }

    pub async fn write(&self, offset: u64, data: Buf) -> Result<()> {
        let mut done = 0;
        for (index, bytes) in locate(offset..offset + data.len() as u64) {
            let segment = self.segment(index)?;
            for at in bytes.clone().step_by(MAX_TRANSFER) {
                let len = MAX_TRANSFER.min((bytes.end - at) as usize);
                let written = segment.disk.write(at, data.slice(done..done + len)).await;
                segment.unsynced.set(true);
                written?;
                done += len;
            }
        }
        Ok(())
    }

    pub async fn punch(&self, bytes: Range<u64>) -> Result<()> {
        for (index, bytes) in locate(bytes) {
            let segment = self.segment(index)?;
            let punched = segment.disk.erase(bytes.start, bytes.end - bytes.start, Erase::Unmap).await;
            segment.unsynced.set(true);
            punched?;
        }
        Ok(())
    }

    /// Makes the files count as changed, as they may have been by an owner that died.
    pub fn assume_unsynced(&self) {
        self.segments.borrow().iter().for_each(|segment| segment.unsynced.set(true));
    }

    /// One call at a time: a second would not wait for the first one's files.
    pub async fn sync(&self) -> Result<()> {
        let unsynced: Vec<_> = self.segments.borrow().iter().filter(|it| it.unsynced.replace(false)).cloned().collect();
        join_all(unsynced.iter().map(|segment| segment.disk.flush())).await.into_iter().collect()
    }
}
