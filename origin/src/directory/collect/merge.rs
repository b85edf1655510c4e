//! Folding a layer into its only child.
//!
//! The child keeps its identity and shows the same image afterwards. The smaller of the two sets of blocks is copied
//! into the other layer's data files, at places that nobody reads there. One rename then switches the child to the
//! result, so a crash before it has changed nothing that can be seen.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use larder_io::BLOCK;
use rustix::fs::{Advice, fadvise, statvfs};

use super::graph::Graph;
use crate::directory::block_map::BlockMap;
use crate::directory::catalog::Catalog;
use crate::directory::format::{Content, DataId, Folder, Header, Layer, LayerId, LayerMap, Layout, data};
use crate::error::{Context, Result};

pub fn run(layout: &Layout, graph: &Graph) -> Result<()> {
    for id in &graph.order {
        let node = &graph.nodes[id];
        // A top is left alone, since it is being written. Its turn comes when it is frozen.
        if let [child] = node.children[..]
            && !node.is_pinned
            && !graph.nodes[&child].is_top
        {
            merge(layout, *id, child)?;
        }
    }
    Ok(())
}

fn merge(layout: &Layout, parent: LayerId, child: LayerId) -> Result<()> {
    let (parent, child) = (Layer::open(layout, parent)?, Layer::open(layout, child)?);
    let (mut merged, own) = (parent.load()?, child.load()?);
    own.marked().for_each(|(blocks, _)| merged.set(blocks, None));
    let inherited = data_of(&merged);
    own.marked().for_each(|(blocks, content)| merged.set(blocks, content));
    let own = data_of(&own);

    let count = |set: &BlockMap<bool>| set.marked().map(|(blocks, _)| blocks.end - blocks.start).sum::<u64>();
    let (moved, from, to) = if count(&own) < count(&inherited) {
        (own, child.header.data, parent.header.data)
    } else {
        (inherited, parent.header.data, child.header.data)
    };
    let room = statvfs(layout.root()).cannot("measure", layout.root())?;
    if count(&moved) * BLOCK > room.f_bavail.saturating_mul(room.f_frsize) / 2 {
        // The copy would take space that volumes may be about to need.
        tracing::warn!(store = %layout.root().display(), "too little free space to merge two layers");
        return Ok(());
    }
    let file_count = copy(layout, &moved, from, to)?;
    let draft = Layer::draft(layout, Header { parent: parent.header.parent, data: to, ..child.header }, &merged)?;
    draft.install(&Catalog::lock(layout)?.layout)?;

    layout.remove(Folder::Layers, parent.header.id)?;
    (0..file_count).try_for_each(|index| layout.remove(Folder::Data, format_args!("{from}.{index}")))
}

fn data_of(map: &LayerMap) -> BlockMap<bool> {
    map.marked().map(|(blocks, content)| (blocks, content == Some(Content::Data))).collect()
}

/// Returns how many files `from` has.
fn copy(layout: &Layout, blocks: &BlockMap<bool>, from: DataId, to: DataId) -> Result<usize> {
    let reach = blocks.marked().last().map_or(0, |(blocks, _)| blocks.end * BLOCK);
    let sources = data::open(layout, from)?;
    data::check_reach(layout, from, &sources, reach)?;
    let (targets, path) = (data::extend(layout, to, reach)?, data::path(layout, to, 0));
    let ranges = || blocks.marked().map(|(blocks, _)| blocks.start * BLOCK..blocks.end * BLOCK);
    let copied = ranges()
        .flat_map(data::locate)
        .try_for_each(|(index, bytes)| copy_range(&sources[index], &targets[index], bytes));
    if copied.is_err() {
        // Half a copy is of no use, and may be what filled the disk.
        let _ = ranges().try_for_each(|bytes| data::punch(&targets, bytes));
    }
    copied.cannot("copy blocks to", &path)?;
    for file in &targets {
        file.sync_all().cannot("sync", &path)?;
        // Volumes read past the page cache, so it would hold these for nobody.
        let _ = fadvise(file, 0, None, Advice::DontNeed);
    }
    Ok(sources.len())
}

/// The standard library uses `copy_file_range`, so a filesystem can share extents, or an NFS server copy by itself.
fn copy_range(mut from: &File, mut to: &File, bytes: Range<u64>) -> io::Result<()> {
    from.seek(SeekFrom::Start(bytes.start))?;
    to.seek(SeekFrom::Start(bytes.start))?;
    let len = bytes.end - bytes.start;
    if io::copy(&mut from.take(len), &mut to)? == len { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}
