//! An NBD export as an origin. This file fits requests to the server's block sizes and abilities.

mod address;
mod connection;
mod handshake;
mod link;
mod requests;
#[cfg(test)]
mod tests;
mod unflushed;
mod wire;

use std::ops::Range;
use std::rc::Rc;

use futures_util::future::join_all;
use larder_io::{
    Buf, BufMut, Disk, Erase, Error, MAX_TRANSFER, Op, RangeLock, Result, Task, check_range, spawn_scoped, timeout,
};

pub use self::address::NbdAddress;
use self::handshake::Export;
pub use self::handshake::HandshakeError;
use self::link::Link;
pub use self::link::Patience;
use self::wire::{Change, Command};
use crate::span::{inward, outward, pieces};
use crate::{Origin, OriginError, check_size};

/// Short enough for a server that writes the zeroes to answer in time.
const MAX_ZERO: u64 = 256 << 20;

pub struct NbdOrigin {
    link: Rc<Link>,
    /// Overlapping changes take turns, so that a replay has the order that the server had.
    changing: RangeLock,
    _driver: Task,
}

impl NbdOrigin {
    pub async fn open(address: &NbdAddress, patience: Patience) -> std::result::Result<Self, OriginError> {
        let connected = Link::connect(address.clone(), patience).await;
        let (link, socket) = connected.map_err(|cause| OriginError::Nbd { address: address.to_string(), cause })?;
        Ok(Self { _driver: spawn_scoped(link.clone().run(socket)), link, changing: RangeLock::default() })
    }

    fn export(&self) -> Export {
        self.link.export.get()
    }

    /// Checks a change, and returns the whole blocks that it touches.
    fn blocks_to_change(&self, offset: u64, len: u64) -> Result<Range<u64>> {
        check_range(self.size(), offset, len)?;
        if self.is_read_only() { Err(Error::ReadOnly) } else { Ok(outward(offset..offset + len, self.export().block)) }
    }

    async fn read_piece(&self, range: Range<u64>) -> Result<Buf> {
        let command = Command::Read { offset: range.start, len: (range.end - range.start) as usize };
        self.link.request(command).await?.ok_or(Error::Short)
    }

    async fn read_blocks(&self, range: Range<u64>) -> Result<Buf> {
        let (len, longest) = (range.end - range.start, self.export().max_payload as u64);
        if len <= longest {
            return self.read_piece(range).await;
        }
        let mut data = BufMut::new(len as usize);
        let mut filled = 0;
        for piece in join_all(pieces(range, longest).map(|piece| self.read_piece(piece))).await {
            let piece = piece?;
            data[filled..filled + piece.len()].copy_from_slice(&piece);
            filled += piece.len();
        }
        Ok(data.freeze())
    }

    async fn change(&self, change: Change) -> Result<()> {
        self.link.request(Command::Change(change)).await.map(drop)
    }

    /// Copies `data`, since it is kept until a flush and might be a small slice that pins a large buffer.
    async fn write_locked(&self, offset: u64, data: &[u8]) -> Result<()> {
        let Export { block, max_payload, .. } = self.export();
        let end = offset + data.len() as u64;
        let blocks = outward(offset..end, block);
        let mut whole = BufMut::new((blocks.end - blocks.start) as usize);
        if blocks != (offset..end) {
            whole.copy_from_slice(&self.read_blocks(blocks.clone()).await?);
        }
        whole[(offset - blocks.start) as usize..][..data.len()].copy_from_slice(data);
        let whole = whole.freeze();
        if whole.len() <= max_payload {
            return self.change(Change::Write { offset: blocks.start, data: whole }).await;
        }
        let writes = pieces(blocks.clone(), max_payload as u64).map(|piece| {
            let data = whole.slice((piece.start - blocks.start) as usize..(piece.end - blocks.start) as usize);
            self.change(Change::Write { offset: piece.start, data })
        });
        join_all(writes).await.into_iter().collect()
    }

    async fn write_zeroes(&self, range: Range<u64>) -> Result<()> {
        for piece in pieces(range, MAX_TRANSFER as u64) {
            self.write_locked(piece.start, &Buf::zeroed((piece.end - piece.start) as usize)).await?;
        }
        Ok(())
    }

    /// NBD's trim leaves the contents undefined, so it is never sent. A zeroing request may punch holes too.
    async fn erase_locked(&self, range: Range<u64>, how: Erase) -> Result<()> {
        let export = self.export();
        let can_unmap = export.has(wire::CAN_ZERO) && export.has(wire::CAN_FAST_ZERO | wire::CAN_TRIM);
        if how == Erase::Unmap && !can_unmap {
            return Err(Error::Unsupported);
        }
        let blocks = inward(range.clone(), export.block);
        if blocks.is_empty() || !export.has(wire::CAN_ZERO) {
            return self.write_zeroes(range).await;
        }
        for piece in pieces(blocks.clone(), MAX_ZERO) {
            // Only the first piece may be declined, because by the second something has changed.
            let only_if_fast = how == Erase::Unmap && export.has(wire::CAN_FAST_ZERO) && piece.start == blocks.start;
            self.change(Change::Zero { offset: piece.start, len: piece.end - piece.start, only_if_fast }).await?;
        }
        self.write_zeroes(range.start..blocks.start).await?;
        self.write_zeroes(blocks.end..range.end).await
    }
}

impl Disk for NbdOrigin {
    fn size(&self) -> u64 {
        self.export().size
    }

    fn read(&self, offset: u64, len: usize) -> Op<'_, Result<Buf>> {
        Op::new(async move {
            check_range(self.size(), offset, len as u64)?;
            if len == 0 {
                return Ok(Buf::zeroed(0));
            }
            let blocks = outward(offset..offset + len as u64, self.export().block);
            let skip = (offset - blocks.start) as usize;
            Ok(self.read_blocks(blocks).await?.slice(skip..skip + len))
        })
    }

    fn write(&self, offset: u64, data: Buf) -> Op<'_, Result<()>> {
        Op::new(async move {
            let blocks = self.blocks_to_change(offset, data.len() as u64)?;
            if data.is_empty() {
                return Ok(());
            }
            let _turn = self.changing.lock(blocks).await;
            self.write_locked(offset, &data).await
        })
    }

    fn erase(&self, offset: u64, len: u64, how: Erase) -> Op<'_, Result<()>> {
        Op::new(async move {
            let _turn = self.changing.lock(self.blocks_to_change(offset, len)?).await;
            self.erase_locked(offset..offset + len, how).await
        })
    }

    fn flush(&self) -> Op<'_, Result<()>> {
        Op::new(async move {
            if self.export().has(wire::CAN_FLUSH) && !self.is_read_only() {
                self.link.request(Command::Flush).await?;
            }
            Ok(())
        })
    }
}

impl Origin for NbdOrigin {
    fn identity(&self) -> String {
        self.link.address.to_string()
    }

    fn found_stamp(&self) -> Option<String> {
        None
    }

    fn is_read_only(&self) -> bool {
        self.export().has(wire::READ_ONLY)
    }

    fn grow(&self, wanted: u64) -> Op<'_, std::result::Result<(), OriginError>> {
        Op::new(async move {
            check_size(wanted)?;
            if wanted > self.size() {
                let served = self.link.measure().await;
                let size = inward(0..served, self.export().block).end.max(self.size());
                if size < wanted {
                    return Err(OriginError::CannotGrow { size, wanted });
                }
                self.link.export.set(Export { size, ..self.export() });
            }
            Ok(())
        })
    }

    fn close(&self) -> Op<'_, std::result::Result<Option<String>, OriginError>> {
        Op::new(async move {
            // With nothing of ours to lose, a server that is away is not worth a long wait.
            let flushed = if self.link.requests.borrow().is_quiet() {
                timeout(self.link.patience.reply / 8, self.flush()).await.unwrap_or(Ok(()))
            } else {
                self.flush().await
            };
            self.link.close().await;
            flushed?;
            Ok(None)
        })
    }
}
