//! Telling the kubelet about the plugin, through a socket in the directory that it watches.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use larder_crds::names::DRIVER;
use tonic::transport::Server;
use tonic::{Request, Response};

use crate::identity::Reply;
use crate::proto::registration::registration_server::{Registration, RegistrationServer};
use crate::proto::registration::{InfoRequest, PluginInfo, RegistrationStatus, RegistrationStatusResponse};
use crate::serve::{self, ServeError};

/// The kubelet sends the socket's percent-encoded path as HTTP/2's `:authority`. The server refuses a `%` in a host
/// name but takes it before an `@`, so the name must have one, after the last slash.
const SOCKET_SUFFIX: &str = "@registration.sock";

struct Offer {
    endpoint: String,
    registered: Arc<AtomicBool>,
}

/// Listens at once. The kubelet keeps the plugin registered until the future is dropped, and with it the socket.
pub fn offer(
    kubelet_dir: &Path,
    endpoint: &Path,
    registered: Arc<AtomicBool>,
) -> Result<impl Future<Output = ()> + use<>, ServeError> {
    let path = kubelet_dir.join("plugins_registry").join(format!("{DRIVER}{SOCKET_SUFFIX}"));
    let (socket, incoming) = serve::listen(&path)?;
    let service = RegistrationServer::new(Offer { endpoint: endpoint.to_string_lossy().into(), registered });
    Ok(async move {
        let _socket = socket;
        if let Err(error) = Server::builder().serve_with_incoming(service, incoming).await {
            tracing::error!("the kubelet can no longer register the plugin: {error}");
        }
    })
}

#[tonic::async_trait]
impl Registration for Offer {
    async fn get_info(&self, _: Request<InfoRequest>) -> Reply<PluginInfo> {
        Ok(Response::new(PluginInfo {
            r#type: "CSIPlugin".into(),
            name: DRIVER.into(),
            endpoint: self.endpoint.clone(),
            supported_versions: vec!["1.0.0".into()],
        }))
    }

    /// After a failure the kubelet tries again by itself, so the process, which holds the keeper, stays up.
    async fn notify_registration_status(
        &self,
        request: Request<RegistrationStatus>,
    ) -> Reply<RegistrationStatusResponse> {
        let RegistrationStatus { plugin_registered, error } = request.into_inner();
        self.registered.store(plugin_registered, Ordering::Relaxed);
        if plugin_registered {
            tracing::info!("registered with the kubelet");
        } else {
            tracing::error!("the kubelet refused the plugin: {error}");
        }
        Ok(Response::new(RegistrationStatusResponse {}))
    }
}
