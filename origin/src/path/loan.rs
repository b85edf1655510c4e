//! A device that is lent: its lender is asked for it at every open.
//!
//! A block device bears no mark of who wrote to it last, and its name may pass to another disk. So whoever does know
//! listens on a socket. It is sent one line of JSON, an [`Ask`], and sends one back, an [`Answer`].

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Name;
use crate::error::{Context, OriginError, Result};

pub const VERSION: u32 = 1;
pub const MAX_LINE: u64 = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, Serialize, Deserialize)]
pub struct Ask {
    pub version: u32,
    /// Names one loan of one disk.
    pub key: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Answer {
    Lent(Loan),
    /// Why the device can't be had now.
    Later(String),
    /// The loan has ended, and the disk may have had another user since.
    Over,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loan {
    pub path: PathBuf,
    /// The device number that `path` must have.
    pub number: u64,
    /// The same for the same disk, whatever its path and number.
    pub identity: String,
    /// One more than that of the disk's last loan, to whomever. Nothing writes to it between loans.
    pub turn: u64,
}

pub(super) fn borrow(socket: &Path, key: &Name) -> Result<Loan> {
    let exchange = || -> io::Result<Answer> {
        let mut stream = UnixStream::connect(socket)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut line = serde_json::to_string(&Ask { version: VERSION, key: key.to_string() })? + "\n";
        stream.write_all(line.as_bytes())?;
        line.clear();
        BufReader::new(stream.take(MAX_LINE)).read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    };
    match exchange().cannot("ask for the device at", socket)? {
        Answer::Lent(loan) => Ok(loan),
        Answer::Later(reason) => Err(OriginError::NotLent(reason)),
        Answer::Over => Err(OriginError::TakenOver { volume: key.to_string() }),
    }
}
