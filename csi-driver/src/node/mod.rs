//! The node plugin: serves the kubelet, does the controller's errands, and watches over this node's volumes.

mod adverts;
mod contents;
mod cut;
mod detach;
mod engines;
mod errands;
mod followers;
mod freezer;
mod learning;
mod links;
mod locks;
mod making;
mod monitor;
mod origins;
mod ownership;
mod pace;
mod pool;
mod publish;
mod receipts;
mod registration;
mod report;
mod retune;
mod service;
mod stage;
mod status;
mod stores;
mod terms;
mod usage;
mod warmups;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use kube::Client;
use kube::runtime::reflector::Store as Mirror;
use larder_crds::names::{DRIVER, NODE_DIR};
use larder_crds::{CachePolicy, CachedSnapshot, CachedVolume};
use tokio::task::JoinSet;
use tonic::transport::Server;

use self::adverts::Adverts;
use self::engines::Engines;
use self::locks::Locks;
use self::origins::credentials::Keyrings;
use self::origins::lender::{self, Lender};
use self::publish::Publications;
use self::retune::Told;
use self::stores::Stores;
use crate::error::{Error, Result};
use crate::events::Events;
use crate::identity::Identity;
use crate::loss::Orphans;
use crate::mirror::mirror;
use crate::nodes::{Nodes, label_of};
use crate::proto::csi::identity_server::IdentityServer;
use crate::proto::csi::node_server::NodeServer;
use crate::records::Records;
use crate::serve::{self, ServeError};

#[derive(Debug, clap::Args)]
#[group(skip)]
pub struct NodeArgs {
    /// This node's name in Kubernetes
    #[arg(long, env = "NODE_NAME", value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    node_name: String,
    /// The kubelet's root directory, which must have the same path here as on the host
    #[arg(long, value_name = "DIR", default_value = "/var/lib/kubelet")]
    kubelet_dir: PathBuf,
    /// Larder's directory on this node, with the engines' state directories under pools/
    #[arg(long, value_name = "DIR", default_value = NODE_DIR)]
    state_dir: PathBuf,
    /// Where this process and the engines see the host's root directory
    #[arg(long, value_name = "DIR", default_value = "/")]
    host_root: PathBuf,
    /// Where to answer HTTP probes at /healthz and /readyz
    #[arg(long, value_name = "IP:PORT")]
    health_address: Option<SocketAddr>,
}

struct Plugin {
    /// This node's name, and the same as a label's value.
    name: String,
    label: String,
    state_dir: PathBuf,
    client: Client,
    /// What edits are followed by. A new volume asks the API server.
    policies: Mirror<CachePolicy>,
    events: Events,
    nodes: Nodes,
    orphans: Orphans,
    volumes: Records<CachedVolume>,
    engines: Engines,
    stores: Stores,
    lender: Lender,
    keyrings: Keyrings,
    publications: Publications,
    locks: Locks,
    told: Told,
    adverts: Adverts,
}

/// Serves the CSI node plugin until SIGTERM. Volumes stay attached and mounted when it returns.
pub async fn run_node(args: NodeArgs) -> Result<(), ServeError> {
    let client = Client::try_default().await?;
    let (policies, watch_policies) = mirror(&client, |_| true);
    let plugin = Arc::new(Plugin::new(&args, client, policies)?);
    let endpoint = args.kubelet_dir.join("plugins").join(DRIVER).join("csi.sock");
    let (_socket, incoming) = serve::listen(&endpoint)?;
    let registered = Arc::new(AtomicBool::new(false));
    serve::answer_probes(args.health_address, registered.clone()).await?;

    plugin.thaw_leftovers();
    let mut background = JoinSet::new();
    background.spawn(registration::offer(&args.kubelet_dir, &endpoint, registered)?);
    let (own_volumes, volume_errands) = errands::watch::<CachedVolume>(plugin.clone());
    background.spawn(volume_errands);
    background.spawn(errands::watch::<CachedSnapshot>(plugin.clone()).1);
    let (_lending, borrowers) = serve::listen(&plugin.lender.socket)?;
    background.spawn(lender::serve(plugin.clone(), borrowers, own_volumes.clone()));
    background.spawn(watch_policies);
    background.spawn(adverts::run(plugin.clone()));
    background.spawn(followers::run(plugin.clone(), args.host_root.clone()));
    background.spawn(warmups::serve(plugin.clone(), own_volumes.clone()));
    background.spawn(monitor::run(plugin.clone(), own_volumes));

    tracing::info!(socket = %endpoint.display(), node = args.node_name, "serving the CSI node plugin");
    let node = NodeServer::new(service::Service(plugin));
    let router = Server::builder().add_service(IdentityServer::new(Identity)).add_service(node);
    let result = serve::until_terminated(router, incoming).await;
    background.shutdown().await;
    result
}

impl Plugin {
    fn new(args: &NodeArgs, client: Client, policies: Mirror<CachePolicy>) -> Result<Self, ServeError> {
        let host_root =
            args.host_root.canonicalize().map_err(|cause| ServeError::Path { path: args.host_root.clone(), cause })?;
        let label = label_of(&args.node_name);
        let events = Events::new(&client, &label);
        Ok(Self {
            name: args.node_name.clone(),
            label,
            orphans: Orphans::new(&client, events.clone()),
            events,
            nodes: Nodes::new(&client),
            volumes: Records::new(&client),
            state_dir: args.state_dir.clone(),
            client,
            policies,
            engines: Engines::new(args.state_dir.join("pools")),
            stores: Stores::start(host_root, args.state_dir.join("csi/directories"))?,
            lender: Lender::new(&args.state_dir),
            keyrings: Keyrings(args.state_dir.join("ceph")),
            publications: Publications::new(args.state_dir.join("csi/published")),
            locks: Locks::default(),
            told: Told::default(),
            adverts: Adverts::open(&args.state_dir),
        })
    }
}

/// Runs work that may wait for a device, a directory or an engine.
async fn blocking<T: Send + 'static, E: Into<Error> + Send + 'static>(
    work: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await?.map_err(Into::into)
}
