//! Reading an image's chain of parents, and which objects each has.
//!
//! It reads the object maps, as librbd does to decide where a read goes. `rbd_diff_iterate` would not do: unless it has
//! fast-diff to go by, it can take an object that a discard has emptied for one that is still the parent's.

use std::ops::Range;
use std::sync::Arc;

use larder_io::MAX_PARENT_ID;
use rustix::io::Errno;

use super::cluster::Cluster;
use super::error::{Answer, Doing, unless};
use super::header::Header;
use super::image::{Image, Parent};
use super::parents::ParentObjects;
use super::pool::Pool;
use crate::error::Result;

/// A longer chain is cut here, and the last parent stands for all below it.
const MAX_PARENTS: usize = 64;

/// An image or a snapshot in a chain.
pub struct Layer {
    pub size: u64,
    /// How many bytes from the start can come from the next layer.
    pub overlap: u64,
    pub object_size: u64,
    /// How many objects share each stretch of `stripe_count * object_size` bytes.
    pub stripe_count: u64,
    /// Two bits for each object, the first in the highest. Without it, the layer counts as having them all.
    pub object_map: Option<Vec<u8>>,
}

pub struct Chain {
    pub image: Layer,
    /// With their identities, the nearest first.
    pub parents: Vec<(String, Layer)>,
}

impl Layer {
    /// Ranges that cover all that the layer holds itself.
    pub fn held(&self) -> impl Iterator<Item = Range<u64>> {
        let states = self.object_map.iter().flatten().flat_map(|byte| [6, 4, 2, 0].map(|shift| byte >> shift & 3));
        let stretch = self.object_size.saturating_mul(self.stripe_count);
        let objects = (0u64..).zip(states).filter(|(_, state)| *state != 0).map(move |(object, _)| {
            let start = (object / self.stripe_count).saturating_mul(stretch);
            start..start.saturating_add(stretch)
        });
        objects.chain(self.object_map.is_none().then_some(0..self.size))
    }

    /// The parent is read before the map. The other way round, a flatten in between would make its data look like holes.
    fn read(image: &Image, map: &str) -> Answer<(Self, Option<Parent>)> {
        let (overlap, parent, info) = (image.overlap()?, image.parent()?, image.info()?);
        let (size, object_size, stripe_count) = (info.size, info.obj_size.max(1), image.stripe_count()?.max(1));
        let mut layer = Self { size, overlap, object_size, stripe_count, object_map: None };
        if image.has_object_map()? {
            layer.object_map = load_object_map(&image.pool, map, info.num_objs)?;
        }
        Ok((layer, parent))
    }
}

fn load_object_map(pool: &Pool, object: &str, objects: u64) -> Answer<Option<Vec<u8>>> {
    // Ceph keeps no map of more objects than this.
    let bytes = objects.min(256_000_000).div_ceil(4) as usize;
    match pool.call(object, c"object_map_load", bytes + bytes / 512 + 4096) {
        Ok(reply) => Ok(decode_object_map(&reply, objects)),
        // It is missing, damaged, or in the middle of a change of size.
        Err(Errno::NOENT | Errno::INVAL | Errno::RANGE) => Ok(None),
        Err(cause) => Err(cause),
    }
}

/// The header's length, the header (a version, the oldest that can read it, a length and a count), and the states.
fn decode_object_map(reply: &[u8], objects: u64) -> Option<Vec<u8>> {
    let (len, rest) = reply.split_first_chunk()?;
    let (header, states) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
    let count = u64::from_le_bytes(*header.get(6..)?.first_chunk()?);
    let states = states.get(..usize::try_from(count.div_ceil(4)).ok()?)?;
    (header[1] == 1 && count >= objects).then(|| states.to_vec())
}

/// Reads the chain of an image whose lock is held. With a `reader`, it also says how that client reads each parent.
pub fn read(
    image: &Image,
    header: &Header,
    fsid: &str,
    reader: Option<&Arc<Cluster>>,
) -> Result<(Chain, Vec<Option<ParentObjects>>)> {
    let (top, mut next) = Layer::read(image, &format!("rbd_object_map.{}", header.id)).doing("map", &header.what())?;
    if top.object_map.is_none() && next.is_some() {
        tracing::warn!(
            image = header.name,
            "a clone shares its parent only with a valid object map: see `rbd feature enable` and `rbd object-map rebuild`"
        );
    }
    let (mut chain, mut objects) = (Chain { image: top, parents: Vec::new() }, Vec::new());
    while let Some(parent) = next.take() {
        let Parent { pool, namespace, image: id, snapshot, .. } = &parent;
        let identity = format!("rbd:{fsid}:{pool}/{namespace}/{id}@{snapshot}");
        let has_room = chain.parents.len() < MAX_PARENTS && identity.len() <= MAX_PARENT_ID;
        let last = chain.parents.last_mut().map_or(&mut chain.image, |(_, layer)| layer);
        let inspect = || {
            let cluster = reader.unwrap_or(&image.pool.cluster);
            let image = Image::inspect_parent(&Arc::new(Pool::by_id(cluster, *pool, namespace)?), &parent)?;
            let (layer, next) = Layer::read(&image, &format!("rbd_object_map.{id}.{snapshot:016x}"))?;
            let objects = reader.map(|_| ParentObjects::of(&image, &layer, *snapshot)).transpose()?;
            Ok((layer, next, objects.flatten()))
        };
        // A parent can go at any time after a flatten.
        let found = if has_room && last.object_map.is_some() { unless(Errno::NOENT, inspect()) } else { Ok(None) };
        let Some((layer, below, its_objects)) = found.doing("read", &format!("the parent of {}", header.what()))?
        else {
            last.object_map = None;
            break;
        };
        chain.parents.push((identity, layer));
        objects.push(its_objects);
        next = below;
    }
    Ok((chain, if reader.is_some() { objects } else { Vec::new() }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_map_that_is_short_or_of_a_newer_format_is_not_believed() {
        let reply =
            [&[14, 0, 0, 0, 1, 1, 8, 0, 0, 0][..], &5u64.to_le_bytes(), &[0b0100_0011, 0b1000_0000, 0xff]].concat();
        let object_map = decode_object_map(&reply, 5);
        let layer = Layer { size: 50, overlap: 0, object_size: 10, stripe_count: 1, object_map };
        assert_eq!(layer.held().collect::<Vec<_>>(), [0..10, 30..40, 40..50]);
        assert_eq!(decode_object_map(&reply, 6), None);
        assert!((0..20).all(|len| decode_object_map(&reply[..len], 5).is_none()));
        assert_eq!(decode_object_map(&[&reply[..5], &[2], &reply[6..]].concat(), 5), None);
    }
}
