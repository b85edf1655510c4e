//! The directories that hold volumes, and the thread that gives their space back.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use larder_crds::DirectoryOrigin;
use larder_origin::{OriginError, Store};

use super::blocking;
use super::links::PathSet;
use crate::class;
use crate::error::{Error, RequestError, Result};
use crate::host::Doing;

/// Also finds what another node, or this one before a crash, deleted and did not collect.
const COLLECT_EVERY: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub struct Stores {
    host_root: PathBuf,
    /// Every directory that this node has used. One is added before anything in it is deleted.
    known: PathSet,
    wake_collector: SyncSender<()>,
}

impl Stores {
    pub fn start(host_root: PathBuf, known_dir: PathBuf) -> io::Result<Self> {
        let (known, (wake_collector, woken)) = (PathSet(known_dir), sync_channel(1));
        let roots = known.clone();
        // A thread of its own, since the process must be able to end in the middle of a long merge.
        std::thread::Builder::new().name("collector".into()).spawn(move || collect_for_ever(&roots, &woken))?;
        Ok(Self { host_root, known, wake_collector })
    }

    pub async fn with<T: Send + 'static>(
        &self,
        directory: &DirectoryOrigin,
        work: impl FnOnce(&Store) -> Result<T, OriginError> + Send + 'static,
    ) -> Result<T> {
        let (stores, directory) = (self.clone(), directory.clone());
        blocking(move || -> Result<T> {
            let root = locate(&stores.host_root, &directory)?;
            let store = Store::open(&root)?;
            // A full disk must not stand in the way of the deletion that would relieve it.
            stores.known.insert(&root).unwrap_or_else(|error| tracing::warn!("{error}"));
            Ok(work(&store)?)
        })
        .await
    }

    pub fn collect_soon(&self) {
        // If this fails, a wake-up is waiting already.
        let _ = self.wake_collector.try_send(());
    }
}

fn locate(host_root: &Path, directory: &DirectoryOrigin) -> Result<PathBuf> {
    let path = class::directory(&directory.path).ok_or(RequestError::Path("the CachedVolume's directory"))?;
    let root = host_root.join(path.trim_start_matches('/'));
    // An absolute link on the host leads into this container, where data would last only as long as the pod.
    let deepest = root.ancestors().find(|ancestor| ancestor.symlink_metadata().is_ok()).unwrap_or(host_root);
    if !deepest.canonicalize().is_ok_and(|real| real.starts_with(host_root)) {
        return Err(Error::LinkedDirectory(path));
    }
    // Creating it could put a node's own disk in the place of a share that is not mounted.
    if directory.node.is_none() && !root.try_exists().doing("find", &root)? {
        return Err(Error::NoSharedDirectory(path));
    }
    Ok(root)
}

fn collect_for_ever(known: &PathSet, woken: &Receiver<()>) {
    loop {
        let roots = known.paths().inspect_err(|error| tracing::warn!("{error}")).unwrap_or_default();
        for root in roots.iter().filter(|root| root.exists()) {
            if let Err(error) = Store::open(root).and_then(|store| store.collect()) {
                tracing::warn!(directory = %root.display(), "space was not given back yet: {error}");
            }
        }
        if woken.recv_timeout(COLLECT_EVERY) == Err(RecvTimeoutError::Disconnected) {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    fn own(path: &str) -> DirectoryOrigin {
        DirectoryOrigin { path: path.into(), node: Some("a".into()) }
    }

    #[test]
    fn no_path_leads_out_of_the_host() {
        let (host, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let host = host.path().canonicalize().unwrap();
        fs::create_dir(host.join("disk")).unwrap();
        symlink("disk", host.join("relative")).unwrap();
        symlink(outside.path(), host.join("absolute")).unwrap();
        symlink(outside.path().join("absent"), host.join("dangling")).unwrap();
        assert_eq!(locate(&host, &own("/relative/new")).unwrap(), host.join("relative/new"));
        for path in ["/absolute", "/absolute/new/deeper", "/dangling/new"] {
            assert!(matches!(locate(&host, &own(path)), Err(Error::LinkedDirectory(_))), "{path}");
        }
        assert!(matches!(locate(&host, &own("/../x")), Err(Error::Request(_))));
    }

    #[test]
    fn a_shared_directory_is_never_created() {
        let host = tempfile::tempdir().unwrap();
        let (host, shared) = (host.path().canonicalize().unwrap(), DirectoryOrigin { node: None, ..own("/nfs") });
        assert!(matches!(locate(&host, &shared), Err(Error::NoSharedDirectory(_))));
        fs::create_dir(host.join("nfs")).unwrap();
        assert!(locate(&host, &shared).is_ok());
    }
}
