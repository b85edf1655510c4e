//! Lending backing devices to engines.
//!
//! A backing volume has no lease, so an engine asks here whenever it opens one, and the answer rests on what the API
//! server says at that moment. An engine that restarts therefore replays no log for a generation that is over, and finds
//! its device however late it appears, and under whatever name.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use futures_util::StreamExt;
use kube::ResourceExt;
use kube::runtime::reflector::{ObjectRef, Store as Mirror};
use larder_crds::CachedVolume;
use larder_origin::loan::{self, Answer, Ask, Loan};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::UnixListenerStream;

use crate::capacity::unsigned;
use crate::error::{Error, Result};
use crate::holder::{Key, LOANS_DIR, Loans};
use crate::host::Doing;
use crate::host::device::DeviceNumber;
use crate::loss;
use crate::node::Plugin;
use crate::records::Record;

const PATIENCE: Duration = Duration::from_secs(30);
const TIDY_EVERY: Duration = Duration::from_secs(5);

pub struct Lender {
    pub socket: PathBuf,
    pub loans: Loans,
}

impl Lender {
    pub fn new(state_dir: &Path) -> Self {
        Self { socket: state_dir.join("lender.sock"), loans: Loans(state_dir.join(LOANS_DIR)) }
    }

    /// The origin that an engine is given.
    pub fn address(&self, key: &Key) -> String {
        format!("lent:{}/{key}", self.socket.display())
    }
}

pub async fn serve(plugin: Arc<Plugin>, mut incoming: UnixListenerStream, mirror: Mirror<CachedVolume>) {
    let answering = async {
        while let Some(stream) = incoming.next().await {
            match stream {
                Ok(stream) => drop(tokio::spawn(answer(plugin.clone(), stream))),
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    };
    let tidying = async {
        loop {
            sleep(TIDY_EVERY).await;
            plugin.end_old_loans(&mirror).await.unwrap_or_else(|error| tracing::warn!("{error}"));
        }
    };
    tokio::join!(answering, tidying);
}

async fn answer(plugin: Arc<Plugin>, stream: UnixStream) {
    if let Err(error) = timeout(PATIENCE, plugin.converse(stream)).await.unwrap_or_else(|late| Err(late.into())) {
        tracing::warn!("an engine that asked for a device got no answer: {error}");
    }
}

impl Plugin {
    async fn converse(&self, mut stream: UnixStream) -> io::Result<()> {
        let mut line = String::new();
        BufReader::new((&mut stream).take(loan::MAX_LINE)).read_line(&mut line).await?;
        let answer = match serde_json::from_str(&line)? {
            Ask { version: loan::VERSION, key } => {
                let key = key.parse().map_err(io::Error::other)?;
                self.lend(key).await.unwrap_or_else(|error| Answer::Later(error.to_string()))
            }
            _ => Answer::Later("the node plugin is older than the engine".into()),
        };
        stream.write_all((serde_json::to_string(&answer)? + "\n").as_bytes()).await
    }

    async fn lend(&self, key: Key) -> Result<Answer> {
        let volume = self.volumes.get(&key.id).await?.ok_or_else(|| CachedVolume::missing(key.id.as_str()))?;
        let Some(owner) = self.holding(&volume).filter(|_| self.is_current(&key, &volume)) else {
            return Ok(Answer::Over);
        };
        if loss::is_accepted(&volume) && self.nodes.has_lost(owner).await? {
            // Another node may take it at any moment.
            return Err(Error::Busy(key.id));
        }
        let loans = &self.lender.loans;
        let Some(number) = loans.lend(&key).doing("write in", &loans.0)? else { return Err(Error::NotHeld(key)) };
        let (identity, turn) = (volume.uid().unwrap_or_default(), unsigned(key.generation));
        Ok(Answer::Lent(Loan { path: path_of(number)?, number: number.0, identity, turn }))
    }

    fn is_current(&self, key: &Key, volume: &CachedVolume) -> bool {
        self.holding(volume).is_some() && volume.spec.generation == key.generation
    }

    /// Frees the holders of generations that ended without this node's letting go. The mirror only says where to look.
    async fn end_old_loans(&self, mirror: &Mirror<CachedVolume>) -> Result<()> {
        let loans = &self.lender.loans;
        for key in loans.keys() {
            if !mirror.get(&ObjectRef::new(key.id.as_str())).is_some_and(|seen| self.is_current(&key, &seen))
                && !self.volumes.get(&key.id).await?.is_some_and(|volume| self.is_current(&key, &volume))
            {
                loans.end(&key).doing("write in", &loans.0)?;
            }
        }
        Ok(())
    }
}

/// The kernel's own name for a device.
fn path_of(DeviceNumber(number): DeviceNumber) -> Result<PathBuf> {
    let facts =
        PathBuf::from(format!("/sys/dev/block/{}:{}/uevent", rustix::fs::major(number), rustix::fs::minor(number)));
    let text = fs::read_to_string(&facts).doing("read", &facts)?;
    let name = text.lines().find_map(|line| line.strip_prefix("DEVNAME=")).ok_or(io::ErrorKind::NotFound);
    Ok(Path::new("/dev").join(name.doing("find a name in", &facts)?))
}
