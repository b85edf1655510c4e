//! Which export a volume gets.

use larder_control::ExportKind;
use larder_export::Kind;

use crate::error::VolumeError;

/// Best first. NBD, which is always there, comes after them.
const BLOCK_DEVICES: [ExportKind; 2] = [ExportKind::Ublk, ExportKind::Fuse];

pub fn kind(export: ExportKind) -> Kind {
    match export {
        ExportKind::Ublk => Kind::Ublk,
        ExportKind::Fuse => Kind::Fuse,
        ExportKind::Nbd => Kind::Nbd,
    }
}

/// The best export that this process can use, and why it is that one.
pub fn best() -> (ExportKind, String) {
    let mut obstacles = Vec::new();
    let is_usable =
        |&export: &ExportKind| kind(export).available().map_err(|error| obstacles.push(error.to_string())).is_ok();
    let export = BLOCK_DEVICES.into_iter().find(is_usable).unwrap_or(ExportKind::Nbd);
    (export, if obstacles.is_empty() { "it is the best that Larder has".to_owned() } else { obstacles.join("; ") })
}

pub fn choose(asked: Option<ExportKind>) -> Result<ExportKind, VolumeError> {
    let export = asked.unwrap_or_else(|| best().0);
    kind(export).available()?;
    Ok(export)
}
