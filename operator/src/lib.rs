//! The operator: keeps the node plugin and each policy's engines running where they are needed.
//!
//! It mirrors the few things that it cares about into a [`view::View`], works out in [`plan`] what should change, and
//! does that. A plan depends on no earlier step having been remembered, so the process may die anywhere.

mod error;
mod health;
mod leader;
mod mirror;
mod plan;
mod reconcile;
mod settings;
mod uninstall;
mod usage;
mod view;
mod warmups;
mod workloads;
mod writer;

use std::net::SocketAddr;

use kube::Client;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

pub use error::Error;

use crate::health::Health;
use crate::leader::Election;
use crate::settings::Settings;

/// The ConfigMap that stands for the release. It owns what the operator makes, and without it the operator rests.
const ANCHOR: &str = "larder";

#[derive(Clone, Debug, clap::Args)]
pub struct Args {
    /// The namespace that Larder is installed in
    #[arg(long, env = "POD_NAMESPACE")]
    namespace: String,
    /// How to run the pods on the nodes, as JSON. The chart writes it
    #[arg(long, env = "LARDER_SETTINGS", value_parser = Settings::parse, required_unless_present = "uninstall")]
    settings: Option<Settings>,
    /// Where to serve /healthz and /readyz
    #[arg(long, value_name = "IP:PORT")]
    health_address: Option<SocketAddr>,
    /// Take Larder off the nodes and exit, unless a volume is in use. `helm uninstall` runs this
    #[arg(long)]
    uninstall: bool,
}

/// Runs the operator until SIGTERM or SIGINT.
pub async fn run(args: Args) -> Result<(), Error> {
    let client = Client::try_default().await.map_err(Error::Connect)?;
    let Some(settings) = args.settings.filter(|_| !args.uninstall) else {
        return uninstall::run(client, &args.namespace).await;
    };
    let mut terminate = signal(SignalKind::terminate()).map_err(Error::Signal)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(Error::Signal)?;
    let health = Health::default();
    if let Some(address) = args.health_address {
        let listener = TcpListener::bind(address).await.map_err(|cause| Error::Listen { address, cause })?;
        tokio::spawn(health.clone().serve(listener));
    }
    let mut election = Election::new(client.clone(), &args.namespace, health);
    tokio::select! {
        never = election.lead(|| reconcile::run(client.clone(), &args.namespace, &settings)) => match never {},
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    election.resign().await;
    Ok(())
}
