//! A blocking client. Each call makes a connection of its own, so a client outlives restarts of the engine.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;

use crate::{
    Attach, Attached, Curves, Envelope, Explanation, Failure, FileQuery, FileUpdate, Learned, PurgeTarget, Purged,
    Reply, Request, SOCKET, Stats, Tuning, VERSION, VolumeName, Written,
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_REPLY: u64 = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    /// The request was not sent.
    #[error("no engine answers in {} ({cause}); start one there with `larder engine`", state_dir.display())]
    NoEngine { state_dir: PathBuf, cause: io::Error },
    /// The request may or may not have been carried out.
    #[error("the engine did not finish its answer ({0}); it is safe to try again")]
    Interrupted(io::Error),
    #[error(transparent)]
    Refused(#[from] Failure),
}

#[derive(Clone, Debug)]
pub struct Client {
    state_dir: PathBuf,
    timeout: Duration,
    traceparent: Option<String>,
}

impl Client {
    pub fn new(state_dir: impl Into<PathBuf>) -> Self {
        Self { state_dir: state_dir.into(), timeout: DEFAULT_TIMEOUT, traceparent: None }
    }

    /// Sets how long to wait for an answer.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Makes the engine's spans children of this one, which is written as in W3C Trace Context.
    pub fn with_traceparent(self, traceparent: Option<String>) -> Self {
        Self { traceparent, ..self }
    }

    /// Attaches a volume, or returns its address if it is attached just so already.
    pub fn attach(&self, attach: Attach) -> Result<Attached, ClientError> {
        self.call(Request::Attach(attach))
    }

    /// Flushes a volume and removes its export. `forget` also drops all that is kept about its origin.
    ///
    /// If dirty data is left after a few seconds, it fails as [`Dirty`](crate::FailureKind::Dirty), and destaging goes on.
    pub fn detach(&self, name: VolumeName, forget: bool) -> Result<(), ClientError> {
        self.call(Request::Detach { name, forget, accept_loss: false })
    }

    /// Detaches a volume at once, and **drops its dirty data**.
    pub fn detach_accepting_loss(&self, name: VolumeName, forget: bool) -> Result<(), ClientError> {
        self.call(Request::Detach { name, forget, accept_loss: true })
    }

    /// Returns once every write acknowledged before the call is durable on the origin.
    ///
    /// After `wait` it fails as [`Dirty`](crate::FailureKind::Dirty), and destaging goes on.
    pub fn flush(&self, name: VolumeName, wait: Duration) -> Result<(), ClientError> {
        let wait_seconds = u32::try_from(wait.as_secs()).unwrap_or(u32::MAX);
        let patient = self.clone().with_timeout(self.timeout + Duration::from_secs(wait_seconds.into()));
        patient.call(Request::Flush { name, wait_seconds })
    }

    /// Grows a volume's origin and its device to at least `size` bytes.
    pub fn grow(&self, name: VolumeName, size: u64) -> Result<Attached, ClientError> {
        self.call(Request::Grow { name, size })
    }

    /// Has the origin make a snapshot that holds every write acknowledged so far.
    ///
    /// It destages them first, and fails as [`Dirty`](crate::FailureKind::Dirty) if that takes more than a few seconds.
    pub fn snapshot(&self, name: VolumeName, snapshot: String) -> Result<(), ClientError> {
        self.call(Request::Snapshot { name, snapshot })
    }

    /// What another engine's attach needs to share the parent of a volume that was detached from `origin`, if it is known.
    pub fn written(&self, name: VolumeName, origin: String) -> Result<Option<Written>, ClientError> {
        self.call(Request::Written { name, origin })
    }

    /// Changes what is asked for a volume, under I/O. The engine remembers it for as long as the volume is attached.
    ///
    /// Where that ends write-back, it succeeds only once the origin durably has all of the volume. Until then it fails
    /// as [`Dirty`](crate::FailureKind::Dirty) after a few seconds, and destaging goes on.
    pub fn tune(&self, name: VolumeName, tuning: Tuning) -> Result<(), ClientError> {
        self.call(Request::Tune { name, tuning })
    }

    /// Starts to fetch all of a volume that the cache lacks, in place of any warm-up that is running.
    /// [`VolumeStats::warming`](crate::VolumeStats::warming) tells how that gets on.
    pub fn warm(&self, name: VolumeName, bytes_per_second: Option<u64>) -> Result<(), ClientError> {
        self.call(Request::Warm { name, bytes_per_second })
    }

    /// `None` unless the volume was attached with [`Warm::Learned`](crate::Warm::Learned), and has read something.
    pub fn learned(&self, name: VolumeName) -> Result<Option<Learned>, ClientError> {
        self.call(Request::Learned { name })
    }

    /// Drops clean lines. It fails as [`Dirty`](crate::FailureKind::Dirty) if a volume concerned has dirty data.
    pub fn purge(&self, target: PurgeTarget) -> Result<Purged, ClientError> {
        self.call(Request::Purge { target })
    }

    /// Explains these ranges of a volume, each a first byte and the one after the last, or else all of it.
    pub fn explain(&self, name: VolumeName, ranges: Option<Vec<[u64; 2]>>) -> Result<Explanation, ClientError> {
        self.call(Request::Explain { name, ranges })
    }

    /// The block devices whose files the engine wants mapped.
    pub fn file_queries(&self) -> Result<Vec<FileQuery>, ClientError> {
        self.call(Request::FileQueries)
    }

    pub fn map_files(&self, name: VolumeName, update: FileUpdate) -> Result<(), ClientError> {
        self.call(Request::MapFiles { name, update })
    }

    /// The pool and its parents, with one volume or all of them.
    pub fn stats(&self, name: Option<VolumeName>) -> Result<Stats, ClientError> {
        self.call(Request::Stats { name, with_latencies: false })
    }

    /// The same for all volumes, with their latencies.
    pub fn detailed_stats(&self) -> Result<Stats, ClientError> {
        self.call(Request::Stats { name: None, with_latencies: true })
    }

    pub fn curves(&self) -> Result<Curves, ClientError> {
        self.call(Request::Curves)
    }

    fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T, ClientError> {
        let stream =
            self.connect().map_err(|cause| ClientError::NoEngine { state_dir: self.state_dir.clone(), cause })?;
        match self.exchange(stream, request).map_err(ClientError::Interrupted)? {
            Reply::Ok(value) => Ok(value),
            Reply::Error(failure) => Err(failure.into()),
        }
    }

    fn connect(&self) -> io::Result<UnixStream> {
        // A socket's path is limited to 107 bytes, and a state directory's is not.
        let dir = File::open(&self.state_dir)?;
        UnixStream::connect(format!("/proc/self/fd/{}/{SOCKET}", dir.as_raw_fd()))
    }

    fn exchange<T: DeserializeOwned>(&self, mut stream: UnixStream, request: Request) -> io::Result<Reply<T>> {
        stream.set_read_timeout(Some(self.timeout))?;
        stream.set_write_timeout(Some(self.timeout))?;
        let envelope = Envelope { version: VERSION, traceparent: self.traceparent.clone(), request };
        let mut line = serde_json::to_string(&envelope)? + "\n";
        stream.write_all(line.as_bytes())?;
        line.clear();
        BufReader::new(stream.take(MAX_REPLY)).read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    }
}
