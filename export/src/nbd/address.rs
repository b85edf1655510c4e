//! Where an export's socket is, which depends only on its [`Spec`].

use std::fmt::Write;
use std::fs::{self, DirBuilder};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::net::SocketType;

use crate::error::{Context, ExportError, Result, unless_missing};
use crate::{Spec, socket};

/// Not `$TMPDIR`, which may be long too, or differ after a restart.
const SHORT_ROOT: &str = "/tmp";

#[derive(Clone)]
pub struct Address {
    socket: PathBuf,
    /// The socket has a folder of its own, because no client could reach it under the state directory's long path.
    own_folder: bool,
}

impl Address {
    pub fn of(spec: &Spec) -> Result<Self> {
        let socket = std::path::absolute(spec.dir.join(format!("{}.sock", spec.token))).context("find", &spec.dir)?;
        Ok(if socket.as_os_str().len() <= socket::MAX_PATH {
            Self { socket, own_folder: false }
        } else {
            Self { socket: format!("{SHORT_ROOT}/larder-{}/nbd.sock", spec.token).into(), own_folder: true }
        })
    }

    pub fn uri(&self) -> String {
        let mut uri = String::from("nbd+unix:///?socket=");
        for &byte in self.socket.as_os_str().as_bytes() {
            if byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) {
                uri.push(byte.into());
            } else {
                _ = write!(uri, "%{byte:02X}");
            }
        }
        uri
    }

    pub fn listen(&self) -> Result<OwnedFd> {
        if self.own_folder {
            let folder = socket::folder(&self.socket);
            match DirBuilder::new().mode(0o700).create(folder) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                    return Err(error).context("make", folder);
                }
                _ if !is_private(folder) => return Err(ExportError::NotPrivate(folder.to_owned())),
                _ => {}
            }
        }
        socket::listen(&self.socket, SocketType::STREAM)
    }

    pub fn remove(&self) -> Result<()> {
        let folder = socket::folder(&self.socket);
        if self.own_folder && !is_private(folder) {
            return Ok(());
        }
        unless_missing(fs::remove_file(&self.socket)).context("remove", &self.socket)?;
        if self.own_folder { fs::remove_dir(folder).context("remove", folder) } else { Ok(()) }
    }
}

/// Anyone can make a folder of this name first.
fn is_private(folder: &Path) -> bool {
    let owner = rustix::process::geteuid().as_raw();
    fs::symlink_metadata(folder).is_ok_and(|found| found.is_dir() && found.uid() == owner && found.mode() & 0o077 == 0)
}
