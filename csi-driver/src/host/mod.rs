//! Devices, filesystems and mounts on this node. All of it blocks, and knows nothing of Kubernetes.

mod command;
pub mod device;
pub mod files;
mod filesystem;
pub mod mount;
#[cfg(test)]
mod tests;

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

pub use filesystem::{Filesystem, Signature, unmounted_ext4};

#[derive(Debug, thiserror::Error)]
pub enum HostError {
    #[error("can't {action} {}: {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("{program} failed ({status}): {output}")]
    Failed { program: &'static str, status: ExitStatus, output: String },
    #[error("{program} was stopped after {seconds} seconds")]
    TimedOut { program: &'static str, seconds: u64 },
}

/// Adds to a system call's error what it was for.
pub trait Doing<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T, HostError>;
}

impl<T, E: Into<io::Error>> Doing<T> for Result<T, E> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T, HostError> {
        self.map_err(|cause| HostError::Io { action, path: path.into(), cause: cause.into() })
    }
}
