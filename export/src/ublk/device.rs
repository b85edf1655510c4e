//! The life of the ublk device that belongs to a token. Every function here blocks.
//!
//! A device is known by the label that it was made with. Only its owner deletes it, so a number that has been checked
//! stays this token's until then.

use std::fs::{self, File};
use std::thread::sleep;
use std::time::{Duration, Instant};

use larder_io::{BLOCK, MAX_TRANSFER, SECTOR};
use rustix::io::Errno;
use twox_hash::XxHash3_64;

use super::abi::{self, DeviceInfo, Params, feature, state};
use super::control::Control;
use super::nodes::{CONTROL, Number};
use super::partition;
use crate::apart::apart;
use crate::error::{Context, ExportError, Result};

/// Of the way in which a volume lies in its disk. It is the label's lowest byte, and a hash of the token is the rest.
const LAYOUT: u8 = 1;
/// One thread serves them all, so more would only lengthen the kernel's work when that thread dies. The kernel grants
/// no more than there are processors.
const QUEUES: u16 = 4;
const DEPTH: u16 = 128;
const MAX_ERASE: u64 = 1 << 30;

/// udev opens a device for a moment, which should not count as using it.
const PATIENCE: Duration = Duration::from_secs(1);
/// Longer than the 30 seconds after which the kernel, at the latest, notices that a server has died.
const RECOVERY_PATIENCE: Duration = Duration::from_secs(45);
const PAUSE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Label(u64);

/// Returns true as soon as `done` does, and false once the time is up.
fn within(patience: Duration, mut done: impl FnMut() -> Result<bool>) -> Result<bool> {
    let deadline = Instant::now() + patience;
    while !done()? {
        if Instant::now() > deadline {
            return Ok(false);
        }
        sleep(PAUSE);
    }
    Ok(true)
}

impl Label {
    pub fn of(token: &str) -> Self {
        Self(XxHash3_64::oneshot(token.as_bytes()) << 8 | u64::from(LAYOUT))
    }

    /// What the kernel knows of device `number`, if that is this token's. It may be deleted and still open.
    fn inspect(self, control: &Control, number: Number) -> Result<Option<DeviceInfo>> {
        match control.info(number) {
            Ok(info) => Ok(Some(info).filter(|info| info.label >> 8 == self.0 >> 8)),
            // The second is for a device that a program made without root.
            Err(Errno::NODEV | Errno::INVAL) => Ok(None),
            Err(error) => Err(error).context("inspect", number.channel().path()),
        }
    }

    /// The device, unless it is deleted. Trying the `likely` one first keeps a restart of many volumes short.
    pub fn find(self, likely: Option<Number>) -> Result<Option<DeviceInfo>> {
        let numbers = Number::all()?;
        if numbers.is_empty() {
            return Ok(None);
        }
        let control = Control::open()?;
        let mut numbers = likely.filter(|number| numbers.contains(number)).into_iter().chain(numbers.iter().copied());
        numbers.find_map(|number| self.inspect(&control, number).transpose()).transpose()
    }

    /// The device, if it was started to the end and no stop has begun.
    pub fn find_whole(self, likely: Option<Number>) -> Result<Option<DeviceInfo>> {
        let Some(info) = self.find(likely)? else { return Ok(None) };
        let volume = Number(info.device).volume();
        if info.label != self.0 {
            return Err(ExportError::OtherLayout(volume.path()));
        }
        Ok((info.state != state::DEAD && volume.exists()).then_some(info))
    }

    /// Makes a device that has no disk yet, at `preferred` if that is free.
    pub fn add(self, preferred: Option<Number>, read_only: bool) -> Result<(DeviceInfo, File)> {
        let control = Control::open()?;
        let (max_request_bytes, features) = (MAX_TRANSFER as u32, feature::NEEDED);
        let wanted = DeviceInfo {
            queues: QUEUES,
            depth: DEPTH,
            max_request_bytes,
            features,
            label: self.0,
            ..Default::default()
        };
        let add = |device| control.add(DeviceInfo { device, ..wanted });
        let added = preferred.and_then(|number| add(number.0).ok()).map_or_else(|| add(abi::ANY_DEVICE), Ok);
        let info = added.context("add a device with", CONTROL)?;
        let number = Number(info.device);
        control.set_params(number, params(read_only)).context("configure", number.channel().path())?;
        Ok((info, open_channel(number).context("open", number.channel().path())?))
    }

    /// Makes the volume unreachable, or leaves it as it was if it is in use.
    pub fn withdraw(self, number: Number) -> Result<()> {
        let is_there = self.find(Some(number))?.is_some_and(|info| info.device == number.0) && number.volume().exists();
        if is_there && !within(PATIENCE, || partition::delete(number))? {
            return Err(ExportError::Busy(number.volume().path()));
        }
        Ok(())
    }

    /// Fails all I/O on the device and deletes it. Returns its number if there was one.
    pub fn delete(self, likely: Option<Number>) -> Result<Option<Number>> {
        let Some(number) = self.find(likely)?.map(|info| Number(info.device)) else { return Ok(None) };
        let control = Control::open()?;
        // Deleting would stop it too, but would wait for it with a lock that all of the machine's ublk devices need.
        control.stop(number).context("stop", number.disk().path())?;
        for node in [number.volume(), number.disk(), number.channel()] {
            node.unlink().context("remove", node.path())?;
        }
        control.delete(number).context("remove", number.channel().path())?;
        Ok(Some(number))
    }

    /// Whether nothing has the deleted device open, or soon will not.
    pub fn is_gone(self, number: Number) -> Result<bool> {
        let control = Control::open()?;
        within(PATIENCE, || Ok(self.inspect(&control, number)?.is_none()))
    }
}

fn params(read_only: bool) -> Params {
    let sectors = |bytes: u64| (bytes / SECTOR) as u32;
    let (sector_shift, block_shift) = (SECTOR.ilog2() as u8, BLOCK.ilog2() as u8);
    Params {
        len: size_of::<Params>() as u32,
        types: abi::PARAMS_BASIC | abi::PARAMS_DISCARD,
        attributes: abi::ATTR_VOLATILE_CACHE | abi::ATTR_FUA | if read_only { abi::ATTR_READ_ONLY } else { 0 },
        logical_block_shift: sector_shift,
        physical_block_shift: sector_shift,
        optimal_io_shift: block_shift,
        minimal_io_shift: block_shift,
        max_sectors: sectors(MAX_TRANSFER as u64),
        sectors: (partition::START + partition::MAX_SIZE) / SECTOR,
        discard_granularity: BLOCK as u32,
        max_discard_sectors: sectors(MAX_ERASE),
        max_write_zeroes_sectors: sectors(MAX_ERASE),
        max_discard_segments: 1,
        ..Params::default()
    }
}

/// The kernel lets one process have it at a time.
fn open_channel(number: Number) -> std::io::Result<File> {
    File::options().read(true).write(true).open(number.channel().provide()?)
}

/// Makes the disk and the volume in it, once the queues are served.
pub fn start(number: Number, size: u64) -> Result<()> {
    let control = Control::open()?;
    control.start(number).context("start", number.disk().path())?;
    let mut settings = vec![("queue/scheduler", "none".to_owned())];
    // Older drivers learn of a server's death from the tags that it has not in use. If a queue has none, its I/O
    // pauses until a request times out. The feature came with the release after the one that mended this.
    if control.features().is_ok_and(|features| features & feature::UPDATE_SIZE == 0) {
        settings.push(("queue/nr_requests", (DEPTH - 1).to_string()));
    }
    for (setting, value) in settings {
        let path = number.disk().attribute(setting);
        // SAFETY: the job, which waits for the disk's I/O, uses only a descriptor of its own and does not return it.
        if let Err(error) = unsafe { apart(None, || fs::write(&path, &value).context("write", &path)) } {
            tracing::warn!(%error, "a kill of the engine under heavy I/O may pause this device for 30 seconds");
        }
    }
    partition::add(number, size)
}

/// Waits until the kernel has taken back the requests of a server that has ended, and opens the device for the next.
///
/// Returns `None` if the kernel never will, though nothing serves the device.
pub fn begin_recovery(number: Number) -> Result<Option<File>> {
    let (control, path) = (Control::open()?, number.volume().path());
    let open = || match open_channel(number) {
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => Ok(None),
        opened => opened.map(Some).context("open", number.channel().path()),
    };
    let mut channel = None;
    within(RECOVERY_PATIENCE, || {
        match control.start_recovery(number) {
            // The second says that a process which was killed has begun it already.
            Ok(()) | Err(Errno::INVAL) => channel = open()?,
            Err(Errno::BUSY) => {}
            Err(error) => return Err(error).context("resume", &path),
        }
        Ok(channel.is_some())
    })?;
    if channel.is_none() && open()?.is_none() {
        return Err(ExportError::StillServed(path));
    }
    Ok(channel)
}

/// Lets the I/O of a paused device go on, once the queues are served.
pub fn end_recovery(number: Number) -> Result<()> {
    let control = Control::open()?;
    let resume = |info: DeviceInfo| if info.state == state::QUIESCED { control.end_recovery(number) } else { Ok(()) };
    control.info(number).and_then(resume).context("resume", number.volume().path())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Devices outlive upgrades.
    #[test]
    fn a_tokens_label_never_changes() {
        assert_eq!(Label::of("00000000000000000000000000000000").0, 0x23e6_c553_d76f_e301);
    }
}
