//! What sysfs knows of a loop device. Unlike the device's ioctls, it never waits for the file behind it, which may
//! belong to another engine that is paused.

use std::fs;
use std::path::{Path, PathBuf};

use larder_io::{BLOCK, MAX_TRANSFER, SECTOR};
use rustix::fs::{Dev, makedev};

use crate::error::{Context, ExportError, Result};

pub const BLOCK_DEVICES: &str = "/sys/block";

/// The number of a loop device, which is anyone's once it is free.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Number(pub u32);

impl Number {
    pub fn parse(address: &str) -> Option<Self> {
        address.strip_prefix("/dev/loop")?.parse().ok().map(Self)
    }

    /// The device whose file has this name. Trying the `likely` one first keeps a restart of many volumes short.
    pub fn find(name: &str, likely: Option<Self>) -> Result<Option<Self>> {
        if likely.is_some_and(|number| number.serves(name)) {
            return Ok(likely);
        }
        let devices = fs::read_dir(BLOCK_DEVICES).context("list", BLOCK_DEVICES)?;
        let numbers = devices.filter_map(|entry| entry.ok()?.file_name().to_str()?.strip_prefix("loop")?.parse().ok());
        Ok(numbers.map(Self).find(|number| number.serves(name)))
    }

    pub fn serves(self, name: &str) -> bool {
        // The file is at the root of a mount that is attached nowhere.
        self.get("loop/backing_file").is_ok_and(|path| path.trim_end_matches(" (deleted)") == format!("/{name}"))
    }

    pub fn is_bound(self) -> bool {
        self.attribute("loop").exists()
    }

    pub fn path(self) -> PathBuf {
        format!("/dev/loop{}", self.0).into()
    }

    pub fn device(self) -> Result<Dev> {
        let text = self.get("dev")?;
        let numbers = text.split_once(':').and_then(|(major, minor)| major.parse().ok().zip(minor.parse().ok()));
        numbers.map(|(major, minor)| makedev(major, minor)).ok_or_else(|| ExportError::WrongNode(self.path()))
    }

    pub fn size(self) -> Result<u64> {
        Ok(self.count("size")? * SECTOR)
    }

    pub fn is_set(self, flag: &str) -> Result<bool> {
        Ok(self.count(flag)? != 0)
    }

    /// The device's counters of I/O, or `None` while some is in flight.
    pub fn counters_at_rest(self) -> Option<String> {
        const IN_FLIGHT: usize = 8;
        self.get("stat").ok().filter(|counters| counters.split_whitespace().nth(IN_FLIGHT) == Some("0"))
    }

    /// Undoes what the device's last user may have set: a queue's settings outlive the file behind it.
    pub fn tune(self) -> Result<()> {
        let discard = self.count("queue/discard_max_hw_bytes")? / BLOCK * BLOCK;
        let request_kb = self.count("queue/max_hw_sectors_kb")?.min(MAX_TRANSFER as u64 >> 10);
        let exactly = [
            ("queue/write_cache", "write back"),
            ("queue/scheduler", "none"),
            ("queue/nomerges", "0"),
            ("queue/rotational", "0"),
            ("queue/iostats", "1"),
        ];
        let at_least = [
            ("queue/nr_requests", 128),
            ("queue/read_ahead_kb", 128),
            ("queue/max_sectors_kb", request_kb),
            ("queue/discard_max_bytes", discard),
        ];
        for (setting, wanted) in exactly {
            // A list of choices has the current one in brackets.
            if self.get(setting).is_ok_and(|now| now != wanted && !now.contains(&format!("[{wanted}]"))) {
                self.suggest(setting, wanted);
            }
        }
        for (setting, least) in at_least {
            if self.count(setting).is_ok_and(|now| now < least) {
                self.suggest(setting, &least.to_string());
            }
        }
        // The kernel accepts no other limit once it has been 0.
        if self.count("queue/discard_max_bytes")? == 0 {
            tracing::warn!(device = self.0, "an earlier user turned off this loop device's discards");
        }
        // The rest is speed, and sysfs may be read-only in a container.
        if self.get("queue/write_cache")? != "write back" && !self.is_set("ro")? {
            return Err(ExportError::IgnoresFlushes(self.path()));
        }
        Ok(())
    }

    fn suggest(self, setting: &str, value: &str) {
        if let Err(error) = fs::write(self.attribute(setting), value) {
            tracing::debug!(device = self.0, setting, value, %error, "cannot tune a loop device");
        }
    }

    fn count(self, attribute: &str) -> Result<u64> {
        self.get(attribute)?.parse().map_err(std::io::Error::other).context("read", self.attribute(attribute))
    }

    fn get(self, attribute: &str) -> Result<String> {
        let path = self.attribute(attribute);
        Ok(fs::read_to_string(&path).context("read", path)?.trim().to_owned())
    }

    fn attribute(self, name: &str) -> PathBuf {
        Path::new(BLOCK_DEVICES).join(format!("loop{}", self.0)).join(name)
    }
}
