//! Reads, writes, erasures and flushes of an attached image.

use std::ffi::c_int;
use std::ops::Range;

use futures_util::future::try_join_all;
use larder_io::{Buf, BufMut, Disk, Erase, Error, Op, Result, Source, check_range};
use rustix::io::Errno;

use super::RbdOrigin;
use super::ffi::{Api, Handle};
use super::flight::Library;
use crate::error::CLOSED;
use crate::span::pieces;

/// librbd starts on all the objects of a request at once.
const LONGEST_ERASURE: u64 = 256 << 20;

impl RbdOrigin {
    /// Has `start` send a request, given the library, the image and a completion.
    async fn request(&self, buffer: Option<Buf>, start: impl FnOnce(&Api, Handle, Handle) -> c_int) -> Result<usize> {
        let sent = {
            let session = self.session()?;
            let (api, image) = (session.image.api, session.image.handle);
            self.flights.submit((api, Library::Rbd), buffer, move |completion| start(api, image, completion))
        };
        sent.await.map_err(|cause| {
            // The first is Ceph's word for blocklisted, and the second librbd's for a lock that is gone.
            if !matches!(cause, Errno::SHUTDOWN | Errno::ROFS) {
                return cause.into();
            }
            if !self.is_fenced.replace(true) {
                tracing::error!(image = self.name, "the image has been taken over, so its I/O fails; detach it");
            }
            CLOSED
        })
    }

    async fn read_image(&self, offset: u64, len: usize) -> Result<Buf> {
        let mut buffer = BufMut::new(len);
        let (place, buffer) = (buffer.as_mut_ptr().cast(), buffer.freeze());
        // SAFETY: the image is open. The buffer has that length, and is kept and not looked at until the request ends.
        let read = |api: &Api, image, completion| unsafe { (api.rbd_aio_read)(image, offset, len, place, completion) };
        if len == 0 || self.request(Some(buffer.clone()), read).await? == len { Ok(buffer) } else { Err(Error::Short) }
    }

    /// Cuts a range into parts that each lie in one object of a parent that has its own reader, or in none.
    fn plan(&self, mut range: Range<u64>) -> Result<Vec<(Range<u64>, Option<usize>)>> {
        let (session, sources) = (self.session()?, self.sources.borrow());
        let mut parts = Vec::new();
        while !range.is_empty() {
            let (source, len) = sources.locate(range.start, range.end - range.start);
            let run = range.start..range.start + len;
            range.start = run.end;
            let parent = if let Source::Parent(index) = source { Some(index) } else { None };
            match (parent.and_then(|index| session.parents.get(index)?.as_ref()), parts.last_mut()) {
                (Some(objects), _) => parts.extend(pieces(run, objects.object_size).map(|part| (part, parent))),
                (None, Some((last, None))) => last.end = run.end,
                (None, _) => parts.push((run, None)),
            }
        }
        Ok(parts)
    }

    async fn read_part(&self, part: Range<u64>, parent: Option<usize>) -> Result<Buf> {
        let len = (part.end - part.start) as usize;
        let direct = {
            let session = self.session()?;
            let objects = parent.and_then(|index| session.parents.get(index)?.as_ref());
            objects.and_then(|objects| objects.read(&self.flights, part.start, len).ok())
        };
        if let Some(read) = direct
            && let Ok(data) = read.await
        {
            return Ok(data);
        }
        // The image always knows, also after its parent is gone.
        self.read_image(part.start, len).await
    }

    async fn read_parts(&self, offset: u64, len: usize) -> Result<Buf> {
        let parts = self.plan(offset..offset + len as u64)?;
        let read = try_join_all(parts.iter().map(|(part, parent)| self.read_part(part.clone(), *parent))).await?;
        if let [whole] = &read[..] {
            return Ok(whole.clone());
        }
        let mut joined = BufMut::new(len);
        for ((part, _), data) in parts.iter().zip(read) {
            joined[(part.start - offset) as usize..][..data.len()].copy_from_slice(&data);
        }
        Ok(joined.freeze())
    }

    fn check(&self, offset: u64, len: u64) -> Result<Range<u64>> {
        check_range(self.size(), offset, len)?;
        self.session().map(|_| offset..offset + len)
    }
}

impl Disk for RbdOrigin {
    fn size(&self) -> u64 {
        self.size.get()
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        Op::new(async move {
            self.check(offset, len as u64)?;
            let has_readers = !self.session()?.parents.is_empty();
            if has_readers { self.read_parts(offset, len).await } else { self.read_image(offset, len).await }
        })
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        Op::new(async move {
            let (place, len) = (data.as_ptr().cast(), data.len());
            let range = self.check(offset, len as u64)?;
            if range.is_empty() {
                return Ok(());
            }
            self.sources.borrow_mut().note_write(range);
            // SAFETY: the image is open. The buffer has that length, and is kept until the request ends.
            let write = |api: &Api, image, done| unsafe { (api.rbd_aio_write)(image, offset, len, place, done) };
            self.request(Some(data), write).await.map(drop)
        })
    }

    /// librbd's discard skips what is not aligned. Its write-zeroes skips nothing, and gives the space back as well.
    fn erase(&self, offset: u64, len: u64, _how: Erase) -> Op<'_, Result<()>> {
        Op::new(async move {
            for piece in pieces(self.check(offset, len)?, LONGEST_ERASURE) {
                let (at, len) = (piece.start, (piece.end - piece.start) as usize);
                self.sources.borrow_mut().note_erasure(piece);
                // SAFETY: the image is open.
                let zero = |api: &Api, image, done| unsafe { (api.rbd_aio_write_zeroes)(image, at, len, done, 0, 0) };
                self.request(None, zero).await?;
            }
            Ok(())
        })
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        Op::new(async move {
            // SAFETY: the image is open.
            let flushed = self.request(None, |api, image, done| unsafe { (api.rbd_aio_flush)(image, done) }).await;
            // With librbd's cache off, a write is durable once it is acknowledged, so being fenced has lost none.
            if self.is_fenced.get() { Ok(()) } else { flushed.map(drop) }
        })
    }
}
