//! Sockets, probes and shutdown, for both processes.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fs, io};

use larder_telemetry::http::{self, Answer};
use tokio::net::{TcpListener, UnixListener};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tokio::time::timeout;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::transport::server::Router;

/// How long calls in progress may go on after SIGTERM. A pod gets 30 seconds by default.
const GRACE: Duration = Duration::from_secs(20);

/// Why a process could not start, or had to stop.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServeError {
    #[error("can't reach Kubernetes; run in a pod or set KUBECONFIG: {0}")]
    Kubernetes(#[from] kube::Error),
    #[error("can't use {}: {cause}", path.display())]
    Path { path: PathBuf, cause: io::Error },
    #[error("can't listen on --health-address {address}: {cause}")]
    Health { address: SocketAddr, cause: io::Error },
    #[error("can't start: {0}")]
    Start(#[from] io::Error),
    #[error("the gRPC server failed: {0}")]
    Server(#[from] tonic::transport::Error),
}

/// A socket's file, which is removed when this is dropped.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        // The next process replaces a file that is left.
        let _ = fs::remove_file(&self.0);
    }
}

/// Listens at `path`, in place of a socket that a killed process left there.
pub fn listen(path: &Path) -> Result<(SocketFile, UnixListenerStream), ServeError> {
    use std::os::unix::fs::FileTypeExt;
    let bind = || {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let is_socket = fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
        if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
            fs::remove_file(path)?;
        }
        UnixListener::bind(path)
    };
    let listener = bind().map_err(|cause| ServeError::Path { path: path.into(), cause })?;
    Ok((SocketFile(path.into()), UnixListenerStream::new(listener)))
}

/// Serves until SIGTERM or SIGINT, and then for as long as calls in progress need, within [`GRACE`].
pub async fn until_terminated(router: Router, incoming: UnixListenerStream) -> Result<(), ServeError> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (stop, stopped) = oneshot::channel::<()>();
    let server = router.serve_with_incoming_shutdown(incoming, async { stopped.await.unwrap_or_default() });
    tokio::pin!(server);
    tokio::select! {
        result = &mut server => return Ok(result?),
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    drop(stop);
    Ok(timeout(GRACE, server).await.unwrap_or(Ok(()))?)
}

/// Answers `GET /healthz` always, and `GET /readyz` once `ready` is set.
pub async fn answer_probes(address: Option<SocketAddr>, ready: Arc<AtomicBool>) -> Result<(), ServeError> {
    let Some(address) = address else { return Ok(()) };
    let listener = TcpListener::bind(address).await.map_err(|cause| ServeError::Health { address, cause })?;
    tokio::spawn(http::serve(listener, move |path, _| {
        std::future::ready(match path.as_str() {
            "/healthz" => Answer::well_if(true),
            "/readyz" => Answer::well_if(ready.load(Ordering::Relaxed)),
            _ => Answer::NotFound,
        })
    }));
    Ok(())
}
