//! A volume's whole chain, resolved into one map, so that a read costs the same however long the chain is.

use std::ops::Range;
use std::rc::Rc;

use larder_io::{BLOCK, Source};

use super::data::Data;
use crate::directory::block_map::BlockMap;
use crate::directory::format::data::SEGMENT;
use crate::directory::format::{Content, LayerId};
use crate::span::pieces;

/// A place in the chain, counted from the oldest layer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Depth(pub u32);

/// `None` reads as zeroes.
pub type ChainMap = BlockMap<Option<Depth>>;

#[derive(Clone)]
pub struct Holder {
    pub layer: LayerId,
    pub data: Rc<Data>,
    pub source: Source,
}

/// Bytes that one read of one file can fetch, or zeroes.
pub struct Extent {
    pub bytes: Range<u64>,
    pub data: Option<Rc<Data>>,
}

#[derive(Default)]
pub struct View {
    pub map: ChainMap,
    /// Oldest first. The last is the top.
    pub holders: Vec<Holder>,
}

pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

impl View {
    fn top(&self) -> Option<Depth> {
        self.holders.len().checked_sub(1).map(|depth| Depth(depth as u32))
    }

    fn holder(&self, depth: Depth) -> &Holder {
        &self.holders[depth.0 as usize]
    }

    pub fn top_has(&self, blocks: Range<u64>) -> bool {
        self.map.runs(blocks).all(|(_, depth)| depth == self.top())
    }

    pub fn top_has_any(&self, blocks: Range<u64>) -> bool {
        self.map.runs(blocks).any(|(_, depth)| depth == self.top())
    }

    pub fn is_zero(&self, blocks: Range<u64>) -> bool {
        self.map.runs(blocks).all(|(_, depth)| depth.is_none())
    }

    pub fn apply(&mut self, blocks: Range<u64>, content: Content) {
        self.map.set(blocks, self.top().filter(|_| content == Content::Data));
    }

    pub fn locate(&self, offset: u64, len: u64) -> (Source, u64) {
        let limit = offset.saturating_add(len.max(1)).min(crate::MAX_SIZE);
        if offset >= limit {
            return (Source::Zero, len.max(1));
        }
        let (depth, end) = self.map.run(blocks_of(&(offset..limit)));
        (depth.map_or(Source::Zero, |depth| self.holder(depth).source), limit.min(end * BLOCK) - offset)
    }

    pub fn extents(&self, bytes: Range<u64>) -> impl Iterator<Item = Extent> {
        self.map.runs(blocks_of(&bytes)).flat_map(move |(blocks, depth)| {
            let run = bytes.start.max(blocks.start * BLOCK)..bytes.end.min(blocks.end * BLOCK);
            pieces(run, SEGMENT).map(move |bytes| Extent { bytes, data: depth.map(|at| self.holder(at).data.clone()) })
        })
    }

    /// Whether the bytes are still where `extent` had them.
    pub fn still_has(&self, extent: &Extent) -> bool {
        let id = |extent: &Extent| extent.data.as_ref().map(|data| data.id);
        self.extents(extent.bytes.clone()).all(|now| id(&now) == id(extent))
    }

    /// Follows merges. `chain` is what the store has now, oldest first, up to a layer that is or was the top.
    ///
    /// A layer that is gone was folded into the nearest one above it that remains, blocks and all.
    pub fn follow(&mut self, chain: &[(LayerId, Rc<Data>)]) {
        let mut remaining = chain.iter().rev().peekable();
        let mut heir = None;
        for holder in self.holders.iter_mut().rev() {
            heir = remaining.next_if(|(layer, _)| *layer == holder.layer).or(heir);
            if let Some((layer, data)) = heir {
                (holder.layer, holder.data) = (*layer, data.clone());
            }
        }
        self.coalesce();
    }

    /// Keeps rolling snapshots from adding holders for ever.
    fn coalesce(&mut self) {
        let mut kept = Vec::<Holder>::new();
        let mut renumbered = Vec::new();
        for holder in &self.holders {
            if kept.last().is_none_or(|last| (last.layer, last.source) != (holder.layer, holder.source)) {
                kept.push(holder.clone());
            }
            renumbered.push(Depth(kept.len() as u32 - 1));
        }
        if kept.len() < self.holders.len() {
            self.map =
                self.map.marked().map(|(blocks, depth)| (blocks, depth.map(|it| renumbered[it.0 as usize]))).collect();
            self.holders = kept;
        }
    }
}
