//! Freeing the blocks of a layer that all its descendants have replaced.

use std::collections::HashMap;
use std::ops::Range;

use larder_io::BLOCK;

use super::graph::Graph;
use crate::directory::block_map::BlockMap;
use crate::directory::catalog::Catalog;
use crate::directory::format::{Content, Header, Layer, LayerId, LayerMap, Layout, data};
use crate::error::{Context, Result};

type BlockSet = BlockMap<bool>;

pub fn run(layout: &Layout, graph: &Graph) -> Result<()> {
    // For each layer that is not pinned, the blocks that all of its children so far hide.
    let mut hidden = HashMap::<LayerId, BlockSet>::new();
    for id in graph.order.iter().rev() {
        let mut covered = hidden.remove(id).unwrap_or_default();
        let parent = graph.nodes[id].header.parent.filter(|parent| {
            !graph.nodes[parent].is_pinned && hidden.get(parent).is_none_or(|set| set.marked().next().is_some())
        });
        if parent.is_none() && covered.marked().next().is_none() {
            continue;
        }
        let layer = Layer::open(layout, *id)?;
        // A top's owner may have written this header and not yet synced it. A power cut must not uncover a hole.
        layer.sync()?;
        let mut map = layer.load()?;
        free(layout, &layer.header, &mut map, &covered)?;
        if let Some(parent) = parent {
            map.marked().for_each(|(blocks, _)| covered.set(blocks, true));
            if let Some(by_siblings) = hidden.get(&parent) {
                covered = within(by_siblings, &covered, true).map(|blocks| (blocks, true)).collect();
            }
            hidden.insert(parent, covered);
        }
    }
    Ok(())
}

/// The parts of `set` where `map` has `value`.
fn within<T: Copy + Eq + Default>(set: &BlockSet, map: &BlockMap<T>, value: T) -> impl Iterator<Item = Range<u64>> {
    set.marked().flat_map(|(blocks, _)| map.runs(blocks)).filter(move |run| run.1 == value).map(|run| run.0)
}

/// Punches first and rewrites the map second, so that a crash in between leaks nothing.
fn free(layout: &Layout, header: &Header, map: &mut LayerMap, hidden: &BlockSet) -> Result<()> {
    let doomed: BlockSet = within(hidden, map, Some(Content::Data)).map(|blocks| (blocks, true)).collect();
    if doomed.marked().next().is_none() {
        return Ok(());
    }
    let (files, path) = (data::open(layout, header.data)?, data::path(layout, header.data, 0));
    for (blocks, _) in doomed.marked() {
        data::punch(&files, blocks.start * BLOCK..blocks.end * BLOCK).cannot("punch a hole in", &path)?;
        map.set(blocks, Some(Content::Zero));
    }
    files.iter().try_for_each(|file| file.sync_all()).cannot("sync", &path)?;
    let draft = Layer::draft(layout, *header, map)?;
    draft.install(&Catalog::lock(layout)?.layout).map(drop)
}
