//! Giving space back and keeping chains short.
//!
//! Only a collection deletes layers or changes frozen ones, and one runs at a time. It works from one look at the
//! store, taken under the store's lock. What it learns stays true: a layer gains a name or a child only through a
//! name that it has, or through an empty top above it, and such layers are left alone.

mod graph;
mod merge;
mod trim;

use std::collections::HashSet;

use self::graph::Graph;
use super::catalog::Catalog;
use super::format::{DataId, Folder, LayerId, Layout};
use crate::error::Result;

pub fn run(layout: &Layout) -> Result<()> {
    let _only_collector = layout.lock("collect.lock")?;
    let catalog = Catalog::lock(layout)?;
    let graph = Graph::read(&catalog)?;
    let unused = unused_files(layout, &graph)?;
    drop(catalog);
    // The steps that need no free space come first.
    unused.into_iter().try_for_each(|(folder, name)| layout.remove(folder, name))?;
    trim::run(layout, &graph)?;
    merge::run(layout, &graph)
}

/// Files with names that Larder would not give are none of its business.
fn unused_files(layout: &Layout, graph: &Graph) -> Result<Vec<(Folder, String)>> {
    let used_data: HashSet<_> = graph.nodes.values().map(|node| node.header.data).collect();
    let layers = layout.list(Folder::Layers)?.into_iter().filter(|name| {
        let (id, is_draft) = name.strip_suffix(".draft").map_or((name.as_str(), false), |id| (id, true));
        // A top layer's owner may be writing its draft just now.
        LayerId::parse(id).is_some_and(|id| graph.nodes.get(&id).is_none_or(|node| is_draft && !node.is_top))
    });
    let data = layout.list(Folder::Data)?.into_iter().filter(|name| {
        let id = name.split_once('.').filter(|(_, index)| index.parse::<u8>().is_ok());
        id.and_then(|(id, _)| DataId::parse(id)).is_some_and(|id| !used_data.contains(&id))
    });
    Ok(layers.map(|name| (Folder::Layers, name)).chain(data.map(|name| (Folder::Data, name))).collect())
}

#[cfg(test)]
mod tests {
    use larder_io::{Buf, block_on};

    use super::*;
    use crate::Store;

    #[test]
    fn a_snapshot_taken_while_a_collection_runs_keeps_its_blocks() {
        let dir = tempfile::tempdir().unwrap();
        let (store, layout) = (Store::open(dir.path()).unwrap(), Layout::new(dir.path()));
        let open = async |volume| crate::open(&store.address(volume).unwrap(), None).await.unwrap();
        store.create("v", 4096).unwrap();
        block_on(async {
            let origin = open("v").await;
            origin.write(0, Buf::copy_from(&[1; 4096])).await.unwrap();
            origin.snapshot("early").await.unwrap();
            store.delete_snapshot("early").unwrap();

            let graph = Graph::read(&Catalog::lock(&layout).unwrap()).unwrap();
            origin.snapshot("late").await.unwrap();
            origin.write(0, Buf::copy_from(&[2; 4096])).await.unwrap();
            origin.flush().await.unwrap();
            trim::run(&layout, &graph).unwrap();
            merge::run(&layout, &graph).unwrap();

            store.create_from_snapshot("c", "late", 4096).unwrap();
            assert_eq!(*open("c").await.read(0, 4096).await.unwrap(), [1; 4096]);
        });
    }
}
