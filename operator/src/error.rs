//! What can stop the operator, or one of its writes.

use std::io;
use std::net::SocketAddr;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot find the cluster ({0}); run in a pod or set $KUBECONFIG")]
    Connect(kube::Error),
    #[error("cannot handle signals: {0}")]
    Signal(io::Error),
    #[error("cannot listen on --health-address {address}: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("{}", describe(.0))]
    Api(kube::Error),
    #[error("the API server did not answer in time")]
    Timeout,
    #[error("volumes are in use, and would fail without Larder: {0}. Delete the pods that use them, and try again")]
    InUse(String),
}

fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

impl From<kube::Error> for Error {
    fn from(error: kube::Error) -> Self {
        Self::Api(error)
    }
}

impl From<tokio::time::error::Elapsed> for Error {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::Timeout
    }
}

impl Error {
    /// Whether the object had changed or gone since it was read. The watch will bring the news.
    pub(crate) fn is_stale(&self) -> bool {
        matches!(self, Self::Api(kube::Error::Api(status)) if [404, 409].contains(&status.code))
    }
}
