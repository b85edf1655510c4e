//! The node plugin's gRPC calls.

use std::path::PathBuf;
use std::sync::Arc;

use larder_crds::CachedVolume;
use tonic::{Request, Response};
use tracing::info_span;

use super::stage::Staging;
use super::{Plugin, blocking, usage};
use crate::access::Access;
use crate::capacity::Capacity;
use crate::class::plain_path;
use crate::error::{RequestError, Result};
use crate::events::Warning;
use crate::id::Id;
use crate::identity::Reply;
use crate::nodes::topology;
use crate::proto::csi::node_service_capability::{Rpc, Type, rpc};
use crate::proto::csi::volume_health::VolumeHealthEntry;
use crate::proto::csi::{self, VolumeHealthErrorType, node_server};
use crate::records::Record;
use crate::trace::traced;

pub struct Service(pub Arc<Plugin>);

impl Service {
    /// Runs `work` with the volume locked, and to its end even if the caller hangs up. Were it dropped half-way, the
    /// lock would be free while its mkfs or unmount still ran.
    async fn locked<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        volume_id: &str,
        work: impl FnOnce(Arc<Plugin>, Id) -> F,
    ) -> Result<T> {
        let id = CachedVolume::id("volume_id", volume_id)?;
        let held = self.0.locks.hold(&id).await?;
        let work = work(self.0.clone(), id);
        tokio::spawn(async move {
            let _held = held;
            work.await
        })
        .await?
    }
}

fn given(field: &'static str, text: &str) -> Result<PathBuf, RequestError> {
    if text.is_empty() { Err(RequestError::Missing(field)) } else { Ok(text.into()) }
}

/// A path that something will be mounted on or removed from.
fn mount_point(field: &'static str, text: &str) -> Result<PathBuf, RequestError> {
    given(field, text)?;
    plain_path(text).ok_or(RequestError::Path(field))
}

fn staging(text: &str) -> Result<Staging, RequestError> {
    mount_point("staging_target_path", text).map(Staging)
}

#[tonic::async_trait]
impl node_server::Node for Service {
    async fn node_get_capabilities(
        &self,
        _: Request<csi::NodeGetCapabilitiesRequest>,
    ) -> Reply<csi::NodeGetCapabilitiesResponse> {
        use rpc::Type::{ExpandVolume, GetVolumeHealth, GetVolumeStats, SingleNodeMultiWriter, StageUnstageVolume};
        let capabilities = [StageUnstageVolume, GetVolumeStats, ExpandVolume, SingleNodeMultiWriter, GetVolumeHealth]
            .map(|kind| csi::NodeServiceCapability { r#type: Some(Type::Rpc(Rpc { r#type: kind.into() })) });
        Ok(Response::new(csi::NodeGetCapabilitiesResponse { capabilities: capabilities.into() }))
    }

    async fn node_get_info(&self, _: Request<csi::NodeGetInfoRequest>) -> Reply<csi::NodeGetInfoResponse> {
        let accessible_topology = Some(topology(&self.0.label));
        Ok(Response::new(csi::NodeGetInfoResponse { node_id: self.0.name.clone(), accessible_topology }))
    }

    async fn node_stage_volume(
        &self,
        request: Request<csi::NodeStageVolumeRequest>,
    ) -> Reply<csi::NodeStageVolumeResponse> {
        let request = request.into_inner();
        let staging = staging(&request.staging_target_path)?;
        let form = Access::parse(request.volume_capability.as_ref())?.form;
        self.locked(&request.volume_id, |plugin, id| async move { plugin.stage(&id, &staging, &form).await }).await?;
        Ok(Response::new(csi::NodeStageVolumeResponse {}))
    }

    async fn node_unstage_volume(
        &self,
        request: Request<csi::NodeUnstageVolumeRequest>,
    ) -> Reply<csi::NodeUnstageVolumeResponse> {
        let request = request.into_inner();
        let staging = staging(&request.staging_target_path)?;
        let unstage = |plugin: Arc<Plugin>, id| async move {
            let span = info_span!("NodeUnstageVolume", volume = %id, node = plugin.name);
            traced(span, plugin.unstage(&id, Some(&staging))).await
        };
        self.locked(&request.volume_id, unstage).await?;
        Ok(Response::new(csi::NodeUnstageVolumeResponse {}))
    }

    async fn node_publish_volume(
        &self,
        request: Request<csi::NodePublishVolumeRequest>,
    ) -> Reply<csi::NodePublishVolumeResponse> {
        let request = request.into_inner();
        let target = mount_point("target_path", &request.target_path)?;
        let mut access = Access::parse(request.volume_capability.as_ref())?;
        access.read_only |= request.readonly;
        let staging = staging(&request.staging_target_path)?;
        let publish = |plugin: Arc<Plugin>, id| async move { plugin.publish(&id, staging, target, access).await };
        self.locked(&request.volume_id, publish).await?;
        Ok(Response::new(csi::NodePublishVolumeResponse {}))
    }

    async fn node_unpublish_volume(
        &self,
        request: Request<csi::NodeUnpublishVolumeRequest>,
    ) -> Reply<csi::NodeUnpublishVolumeResponse> {
        let request = request.into_inner();
        let target = mount_point("target_path", &request.target_path)?;
        self.locked(&request.volume_id, |plugin, id| async move { plugin.unpublish(&id, target).await }).await?;
        Ok(Response::new(csi::NodeUnpublishVolumeResponse {}))
    }

    async fn node_expand_volume(
        &self,
        request: Request<csi::NodeExpandVolumeRequest>,
    ) -> Reply<csi::NodeExpandVolumeResponse> {
        let request = request.into_inner();
        let (path, capacity) = (given("volume_path", &request.volume_path)?, Capacity::parse(request.capacity_range)?);
        let expand = |plugin: Arc<Plugin>, id| async move { plugin.expand(&id, path, capacity).await };
        Ok(Response::new(csi::NodeExpandVolumeResponse {
            capacity_bytes: self.locked(&request.volume_id, expand).await?,
        }))
    }

    async fn node_get_volume_stats(
        &self,
        request: Request<csi::NodeGetVolumeStatsRequest>,
    ) -> Reply<csi::NodeGetVolumeStatsResponse> {
        let request = request.into_inner();
        let path = given("volume_path", &request.volume_path)?;
        CachedVolume::id("volume_id", &request.volume_id)?;
        Ok(Response::new(csi::NodeGetVolumeStatsResponse { usage: blocking(move || usage::measure(&path)).await? }))
    }

    async fn node_get_volume_health(
        &self,
        request: Request<csi::NodeGetVolumeHealthRequest>,
    ) -> Reply<csi::NodeGetVolumeHealthResponse> {
        let volume_id = request.into_inner().volume_id;
        let trouble = self.0.trouble_now(&CachedVolume::id("volume_id", &volume_id)?).await?;
        let entry = |warning: Warning| {
            let status = match warning {
                Warning::CacheDegraded { .. }
                | Warning::DestageFailing(_)
                | Warning::Destaging { .. }
                | Warning::PinsDoNotFit { .. }
                | Warning::FilesNotMapped(_) => VolumeHealthErrorType::Degraded,
                _ => VolumeHealthErrorType::Inaccessible,
            };
            VolumeHealthEntry { status: status.into(), reason: warning.reason().into(), message: warning.to_string() }
        };
        let health = csi::VolumeHealth { volume_id, health_statuses: trouble.map(entry).into_iter().collect() };
        Ok(Response::new(csi::NodeGetVolumeHealthResponse { volume_health: Some(health) }))
    }
}
