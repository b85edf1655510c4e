//! A file or block device as a [`Disk`], past the page cache.

use std::cell::{Cell, RefCell};
use std::fs::{File, OpenOptions};
use std::future::poll_fn;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::Arc;

use rustix::fs::{AtFlags, FallocateFlags, OFlags, StatxFlags, fallocate, fcntl_getfl, fcntl_setfl, statx};
use rustix::io::Errno;

use crate::runtime::{read_at, sync_data, write_at};
use crate::{BLOCK, Buf, BufMut, Disk, Erase, Error, MAX_TRANSFER, Op, RangeLock, Result, SECTOR, unblock};

/// Uses direct I/O where the filesystem has it, and takes 512-byte sectors even if the device's are larger.
///
/// Requests are not checked against the size: a write past the end grows a file, and a read there is [`Error::Short`].
pub struct FileDisk {
    file: Arc<File>,
    size: Cell<u64>,
    /// What direct I/O needs of offsets, lengths and addresses. `None` without direct I/O.
    direct: Option<u64>,
    /// Orders changes within one of the device's sectors. Used only if those are larger than ours.
    sectors: RangeLock,
    /// The kernel reports a lost write to one sync only, and lets the next succeed.
    sync_failure: Cell<Option<Error>>,
    remembers_failure: bool,
    /// For the same reason syncs take turns: of two at once, only one would hear of it.
    syncing: RangeLock,
    /// And one whose caller has given up is left here, for the next to hear its outcome.
    sync: RefCell<Option<Op<'static, Result<()>>>>,
    syncs_begun: Cell<u64>,
    last_good_sync: Cell<u64>,
}

fn direct_alignment(file: &File) -> Option<u64> {
    let known = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)
        .ok()
        .filter(|stat| stat.stx_mask & StatxFlags::DIOALIGN.bits() != 0)
        .map(|stat| u64::from(stat.stx_dio_offset_align.max(stat.stx_dio_mem_align)));
    let alignment = known.or_else(|| rustix::fs::ioctl_blksszget(file).ok().map(u64::from)).unwrap_or(BLOCK);
    (1..=BLOCK).contains(&alignment).then_some(alignment.max(SECTOR))
}

impl FileDisk {
    pub fn new(file: File) -> io::Result<Self> {
        let flags = fcntl_getfl(&file)?;
        let direct = direct_alignment(&file).filter(|_| fcntl_setfl(&file, flags | OFlags::DIRECT).is_ok());
        if direct.is_none() {
            fcntl_setfl(&file, flags - OFlags::DIRECT)?;
        }
        let disk = Self {
            file: Arc::new(file),
            size: Cell::new(0),
            direct,
            sectors: RangeLock::new(),
            sync_failure: Cell::new(None),
            remembers_failure: true,
            syncing: RangeLock::new(),
            sync: RefCell::default(),
            syncs_begun: Cell::new(0),
            last_good_sync: Cell::new(0),
        };
        disk.refresh_size()?;
        Ok(disk)
    }

    /// Lets a flush succeed after one that failed, for a user that writes again all that the failure may have lost.
    pub fn recoverable(self) -> Self {
        Self { remembers_failure: false, ..self }
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// The file, for a blocking call on another thread.
    pub fn shared_file(&self) -> Arc<File> {
        self.file.clone()
    }

    pub fn is_direct(&self) -> bool {
        self.direct.is_some()
    }

    /// Asks the kernel for the size again, after something else changed it.
    pub fn refresh_size(&self) -> io::Result<u64> {
        self.size.set(self.file().seek(SeekFrom::End(0))?);
        Ok(self.size.get())
    }

    fn unit(&self) -> u64 {
        self.direct.unwrap_or(SECTOR)
    }

    fn widen(&self, offset: u64, len: u64) -> Range<u64> {
        offset - offset % self.unit()..(offset + len).next_multiple_of(self.unit())
    }

    /// Reads an aligned span, of which the file must hold at least the first `needed` bytes.
    async fn read_span(&self, span: Range<u64>, needed: usize) -> Result<BufMut> {
        let (mut buf, mut filled) = (BufMut::new((span.end - span.start) as usize), 0);
        while filled < needed {
            let count;
            (count, buf) = read_at(&self.file, span.start + filled as u64, buf, filled).await?;
            filled += count;
            if count == 0 || (filled < needed && !(filled as u64).is_multiple_of(self.unit())) {
                return Err(Error::Short);
            }
        }
        Ok(buf)
    }

    async fn write_all(&self, offset: u64, mut data: Buf) -> Result<()> {
        if self.direct.is_some_and(|unit| !(data.as_ptr().addr() as u64).is_multiple_of(unit)) {
            data = Buf::copy_from(&data);
        }
        let mut done = 0;
        while done < data.len() {
            match write_at(&self.file, offset + done as u64, data.slice(done..)).await? {
                0 => return Err(Error::Short),
                count => done += count,
            }
        }
        Ok(())
    }

    /// Writes to a device whose sectors are larger than ours. The caller holds those sectors.
    async fn patch(&self, offset: u64, data: Buf) -> Result<()> {
        let span = self.widen(offset, data.len() as u64);
        let (skip, len) = ((offset - span.start) as usize, (span.end - span.start) as usize);
        if len == data.len() {
            return self.write_all(offset, data).await;
        }
        match self.read_span(span.clone(), len).await {
            Ok(mut whole) => {
                whole[skip..skip + data.len()].copy_from_slice(&data);
                self.write_all(span.start, whole.freeze()).await
            }
            // The file ends within the sector, and a direct write would lengthen it.
            Err(Error::Short) => {
                let (file, bytes) = (self.file.clone(), data.to_vec());
                let reopen = move || OpenOptions::new().write(true).open(format!("/proc/self/fd/{}", file.as_raw_fd()));
                Ok(unblock(move || reopen()?.write_all_at(&bytes, offset)).await?)
            }
            Err(error) => Err(error),
        }
    }

    async fn write_zeroes(&self, range: Range<u64>) -> Result<()> {
        let zeroes = Buf::zeroed((range.end - range.start).min(MAX_TRANSFER as u64) as usize);
        for offset in range.clone().step_by(MAX_TRANSFER) {
            self.patch(offset, zeroes.slice(..(range.end - offset).min(MAX_TRANSFER as u64) as usize)).await?;
        }
        Ok(())
    }

    async fn allocate(&self, mode: FallocateFlags, range: Range<u64>) -> Result<()> {
        let file = self.file.clone();
        let call = move || fallocate(&*file, mode | FallocateFlags::KEEP_SIZE, range.start, range.end - range.start);
        unblock(call).await.map_err(|errno| if errno == Errno::NOSYS { Error::Unsupported } else { errno.into() })
    }

    /// Waits for the last sync, or for a new one if that has ended. The caller has the turn.
    async fn end_sync(&self) -> Result<()> {
        let begin = || {
            let file = self.file.clone();
            self.syncs_begun.update(|count| count + 1);
            Op::new(async move { sync_data(&file).await })
        };
        let outcome = poll_fn(|cx| Pin::new(self.sync.borrow_mut().get_or_insert_with(begin)).poll(cx)).await;
        self.sync.take();
        outcome
    }

    async fn erase_sectors(&self, range: Range<u64>, how: Erase) -> Result<()> {
        if how == Erase::Unmap {
            return self.allocate(FallocateFlags::PUNCH_HOLE, range).await;
        }
        for mode in [FallocateFlags::ZERO_RANGE, FallocateFlags::PUNCH_HOLE] {
            match self.allocate(mode, range.clone()).await {
                Err(Error::Unsupported) => {}
                outcome => return outcome,
            }
        }
        self.write_zeroes(range).await
    }
}

impl Disk for FileDisk {
    fn size(&self) -> u64 {
        self.size.get()
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        Op::new(async move {
            let span = self.widen(offset, len as u64);
            let skip = (offset - span.start) as usize;
            let buf = self.read_span(span, skip + len).await?;
            Ok(buf.freeze().slice(skip..skip + len))
        })
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        if self.unit() == SECTOR {
            return Op::new(self.write_all(offset, data));
        }
        Op::new(async move {
            let _sectors = self.sectors.lock(self.widen(offset, data.len() as u64)).await;
            self.patch(offset, data).await
        })
    }

    fn erase(&self, offset: u64, len: u64, how: Erase) -> Op<'_, Result<()>> {
        Op::new(async move {
            let _sectors = self.sectors.lock(self.widen(offset, len)).await;
            let end = offset + len;
            let whole = offset.next_multiple_of(self.unit())..end - end % self.unit();
            if whole.start >= whole.end {
                return self.write_zeroes(offset..end).await;
            }
            self.erase_sectors(whole.clone(), how).await?;
            self.write_zeroes(offset..whole.start).await?;
            self.write_zeroes(whole.end..end).await
        })
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        Op::new(async move {
            let begun_before = self.syncs_begun.get();
            let _turn = self.syncing.lock(0..1).await;
            if let Some(error) = self.sync_failure.get() {
                return Err(error);
            }
            // A sync that began after this call serves it too.
            while self.last_good_sync.get() <= begun_before {
                self.end_sync()
                    .await
                    .inspect_err(|&error| self.sync_failure.set(self.remembers_failure.then_some(error)))?;
                self.last_good_sync.set(self.syncs_begun.get());
            }
            Ok(())
        })
    }
}
