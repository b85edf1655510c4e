//! The controller service. It holds no state, and touches nothing but the API server.

mod backed;
mod errand;
mod orphans;
mod relay;
mod service;
mod snapshot;
mod volume;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use kube::Client;
use larder_crds::{CachedSnapshot, CachedVolume};
use tonic::transport::Server;

use self::backed::{Backed, PodSettings};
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
    /// The namespace that Larder is installed in, where backing claims are kept
    #[arg(long, env = "POD_NAMESPACE")]
    namespace: String,
    /// How to run the pods that hold backing claims, as JSON. The chart writes it
    #[arg(long, env = "LARDER_SETTINGS", value_parser = PodSettings::parse)]
    settings: PodSettings,
    /// Where to answer HTTP probes at /healthz and /readyz
    #[arg(long, value_name = "IP:PORT")]
    health_address: Option<SocketAddr>,
}

struct Controller {
    volumes: Records<CachedVolume>,
    snapshots: Records<CachedSnapshot>,
    nodes: Nodes,
    backed: Arc<Backed>,
}

/// Serves the CSI controller until SIGTERM.
pub async fn run_controller(args: ControllerArgs) -> Result<(), ServeError> {
    let client = Client::try_default().await?;
    let backed = Arc::new(Backed::new(&client, args.namespace, args.settings));
    let (volumes, snapshots, nodes) = (Records::new(&client), Records::new(&client), Nodes::new(&client));
    let controller = Controller { volumes, snapshots, nodes, backed: backed.clone() };
    let (_socket, incoming) = serve::listen(&args.socket)?;
    serve::answer_probes(args.health_address, Arc::new(true.into())).await?;
    tracing::info!(socket = %args.socket.display(), "serving the CSI controller");
    let router =
        Server::builder().add_service(IdentityServer::new(Identity)).add_service(ControllerServer::new(controller));
    let loops =
        [tokio::spawn(relay::run(client.clone())), tokio::spawn(orphans::run(client)), tokio::spawn(backed.run())];
    let result = serve::until_terminated(router, incoming).await;
    loops.iter().for_each(|task| task.abort());
    result
}
