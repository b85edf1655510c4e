//! The programs that run in Kubernetes.

pub fn serve<E: Into<anyhow::Error>>(program: impl Future<Output = Result<(), E>>) -> anyhow::Result<()> {
    // These programs mostly wait, however many cores the node has.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let outcome = runtime.block_on(program);
    runtime.shutdown_background();
    outcome.map_err(Into::into)
}
