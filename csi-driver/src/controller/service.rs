//! The controller's gRPC calls.

use larder_crds::{CachedSnapshot, CachedVolume};
use tonic::{Request, Response};
use tracing::info_span;

use super::Controller;
use crate::access::Access;
use crate::capacity::Capacity;
use crate::error::RequestError;
use crate::id::Id;
use crate::identity::Reply;
use crate::proto::csi::controller_service_capability::{Rpc, Type, rpc};
use crate::proto::csi::validate_volume_capabilities_response::Confirmed;
use crate::proto::csi::{self, controller_server};
use crate::records::Record;
use crate::trace::traced;

#[tonic::async_trait]
impl controller_server::Controller for Controller {
    async fn controller_get_capabilities(
        &self,
        _: Request<csi::ControllerGetCapabilitiesRequest>,
    ) -> Reply<csi::ControllerGetCapabilitiesResponse> {
        use rpc::Type::{CloneVolume, CreateDeleteSnapshot, CreateDeleteVolume, ExpandVolume, SingleNodeMultiWriter};
        let capabilities = [CreateDeleteVolume, CreateDeleteSnapshot, CloneVolume, ExpandVolume, SingleNodeMultiWriter]
            .map(|kind| csi::ControllerServiceCapability { r#type: Some(Type::Rpc(Rpc { r#type: kind.into() })) });
        Ok(Response::new(csi::ControllerGetCapabilitiesResponse { capabilities: capabilities.into() }))
    }

    async fn create_volume(&self, request: Request<csi::CreateVolumeRequest>) -> Reply<csi::CreateVolumeResponse> {
        let request = request.into_inner();
        let [namespace, claim] =
            ["csi.storage.k8s.io/pvc/namespace", "csi.storage.k8s.io/pvc/name"].map(|key| request.parameters.get(key));
        let span = info_span!("CreateVolume", volume = request.name, namespace, claim);
        let volume = traced(span, self.provision(request)).await?;
        Ok(Response::new(csi::CreateVolumeResponse { volume: Some(volume) }))
    }

    async fn delete_volume(&self, request: Request<csi::DeleteVolumeRequest>) -> Reply<csi::DeleteVolumeResponse> {
        if let Some(id) = Id::given("volume_id", &request.get_ref().volume_id)? {
            traced(info_span!("DeleteVolume", volume = %id), self.deprovision(&id)).await?;
        }
        Ok(Response::new(csi::DeleteVolumeResponse {}))
    }

    async fn validate_volume_capabilities(
        &self,
        request: Request<csi::ValidateVolumeCapabilitiesRequest>,
    ) -> Reply<csi::ValidateVolumeCapabilitiesResponse> {
        let csi::ValidateVolumeCapabilitiesRequest { volume_id, volume_capabilities } = request.into_inner();
        let (confirmed, message) = match Access::parse_all(&volume_capabilities) {
            Ok(_) => (Some(Confirmed { volume_capabilities }), String::new()),
            Err(missing @ RequestError::Missing(_)) => return Err(missing.into()),
            Err(unsupported) => (None, unsupported.to_string()),
        };
        self.volumes.ready(&CachedVolume::id("volume_id", &volume_id)?).await?;
        Ok(Response::new(csi::ValidateVolumeCapabilitiesResponse { confirmed, message }))
    }

    /// A thin volume needs no space for its size, so that is only recorded. The node grows it with the filesystem.
    async fn controller_expand_volume(
        &self,
        request: Request<csi::ControllerExpandVolumeRequest>,
    ) -> Reply<csi::ControllerExpandVolumeResponse> {
        let request = request.into_inner();
        let range = request.capacity_range.ok_or(RequestError::Missing("capacity_range"))?;
        let (capacity, id) = (Capacity::parse(Some(range))?, CachedVolume::id("volume_id", &request.volume_id)?);
        if let Some(volume) = self.volumes.get(&id).await?.filter(|volume| volume.spec.origin.backed().is_some()) {
            self.backed.grow(&id, capacity.at_least(volume.spec.capacity_bytes)?).await?;
        }
        let capacity_bytes = self.volumes.enlarge(&id, capacity).await?.spec.capacity_bytes;
        Ok(Response::new(csi::ControllerExpandVolumeResponse { capacity_bytes, node_expansion_required: true }))
    }

    async fn create_snapshot(
        &self,
        request: Request<csi::CreateSnapshotRequest>,
    ) -> Reply<csi::CreateSnapshotResponse> {
        let span = info_span!("CreateSnapshot", snapshot = request.get_ref().name);
        let snapshot = traced(span, self.take_snapshot(request.into_inner())).await?;
        Ok(Response::new(csi::CreateSnapshotResponse { snapshot: Some(snapshot) }))
    }

    async fn delete_snapshot(
        &self,
        request: Request<csi::DeleteSnapshotRequest>,
    ) -> Reply<csi::DeleteSnapshotResponse> {
        if let Some(id) = Id::given("snapshot_id", &request.get_ref().snapshot_id)? {
            self.delete(&self.snapshots, &id, |_: &mut CachedSnapshot| Ok(())).await?;
        }
        Ok(Response::new(csi::DeleteSnapshotResponse {}))
    }
}
