//! Reads: dirty bytes from the log, and the rest from the disk below.

use std::ops::Range;
use std::rc::Rc;

use futures_util::{StreamExt, stream};
use larder_io::{Buf, BufMut, Error, MAX_TRANSFER, Op, Result, check_range};

use super::Log;
use super::record::{Contents, Entry};

/// How many entries one request reads at once.
const FAN_OUT: usize = 16;

/// Part of an entry.
pub(super) type Piece = (Range<u64>, Rc<Entry>);

fn within(part: &Range<u64>, base: u64) -> Range<usize> {
    (part.start - base) as usize..(part.end - base) as usize
}

impl Log {
    pub(super) fn is_clean(&self, offset: u64, len: usize) -> bool {
        self.state.borrow().index.within(offset..offset.saturating_add(len as u64)).next().is_none()
    }

    async fn read_piece(&self, (part, entry): &Piece) -> Result<Buf> {
        let Contents::Data { position, checksum } = entry.contents else {
            return Ok(Buf::zeroed((part.end - part.start) as usize));
        };
        let format = self.format(&self.state.borrow());
        let data = self.read_log(position, (entry.range.end - entry.range.start) as usize).await?;
        if format.checksum(entry.seq, &data) != checksum {
            return Err(Error::Damaged);
        }
        Ok(data.slice(within(part, entry.range.start)))
    }

    /// Copies `pieces`, each as `fetch` gives it, into a buffer that starts at offset `base` of the volume.
    async fn gather(
        buffer: &mut [u8],
        base: u64,
        pieces: &[Piece],
        fetch: impl AsyncFn(&Piece) -> Result<Buf>,
    ) -> Result<()> {
        let reads = stream::iter(pieces).map(async |piece| (within(&piece.0, base), fetch(piece).await));
        let mut reads = reads.buffer_unordered(FAN_OUT);
        while let Some((place, data)) = reads.next().await {
            buffer[place].copy_from_slice(&data?);
        }
        Ok(())
    }

    /// The bytes of `pieces`, which follow each other without a gap and have not been destaged.
    pub(super) async fn read_run(&self, range: &Range<u64>, pieces: &[Piece]) -> Result<Buf> {
        if let [only] = pieces {
            return self.read_piece(only).await;
        }
        let mut buffer = BufMut::new((range.end - range.start) as usize);
        Self::gather(&mut buffer, range.start, pieces, async |piece| self.read_piece(piece).await).await?;
        Ok(buffer.freeze())
    }

    /// An entry may be destaged, and its place used again, while it is being read.
    async fn read_dirty(&self, piece: &Piece) -> Result<Buf> {
        let (part, entry) = piece;
        match self.read_piece(piece).await {
            Err(_) if entry.seq <= self.state.borrow().applied => {
                self.read(part.start, (part.end - part.start) as usize).await
            }
            outcome => outcome.inspect(|data| self.hit_bytes.update(|bytes| bytes + data.len() as u64)),
        }
    }

    pub(super) fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        Op::new(async move {
            if len > MAX_TRANSFER || self.is_clean(offset, len) {
                return self.below.read(offset, len).await;
            }
            check_range(self.below.size(), offset, len as u64)?;
            Op::new(self.read_mixed(offset..offset + len as u64)).await
        })
    }

    async fn read_mixed(&self, range: Range<u64>) -> Result<Buf> {
        let pieces: Vec<Piece> =
            self.state.borrow().index.within(range.clone()).map(|(part, entry)| (part, entry.clone())).collect();
        // One read below spans all the gaps. What it returns under a dirty piece is overwritten.
        let mut clean = range.clone();
        for (part, _) in &pieces {
            if part.start == clean.start {
                clean.start = part.end;
            }
        }
        for (part, _) in pieces.iter().rev() {
            if part.end == clean.end {
                clean.end = part.start;
            }
        }
        let mut buffer = BufMut::new((range.end - range.start) as usize);
        if !clean.is_empty() {
            let data = self.below.read(clean.start, (clean.end - clean.start) as usize).await?;
            buffer[within(&clean, range.start)].copy_from_slice(&data);
        }
        Self::gather(&mut buffer, range.start, &pieces, async |piece| self.read_dirty(piece).await).await?;
        Ok(buffer.freeze())
    }
}
