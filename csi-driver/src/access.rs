//! How a pod wants to use a volume: a CSI volume capability, checked once.

use crate::error::RequestError;
use crate::host::Filesystem;
use crate::proto::csi::VolumeCapability;
use crate::proto::csi::volume_capability::access_mode::Mode;
use crate::proto::csi::volume_capability::{AccessType, MountVolume};

/// Options that make mount(8) do something other than mount the device's filesystem on the staging path.
const FOREIGN_OPTIONS: [&str; 8] = ["bind", "rbind", "move", "remount", "loop", "offset", "sizelimit", "helper"];
const FOREIGN_PREFIXES: [&str; 2] = ["x-mount.", "verity."];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Access {
    pub form: Form,
    /// No pod may write, whatever each asks for.
    pub read_only: bool,
    /// At most one pod may have the volume.
    pub exclusive: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Form {
    Block,
    Mounted(MountRequest),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MountRequest {
    /// `None` takes what the volume has, or ext4 for a new one.
    pub filesystem: Option<Filesystem>,
    pub options: Vec<String>,
}

impl Access {
    pub fn parse(capability: Option<&VolumeCapability>) -> Result<Self, RequestError> {
        let capability = capability.ok_or(RequestError::Missing("volume_capability"))?;
        let mode = capability.access_mode.ok_or(RequestError::Missing("access_mode"))?.mode();
        match mode {
            Mode::SingleNodeWriter
            | Mode::SingleNodeReaderOnly
            | Mode::SingleNodeSingleWriter
            | Mode::SingleNodeMultiWriter => {}
            _ => return Err(RequestError::AccessMode),
        }
        let form = match capability.access_type.as_ref().ok_or(RequestError::Missing("access_type"))? {
            AccessType::Block(_) => Form::Block,
            AccessType::Mount(mount) => Form::Mounted(MountRequest::parse(mount)?),
        };
        let mounted_read_only = matches!(&form, Form::Mounted(mount) if mount.is_read_only());
        let read_only = mode == Mode::SingleNodeReaderOnly || mounted_read_only;
        Ok(Self { form, read_only, exclusive: mode == Mode::SingleNodeSingleWriter })
    }

    pub fn parse_all(capabilities: &[VolumeCapability]) -> Result<Vec<Self>, RequestError> {
        if capabilities.is_empty() {
            return Err(RequestError::Missing("volume_capabilities"));
        }
        capabilities.iter().map(|capability| Self::parse(Some(capability))).collect()
    }

    /// The smallest volume that can be used in this way.
    pub fn least_size(&self) -> u64 {
        match &self.form {
            Form::Block => 1 << 20,
            Form::Mounted(mount) => mount.filesystem.unwrap_or_default().least_size(),
        }
    }
}

impl MountRequest {
    fn parse(mount: &MountVolume) -> Result<Self, RequestError> {
        let filesystem = match mount.fs_type.as_str() {
            "" => None,
            name => Some(Filesystem::named(name).ok_or_else(|| RequestError::Filesystem(name.to_owned()))?),
        };
        let request = Self { filesystem, options: mount.mount_flags.clone() };
        for option in request.single_options() {
            let name = option.split('=').next().unwrap_or_default().to_ascii_lowercase();
            if FOREIGN_OPTIONS.contains(&name.as_str()) || FOREIGN_PREFIXES.iter().any(|p| name.starts_with(p)) {
                return Err(RequestError::MountOption(name));
            }
        }
        Ok(request)
    }

    /// As in mount(8), the last of `ro` and `rw` wins.
    pub fn is_read_only(&self) -> bool {
        self.single_options().rfind(|option| ["ro", "rw"].contains(option)) == Some("ro")
    }

    fn single_options(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.options.iter().flat_map(|options| options.split(','))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::csi::volume_capability::AccessMode;

    fn parse(mode: i32, fs_type: &str, options: &[&str]) -> Result<Access, RequestError> {
        let mount = MountVolume { fs_type: fs_type.into(), mount_flags: options.iter().map(|&o| o.into()).collect() };
        let capability =
            VolumeCapability { access_mode: Some(AccessMode { mode }), access_type: Some(AccessType::Mount(mount)) };
        Access::parse(Some(&capability))
    }

    #[test]
    fn only_modes_for_one_node_are_accepted() {
        let accepted: Vec<i32> = (-1..20).filter(|&mode| parse(mode, "", &[]).is_ok()).collect();
        assert_eq!(accepted, [1, 2, 6, 7]);
    }

    #[test]
    fn an_unknown_filesystem_is_refused_by_name() {
        assert_eq!(parse(1, "../btrfs", &[]), Err(RequestError::Filesystem("../btrfs".into())));
    }

    #[test]
    fn options_that_mount_something_else_are_refused_wherever_they_stand() {
        for (option, name) in
            [("bind", "bind"), ("noatime,offset=512", "offset"), ("X-mount.subdir=a", "x-mount.subdir")]
        {
            assert_eq!(parse(1, "xfs", &["nodev", option]), Err(RequestError::MountOption(name.into())));
        }
        assert!(parse(1, "ext4", &["errors=remount-ro", "noatime"]).is_ok());
    }

    #[test]
    fn the_last_of_ro_and_rw_wins() {
        assert!(parse(1, "", &["rw", "noatime,ro"]).unwrap().read_only);
        assert!(!parse(1, "", &["ro,rw", "errors=remount-ro"]).unwrap().read_only);
    }
}
