//! The controller service. It holds no state, and touches nothing but the API server.

mod errand;
mod orphans;
mod service;
mod snapshot;
mod volume;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use kube::Client;
use larder_crds::{CachedSnapshot, CachedVolume};
use tonic::transport::Server;

use crate::identity::Identity;
use crate::nodes::Nodes;
use crate::proto::csi::controller_server::ControllerServer;
use crate::proto::csi::identity_server::IdentityServer;
use crate::records::Records;
use crate::serve::{self, ServeError};

#[derive(Debug, clap::Args)]
pub struct ControllerArgs {
    /// The socket on which to serve the sidecars
    #[arg(long, value_name = "PATH", default_value = "/csi/csi.sock")]
    socket: PathBuf,
    /// Where to answer HTTP probes at /healthz and /readyz
    #[arg(long, value_name = "IP:PORT")]
    health_address: Option<SocketAddr>,
}

struct Controller {
    volumes: Records<CachedVolume>,
    snapshots: Records<CachedSnapshot>,
    nodes: Nodes,
}

/// Serves the CSI controller until SIGTERM.
pub async fn run_controller(args: ControllerArgs) -> Result<(), ServeError> {
    let client = Client::try_default().await?;
    let controller =
        Controller { volumes: Records::new(&client), snapshots: Records::new(&client), nodes: Nodes::new(&client) };
    let (_socket, incoming) = serve::listen(&args.socket)?;
    serve::answer_probes(args.health_address, Arc::new(true.into())).await?;
    tracing::info!(socket = %args.socket.display(), "serving the CSI controller");
    let router =
        Server::builder().add_service(IdentityServer::new(Identity)).add_service(ControllerServer::new(controller));
    let orphans = tokio::spawn(orphans::run(client));
    let result = serve::until_terminated(router, incoming).await;
    orphans.abort();
    result
}
