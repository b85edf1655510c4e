//! Taking ownership of a volume and reading its chain. All of it blocks.

use std::fs::File;

use larder_io::BLOCK;

use super::view::{ChainMap, Depth};
use crate::Name;
use crate::directory::catalog::{Catalog, Claim};
use crate::directory::format::{BootId, Content, Header, Layer, Layout, Run, Token, VolumeRecord, data};
use crate::error::{OriginError, Result};

pub struct Loaded {
    pub record: VolumeRecord,
    pub found_stamp: Token,
    pub map: ChainMap,
    /// Oldest first.
    pub frozen: Vec<Frozen>,
    pub top: Claim,
}

pub struct Frozen {
    pub header: Header,
    pub files: Vec<File>,
    /// The volume shows at least one of its blocks.
    pub is_visible: bool,
}

pub fn lease(record: &VolumeRecord) -> String {
    format!("{}:{}", record.id, record.lease)
}

pub fn load(layout: &Layout, name: &Name, resume: Option<&str>) -> Result<Loaded> {
    if !layout.exists() {
        return Err(OriginError::NotFound { what: format!("a store of volumes at {}", layout.root().display()) });
    }
    let catalog = Catalog::lock(layout)?;
    let mut record: VolumeRecord = catalog.get(name)?;
    let found_stamp = record.stamp;
    let (volume, consent) = (name.to_string(), format!("{}:lossy", lease(&record)));
    if resume.is_some_and(|resume| resume != lease(&record) && resume != consent) {
        return Err(OriginError::TakenOver { volume });
    }
    let mut top = catalog.claim(name, &record)?;
    if resume.is_some_and(|resume| resume != consent) && top.layer.header.boot == BootId::FAILED {
        return Err(OriginError::SyncFailed { volume, consent });
    }
    data::check_reach(layout, top.layer.header.data, &top.files, record.size.next_multiple_of(BLOCK))?;

    let mut map = ChainMap::default();
    let ancestors = top.layer.header.parent.map_or(Ok(Vec::new()), |parent| Layer::chain(layout, parent))?;
    let load_one = |(header, depth)| load_frozen(layout, header, Depth(depth), &mut map);
    let mut frozen = ancestors.into_iter().zip(0..).map(load_one).collect::<Result<Vec<_>>>()?;
    let depth = Depth(frozen.len() as u32);
    top.layer.replay(|run| apply(&mut map, run, depth))?;

    // The old owner's lease ends before any write that it acknowledged can be dropped.
    if resume.is_none() {
        record.end_lease()?;
        record.update(layout, name)?;
    }
    drop(catalog);
    top.layer.recover(layout, &top.files, |run| apply(&mut map, run, depth))?;
    for Depth(depth) in map.marked().filter_map(|(_, depth)| depth) {
        frozen.get_mut(depth as usize).into_iter().for_each(|layer| layer.is_visible = true);
    }
    Ok(Loaded { record, found_stamp, map, frozen, top })
}

fn load_frozen(layout: &Layout, header: Header, depth: Depth, map: &mut ChainMap) -> Result<Frozen> {
    let mut reach = 0;
    Layer::open(layout, header.id)?.replay(|run| {
        if run.1 == Content::Data {
            reach = reach.max(run.0.end * BLOCK);
        }
        apply(map, run, depth);
    })?;
    let files = data::open(layout, header.data)?;
    data::check_reach(layout, header.data, &files, reach)?;
    Ok(Frozen { header, files, is_visible: false })
}

fn apply(map: &mut ChainMap, (blocks, content): Run, depth: Depth) {
    map.set(blocks, (content == Content::Data).then_some(depth));
}
