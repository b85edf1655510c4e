//! The files of a store. Everything here blocks.
//!
//! ```text
//! lock, collect.lock    empty, for flock
//! volumes/NAME          record: identity, size, lease, stamp, top layer
//! snapshots/NAME        record: size, time, layer
//! layers/LAYER          header (parent, data) and a log of changes to the map
//! data/DATA.N           the Nth tebibyte of a layer's blocks, sparse and raw
//! ```

pub mod data;
mod frame;
mod header;
mod id;
mod layer;
mod layout;
mod record;

pub use frame::{Content, Run};
pub use header::{Header, START};
pub use id::{BootId, DataId, ImageId, LayerId, Token, VolumeId};
pub use layer::{Layer, LayerMap};
pub use layout::{Folder, Layout};
pub use record::{Record, Seed, SnapshotRecord, VolumeRecord};

/// The version of records and layers.
const VERSION: u32 = 1;
