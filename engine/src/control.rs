//! The control socket. Each connection has a thread and one request, so a bad one troubles no other.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use larder_control::{Envelope, Failure, FailureKind, MAX_REQUEST, Reply, Request, SOCKET, VERSION, VolumeName};
use serde::{Deserialize, Serialize};
use tracing::Span;

use crate::engine::Core;
use crate::error::{Context, EngineError};
use crate::state::files::absent_is_none;

/// How long a client has to send its request, and to take the answer.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_CONNECTIONS: usize = 512;

pub fn listen(state_dir: &Path) -> Result<UnixListener, EngineError> {
    let bind = || {
        // A socket's path is limited to 107 bytes, and a state directory's is not.
        let dir = File::open(state_dir)?;
        let draft = format!("/proc/self/fd/{}/{SOCKET}.new", dir.as_raw_fd());
        absent_is_none(fs::remove_file(&draft))?;
        let listener = UnixListener::bind(&draft)?;
        fs::set_permissions(&draft, Permissions::from_mode(0o600))?;
        fs::rename(&draft, state_dir.join(SOCKET))?;
        io::Result::Ok(listener)
    };
    bind().cannot("listen in", state_dir)
}

/// Answers requests until the listener is shut down.
pub fn serve(core: &Arc<Core>, listener: &UnixListener) {
    let connections = Arc::new(());
    loop {
        let stream = match listener.accept() {
            Ok((stream, _)) => stream,
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a control connection");
                thread::sleep(Duration::from_millis(100));
                continue;
            }
        };
        if Arc::strong_count(&connections) <= MAX_CONNECTIONS {
            let (core, counted) = (core.clone(), connections.clone());
            let _ = thread::Builder::new().name("larder-control".to_owned()).spawn(move || {
                if let Err(error) = converse(&core, stream) {
                    tracing::debug!(%error, "a control connection ended early");
                }
                drop(counted);
            });
        }
    }
}

fn converse(core: &Arc<Core>, mut stream: UnixStream) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let mut line = Vec::new();
    BufReader::new((&stream).take(MAX_REQUEST as u64 + 1)).read_until(b'\n', &mut line)?;
    let mut answer = match parse(&line) {
        Ok(Envelope { traceparent, request, .. }) => {
            let span = span_of(&request);
            larder_telemetry::continue_trace(&span, traceparent.as_deref());
            span.in_scope(|| answer(core, request))
        }
        Err(failure) => reply(Err::<(), _>(failure)),
    }?;
    answer.push(b'\n');
    stream.write_all(&answer)
}

/// Requests that only look, or come many times a second, have none.
fn span_of(request: &Request) -> Span {
    let span = |what: &str, volume: &VolumeName| tracing::info_span!("request", otel.name = what, otel.kind = "server", %volume);
    match request {
        Request::Attach(attach) => span("attach", &attach.name),
        Request::Detach { name, .. } => span("detach", name),
        Request::Flush { name, .. } => span("flush", name),
        Request::Grow { name, .. } => span("grow", name),
        Request::Snapshot { name, .. } => span("snapshot", name),
        Request::Tune { name, .. } => span("tune", name),
        Request::Warm { name, .. } => span("warm", name),
        _ => Span::none(),
    }
}

fn answer(core: &Arc<Core>, request: Request) -> serde_json::Result<Vec<u8>> {
    match request {
        Request::Attach(attach) => reply(core.attach(attach)),
        Request::Detach { name, forget, accept_loss } => reply(core.detach(name, forget, accept_loss)),
        Request::Flush { name, wait_seconds } => reply(core.flush(name, Duration::from_secs(wait_seconds.into()))),
        Request::Grow { name, size } => reply(core.grow(&name, size)),
        Request::Snapshot { name, snapshot } => reply(core.snapshot(&name, snapshot)),
        Request::Stats { name, with_latencies } => reply(core.stats(name, with_latencies)),
        Request::Curves => reply(Ok::<_, Failure>(core.curves())),
        Request::Written { name, origin } => reply(core.written(name, origin)),
        Request::Tune { name, tuning } => reply(core.tune(&name, tuning)),
        Request::Warm { name, bytes_per_second } => reply(core.warm(&name, bytes_per_second)),
        Request::Learned { name } => reply(core.learned(&name)),
        Request::Purge { target } => reply(core.purge(target)),
        Request::Explain { name, ranges } => reply(core.explain(&name, ranges)),
        Request::FileQueries => reply(Ok::<Vec<_>, Failure>(core.node.file_queries.lock().values().cloned().collect())),
        Request::MapFiles { name, update } => reply(core.map_files(&name, update)),
    }
}

fn parse(line: &[u8]) -> Result<Envelope, Failure> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let invalid =
        |error: serde_json::Error| FailureKind::Invalid.because(format_args!("the request is malformed: {error}"));
    if line.len() > MAX_REQUEST {
        return Err(FailureKind::Invalid.because(format_args!("a request has at most {MAX_REQUEST} bytes")));
    }
    match serde_json::from_slice(line).map_err(invalid)? {
        Versioned { version: VERSION } => serde_json::from_slice(line).map_err(invalid),
        Versioned { version } => Err(FailureKind::Invalid.because(format_args!(
            "the request has version {version} and this engine knows {VERSION}; upgrade the engine"
        ))),
    }
}

fn reply<T: Serialize>(outcome: Result<T, impl Into<Failure>>) -> serde_json::Result<Vec<u8>> {
    let outcome = outcome.map_err(Into::into).inspect_err(|failure: &Failure| larder_telemetry::note_failure(failure));
    serde_json::to_vec(&outcome.map_or_else(Reply::Error, Reply::Ok))
}
