//! The programs that talk to Kubernetes.

use std::path::PathBuf;

use anyhow::Context;
use clap::Args;

#[derive(Args)]
#[group(skip)]
pub struct NodeArgs {
    #[command(flatten)]
    plugin: larder_csi_driver::NodeArgs,
    /// Hold the engines' descriptors on this socket while they restart
    #[arg(long, value_name = "SOCKET")]
    keeper: Option<PathBuf>,
}

pub fn serve<E: Into<anyhow::Error>>(program: impl Future<Output = Result<(), E>>) -> anyhow::Result<()> {
    // These programs mostly wait, however many cores the node has.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let outcome = runtime.block_on(program);
    runtime.shutdown_background();
    outcome.map_err(Into::into)
}

pub fn node(NodeArgs { plugin, keeper }: NodeArgs) -> anyhow::Result<()> {
    crate::engine::allow_many_files();
    serve(async {
        let plugin = larder_csi_driver::run_node(plugin);
        let Some(socket) = keeper else { return Ok(plugin.await?) };
        let keeper = tokio::task::spawn_blocking(move || larder_export::serve_keeper(&socket, false));
        tokio::select! {
            outcome = plugin => Ok(outcome?),
            outcome = keeper => outcome?.context("the keeper failed"),
        }
    })
}
