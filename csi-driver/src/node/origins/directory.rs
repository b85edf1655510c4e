//! Volumes in a directory. [`making`](crate::node::making) makes and deletes them.

use larder_control::Attached;
use larder_crds::CachedVolume;
use larder_origin::Store;

use super::Emptiness;
use crate::capacity::unsigned;
use crate::error::{Error, Result};
use crate::id::Id;
use crate::node::Plugin;
use crate::node::engines::Engine;

pub async fn attach(plugin: &Plugin, id: &Id, volume: &CachedVolume, engine: &Engine) -> Result<(Attached, Emptiness)> {
    let find = |store: &Store, name: &str| Ok((store.address(name)?, store.volume_info(name)?));
    let (address, info) = plugin.in_store(&volume.spec.origin, id, find).await?;
    let owner = plugin.holding(volume).ok_or_else(|| Error::Busy(id.clone()))?;
    let mut attached = engine.attach(id, address.to_string(), owner, None).await?;
    let capacity = unsigned(volume.spec.capacity_bytes);
    if attached.size < capacity {
        attached = engine.grow(id, capacity).await?;
    }
    Ok((attached, if info.blank { Emptiness::Zeroes } else { Emptiness::Written }))
}
