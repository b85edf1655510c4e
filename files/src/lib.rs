//! Maps a mounted volume's files to its blocks, and follows their changes.
//!
//! The cache sees blocks and its rules speak of files. [`follow`] finds each volume's mount, walks it, asks FIEMAP where
//! the files that meet a matcher lie, hears of changes from fanotify, and sends the engine what differs. It must run in
//! another process than the engine, as root, on Linux 5.12 or later. It knows ext4 and XFS.
//!
//! # Cost
//!
//! Each volume has a thread. It works in slices of about 50 ms and rests three times as long, and reads events while it
//! rests. The newest change goes first. The whole volume is walked again each minute, or less often if that would take
//! over 1% of the time. A write costs its writer one fanotify event, and so does an open if a matcher names processes.
//!
//! # Limits
//!
//! For each volume: 262,144 matching files, 524,288 extents as FIEMAP gives them, and 131,072 once neighbours that are
//! alike are joined. Past those, earlier matchers are preferred and the map's `problem` says so. Paths of over 4,095
//! bytes or 256 levels are not looked at.
//!
//! # Blind spots
//!
//! - A block is mapped only after the filesystem has chosen it, so the first write to a new block follows the rule of
//!   the volume as a whole. Nothing here forces a sync.
//! - Blocks allocated through `mmap`, or moved with no event, are found by the next walk.
//! - Directories, the journal, data kept in an inode and files that are deleted but open belong to no file.
//! - A process that ends before its event is read has no name. One in another PID namespace has none either, unless
//!   that namespace lies under this one. Who used a file is forgotten when the engine's edition changes.
//! - Opening a file to map it breaks a write lease on it.
//!
//! # Unmounting
//!
//! No descriptor of the user's mount is kept. Each slice works on a private copy, so an `umount` during one succeeds,
//! and the device is free when the slice ends. Only the system call that makes the copy refers to the mount itself.

mod changes;
mod extents;
mod fanotify;
mod follow;
mod index;
mod layout;
mod locate;
mod mapper;
mod matcher;
mod mounts;
mod processes;
mod sender;
mod view;
mod volume;
mod walk;

pub use follow::{Options, follow};
pub use locate::{LocateError, Located, locate};
pub use mounts::MountError;
