//! The layers that volumes and snapshots need.

use std::collections::HashMap;

use crate::directory::catalog::Catalog;
use crate::directory::format::{Folder, Header, Layer, LayerId, Record, SnapshotRecord, VolumeRecord};
use crate::error::{OriginError, Result};

pub struct Node {
    pub header: Header,
    /// A volume writes to it.
    pub is_top: bool,
    /// All of it can be seen, or could be at any moment.
    pub is_pinned: bool,
    pub children: Vec<LayerId>,
}

#[derive(Default)]
pub struct Graph {
    pub nodes: HashMap<LayerId, Node>,
    /// Every layer comes after its parent.
    pub order: Vec<LayerId>,
}

impl Graph {
    pub fn read(catalog: &Catalog) -> Result<Self> {
        let mut graph = Self::default();
        for volume in records::<VolumeRecord>(catalog)? {
            let top = graph.pin(catalog, volume.top)?;
            top.is_top = true;
            // The next snapshot of this volume would name the parent.
            if let Some(parent) = top.header.parent.filter(|_| top.header.is_empty()) {
                graph.pin(catalog, parent)?;
            }
        }
        for layer in records::<SnapshotRecord>(catalog)?.into_iter().filter_map(|snapshot| snapshot.layer) {
            graph.pin(catalog, layer)?;
        }
        graph.link();
        if graph.order.len() < graph.nodes.len() {
            // Some layers are each other's ancestors.
            return Err(OriginError::Damaged { path: catalog.layout.folder(Folder::Layers) });
        }
        Ok(graph)
    }

    /// Adds a layer and its ancestors.
    fn pin(&mut self, catalog: &Catalog, id: LayerId) -> Result<&mut Node> {
        let read = |id| -> Result<Node> {
            let header = Layer::open(&catalog.layout, id)?.header;
            Ok(Node { header, is_top: false, is_pinned: false, children: Vec::new() })
        };
        let node = self.nodes.remove(&id).map_or_else(|| read(id), Ok)?;
        let mut next = node.header.parent;
        while let Some(ancestor) = next.filter(|ancestor| !self.nodes.contains_key(ancestor)) {
            next = self.nodes.entry(ancestor).insert_entry(read(ancestor)?).get().header.parent;
        }
        Ok(self.nodes.entry(id).insert_entry(Node { is_pinned: true, ..node }).into_mut())
    }

    fn link(&mut self) {
        for Header { id, parent, .. } in self.nodes.values().map(|node| node.header).collect::<Vec<_>>() {
            match parent.and_then(|parent| self.nodes.get_mut(&parent)) {
                Some(parent) => parent.children.push(id),
                None => self.order.push(id),
            }
        }
        let mut done = 0;
        while let Some(id) = self.order.get(done) {
            self.order.extend(&self.nodes[id].children);
            done += 1;
        }
    }
}

fn records<R: Record>(catalog: &Catalog) -> Result<Vec<R>> {
    let names = catalog.layout.list(R::FOLDER)?;
    names.iter().filter_map(|name| name.parse().ok()).map(|name| catalog.get(&name)).collect()
}
