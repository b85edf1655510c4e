//! Creating and deleting volumes.

use larder_crds::{CachedSnapshot, CachedVolume, CachedVolumeSpec, Contents, Lifecycle, VolumeOrigin, VolumeSource};

use super::Controller;
use super::backed::Wish;
use crate::access::Access;
use crate::capacity::Capacity;
use crate::class::{Class, Place, refuse_others};
use crate::error::{Error, RequestError, Result};
use crate::id::Id;
use crate::nodes::{labels_in, topology};
use crate::proto::csi::{self, TopologyRequirement, volume_content_source};
use crate::records::Record;

/// A checked `CreateVolume` request.
struct Order {
    id: Id,
    class: Class,
    capacity: Capacity,
    least_size: u64,
    source: Option<VolumeSource>,
    nodes: TopologyRequirement,
}

impl Controller {
    pub(super) async fn provision(&self, request: csi::CreateVolumeRequest) -> Result<csi::Volume> {
        let order = Order::parse(&request)?;
        match self.volumes.get(&order.id).await? {
            Some(found) if found.spec.state == Lifecycle::Deleting => return Err(Error::Busy(order.id)),
            Some(found) if !order.is_met_by(&found.spec) => return Err(Error::Exists(order.id)),
            Some(_) => {}
            None => self.place(&order).await?,
        }
        let failure = |node, problem| match (&order.class.place, &order.source) {
            (Place::StorageClass { .. }, _) => Error::NoBacking(problem),
            (_, None | Some(VolumeSource::GoldenImage(_))) => Error::NotPlaced { node, problem },
            (_, Some(_)) => Error::NotCopied { node, problem },
        };
        let spec = self.made(&self.volumes, &order.id, failure).await?.spec;
        let accessible_topology = match &spec.origin {
            VolumeOrigin::Directory(directory) => directory.node.as_deref().map(topology).into_iter().collect(),
            VolumeOrigin::StorageClass(_) => self.backed.topology(&order.id).await?,
            VolumeOrigin::Rbd(_) => Vec::new(),
        };
        Ok(csi::Volume {
            capacity_bytes: spec.capacity_bytes,
            volume_id: order.id.to_string(),
            content_source: request.volume_content_source,
            accessible_topology,
        })
    }

    async fn place(&self, order: &Order) -> Result<()> {
        let chosen = match labels_in(&order.nodes.preferred).chain(labels_in(&order.nodes.requisite)).next() {
            Some(node) => node.to_owned(),
            None => self.nodes.pick(None).await?,
        };
        let (spec, wish) = match &order.source {
            None | Some(VolumeSource::GoldenImage(_)) => (order.blank(&chosen)?, Wish::Blank),
            Some(VolumeSource::Snapshot(name)) => {
                let source = self.snapshots.ready(&CachedSnapshot::id("snapshot_id", name)?).await?;
                (order.copy(source.spec.origin.clone(), source.spec.size_bytes, &chosen)?, Wish::Restore(source.into()))
            }
            Some(VolumeSource::Volume(name)) => {
                let source = self.volumes.ready(&CachedVolume::id("volume_id", name)?).await?;
                (
                    order.copy(source.spec.origin.clone(), source.spec.capacity_bytes, &chosen)?,
                    Wish::Clone(source.into()),
                )
            }
        };
        let mut volume = CachedVolume::new(order.id.as_str(), spec);
        self.backed.prepare(&mut volume, &wish).await?;
        let node = self.only_node_for(&volume).await?.unwrap_or(chosen);
        self.volumes.create(&order.id, volume, &node).await
    }

    pub(super) async fn deprovision(&self, id: &Id) -> Result<()> {
        let Some(seen) = self.volumes.get(id).await? else { return Ok(()) };
        let free = match &seen.spec.owner {
            // Deleting a volume that is only waiting to be rid of its dirty data accepts the loss of that.
            Some(owner) => owner.leaving || self.nodes.has_lost(owner).await?,
            None => false,
        };
        // The swap that condemns the volume also proves that no node took it meanwhile.
        self.delete(&self.volumes, id, |volume| match volume.spec.owner.take() {
            Some(owner) if !free || volume.spec.generation != seen.spec.generation => Err(Error::InUse(owner.node)),
            // Its data goes on, so it needs all of it.
            Some(owner)
                if owner.may_be_dirty && volume.spec.origin.backed().is_some_and(|it| it.handed_to.is_some()) =>
            {
                Err(Error::InUse(owner.node))
            }
            _ => Ok(()),
        })
        .await
    }
}

impl Order {
    fn parse(request: &csi::CreateVolumeRequest) -> Result<Self, RequestError> {
        let id = Id::for_name(&request.name)?;
        let uses = Access::parse_all(&request.volume_capabilities)?;
        refuse_others(&request.mutable_parameters, &[], "Larder reads no VolumeAttributesClass")?;
        let class = Class::parse(&request.parameters)?;
        let source = match request.volume_content_source.clone().map(|source| source.r#type) {
            None => class.golden_image.clone().map(VolumeSource::GoldenImage),
            Some(None) => return Err(RequestError::Missing("the type of volume_content_source")),
            Some(Some(volume_content_source::Type::Snapshot(from))) => Some(VolumeSource::Snapshot(from.snapshot_id)),
            Some(Some(volume_content_source::Type::Volume(from))) => Some(VolumeSource::Volume(from.volume_id)),
        };
        Ok(Self {
            id,
            class,
            capacity: Capacity::parse(request.capacity_range)?,
            least_size: uses.iter().map(Access::least_size).max().unwrap_or_default(),
            source,
            nodes: request.accessibility_requirements.clone().unwrap_or_default(),
        })
    }

    fn is_met_by(&self, spec: &CachedVolumeSpec) -> bool {
        self.capacity.admits(spec.capacity_bytes)
            && self.source == spec.source
            && self.class.describes(&spec.origin)
            && self.class.policy == spec.default_policy
    }

    fn blank(&self, node: &str) -> Result<CachedVolumeSpec> {
        let contents = if self.source.is_none() { Contents::Blank } else { Contents::Used };
        Ok(self.spec(self.class.origin_on(node), self.capacity.for_blank(self.least_size)?, contents))
    }

    /// A copy is made beside its source, even if the scheduler chose another node. The scheduler then finds that the
    /// volume's affinity excludes its choice, and places the pod again. Refusing would let it choose the same for ever.
    fn copy(&self, source: VolumeOrigin, size: i64, node: &str) -> Result<CachedVolumeSpec> {
        let origin = self.class.origin_of_copy(source, node).ok_or(RequestError::ForeignSource)?;
        let allowed = &self.nodes.requisite;
        if let Some(home) = origin.home().filter(|&home| !allowed.is_empty() && labels_in(allowed).all(|n| n != home)) {
            return Err(Error::SourceOutOfReach(home.into()));
        }
        Ok(self.spec(origin, self.capacity.at_least(size)?, Contents::Used))
    }

    fn spec(&self, origin: VolumeOrigin, capacity_bytes: i64, contents: Contents) -> CachedVolumeSpec {
        CachedVolumeSpec {
            origin,
            capacity_bytes,
            source: self.source.clone(),
            claim: self.class.claim.clone(),
            default_policy: self.class.policy.clone(),
            state: Lifecycle::Creating,
            contents,
            owner: None,
            generation: 0,
            abandoned: Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: i64 = 1 << 30;

    /// An order for which the scheduler chose the first of `nodes`.
    fn order(nodes: &[&str]) -> Order {
        let nodes: Vec<_> = nodes.iter().copied().map(topology).collect();
        Order {
            id: Id::for_name("copy").unwrap(),
            class: Class::parse(&Default::default()).unwrap(),
            capacity: Capacity::parse(None).unwrap(),
            least_size: 0,
            source: None,
            nodes: TopologyRequirement { requisite: nodes.clone(), preferred: nodes },
        }
    }

    #[test]
    fn a_copy_is_made_beside_its_source_and_is_not_taken_for_blank() {
        let order = order(&["b", "a"]);
        let copy = order.copy(order.class.origin_on("a"), SIZE, "b").unwrap();
        assert_eq!((copy.origin.home(), copy.capacity_bytes, copy.contents), (Some("a"), SIZE, Contents::Used));
    }

    #[test]
    fn a_copy_is_refused_where_its_source_cannot_be_reached() {
        let mut order = order(&["b"]);
        let on_a = order.class.origin_on("a");
        assert!(matches!(order.copy(on_a.clone(), SIZE, "b"), Err(Error::SourceOutOfReach(node)) if node == "a"));
        order.class.place = Place::Directory { path: "/elsewhere".into(), shared: false };
        assert!(matches!(order.copy(on_a, SIZE, "b"), Err(Error::Request(RequestError::ForeignSource))));
    }

    #[test]
    fn a_repeated_order_is_met_wherever_the_first_was_placed() {
        let first = order(&["a"]).blank("a").unwrap();
        let mut again = order(&["b"]);
        assert!(again.is_met_by(&first));
        again.source = Some(VolumeSource::Volume("other".into()));
        assert!(!again.is_met_by(&first));
    }
}
