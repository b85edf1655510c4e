//! Whether this kernel's ublk can keep Larder's promises.

use std::os::unix::fs::MetadataExt;

use rustix::thread::{CapabilitySet, capabilities};

use super::abi::feature;
use super::control::Control;
use crate::error::{ExportError, Result};

/// The inode that the kernel gives the machine's own pid namespace.
const FIRST_PID_NAMESPACE: u64 = 0xEFFF_FFFC;

pub fn available() -> Result<()> {
    if !capabilities(None).is_ok_and(|held| held.effective.contains(CapabilitySet::SYS_ADMIN)) {
        return Err(ExportError::NotPrivileged("ublk"));
    }
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let has_own_pids = std::fs::metadata("/proc/self/ns/pid").is_ok_and(|space| space.ino() != FIRST_PID_NAMESPACE);
    if let Some(need) = unmet_need(&release, has_own_pids) {
        return Err(ExportError::UnfitKernel { need, release });
    }
    let features = Control::open()?.features().map_err(|errno| ExportError::NoRing(errno.into()))?;
    if features & feature::NEEDED != feature::NEEDED {
        return Err(ExportError::UnfitKernel { need: "a driver with user recovery and user copy", release });
    }
    Ok(())
}

/// The driver's features tell neither of these.
fn unmet_need(release: &str, has_own_pids: bool) -> Option<&'static str> {
    let mut numbers = release.split(|letter: char| !letter.is_ascii_digit()).map(|digits| digits.parse().unwrap_or(0));
    let version: [u32; 2] = std::array::from_fn(|_| numbers.next().unwrap_or(0));
    if version < [6, 12] {
        Some("Linux 6.12 or later")
    } else if has_own_pids && ([6, 16]..[6, 19]).contains(&version) {
        // Some of these compare the pid that a server states with the one that it has outside its container.
        Some("the host's pid namespace on Linux 6.16 to 6.18")
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_is_judged_by_its_numbers() {
        for release in ["6.12.0-55.el10.x86_64", "6.15", "6.19.1+deb14-amd64", "7.0.0-rc1", "10.1"] {
            assert_eq!(unmet_need(release, true), None, "{release}");
        }
        for release in ["6.8.0-45-generic", "6.2", "5.15.0", "6", "", "x.y", "99999999999.1"] {
            assert!(unmet_need(release, false).is_some_and(|need| need.contains("6.12")), "{release}");
        }
        assert_eq!(unmet_need("6.17.0", false), None);
        assert!(unmet_need("6.17.0", true).is_some_and(|need| need.contains("pid namespace")));
    }
}
