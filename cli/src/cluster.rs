//! The programs that run in Kubernetes.

/// They are built with little optimisation, and so have large frames. What is never touched costs nothing.
const STACK: usize = 8 << 20;

pub fn serve<E: Into<anyhow::Error>>(program: impl Future<Output = Result<(), E>>) -> anyhow::Result<()> {
    // These programs mostly wait, however many cores the node has.
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(2).thread_stack_size(STACK).enable_all().build()?;
    let outcome = runtime.block_on(program);
    runtime.shutdown_background();
    outcome.map_err(Into::into)
}
