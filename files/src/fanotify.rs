//! Events from a whole filesystem. They name files by handles, so neither they nor the mark hold a mount.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::time::Duration;
use std::{fs, io};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::view::View;

pub(crate) const NAMING: u64 = libc::FAN_CREATE | libc::FAN_DELETE | libc::FAN_MOVE;
pub(crate) const WRITING: u64 = libc::FAN_MODIFY | libc::FAN_CLOSE_WRITE | libc::FAN_ATTRIB;

/// ext4's handles have 8 bytes, and those of XFS 8 or 12.
const MAX_HANDLE: usize = 16;
const BUFFER: usize = 64 << 10;
/// Enough to empty the kernel's queue of 16,384 events, as a rule.
const MAX_READS: usize = 32;

/// A `file_handle`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Handle {
    length: u32,
    kind: i32,
    bytes: [u8; MAX_HANDLE],
}

impl Handle {
    /// Both filesystems put the inode's number first, and its generation in the last four bytes.
    fn inode(&self) -> Option<u64> {
        match self.length {
            8 => field(&self.bytes, 0).map(u32::from_ne_bytes).map(u64::from),
            12 => field(&self.bytes, 0).map(u64::from_ne_bytes),
            _ => None,
        }
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Event<'a> {
    pub mask: u64,
    /// Zero if the process is outside this PID namespace.
    pub pid: u32,
    /// A directory, and a name in it.
    pub entry: Option<(Handle, &'a [u8])>,
    pub inode: Option<u64>,
}

pub(crate) struct Watch {
    group: OwnedFd,
    buffer: Vec<u8>,
}

impl Watch {
    pub fn new(view: &View, wants_users: bool) -> io::Result<Self> {
        let flags = libc::FAN_CLOEXEC | libc::FAN_NONBLOCK | libc::FAN_REPORT_DFID_NAME | libc::FAN_REPORT_FID;
        // SAFETY: the call takes no pointer.
        let group = unsafe { libc::fanotify_init(flags, 0) };
        if group < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new, and nothing else owns it.
        let group = unsafe { OwnedFd::from_raw_fd(group) };
        let using = if wants_users { libc::FAN_OPEN | libc::FAN_DELETE_SELF } else { 0 };
        let mask = NAMING | WRITING | using | libc::FAN_ONDIR;
        let how = libc::FAN_MARK_ADD | libc::FAN_MARK_FILESYSTEM;
        // SAFETY: both descriptors are open, and the path is a C string that outlives the call.
        if unsafe { libc::fanotify_mark(group.as_raw_fd(), how, mask, view.root().as_raw_fd(), c".".as_ptr()) } < 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { group, buffer: vec![0; BUFFER] })
    }

    /// False once the filesystem has been unmounted everywhere, even if it has been mounted again.
    pub fn is_alive(&self) -> bool {
        let marks = fs::read_to_string(format!("/proc/self/fdinfo/{}", self.group.as_raw_fd()));
        marks.is_ok_and(|marks| marks.contains("fanotify sdev:"))
    }

    /// Returns whether an event came in time.
    pub fn wait(&self, limit: Duration) -> bool {
        let limit = Timespec::try_from(limit).unwrap_or_default();
        poll(&mut [PollFd::new(&self.group, PollFlags::IN)], Some(&limit)) == Ok(1)
    }

    pub fn read(&mut self, mut take: impl FnMut(Event<'_>)) {
        for _ in 0..MAX_READS {
            let Ok(length) = rustix::io::read(&self.group, &mut self.buffer[..]) else { return };
            let mut rest = &self.buffer[..length];
            while let Some((event, after)) = parse(rest) {
                take(event);
                rest = after;
            }
            if length < BUFFER / 2 {
                return;
            }
        }
    }
}

/// Splits off a `fanotify_event_metadata` and its `fanotify_event_info_fid` records.
fn parse(bytes: &[u8]) -> Option<(Event<'_>, &[u8])> {
    let (event, rest) = bytes.split_at_checked(u32::from_ne_bytes(field(bytes, 0)?) as usize)?;
    let (mask, pid) = (u64::from_ne_bytes(field(event, 8)?), u32::from_ne_bytes(field(event, 20)?));
    let mut parsed = Event { mask, pid, ..Event::default() };
    let mut records = event.get(u16::from_ne_bytes(field(event, 6)?).into()..)?;
    while let Some(length) = field(records, 2).map(u16::from_ne_bytes).filter(|&length| length > 0) {
        let (record, after) = records.split_at_checked(length.into())?;
        match (record[0], parse_handle(record)) {
            (libc::FAN_EVENT_INFO_TYPE_FID, Some((handle, _))) => parsed.inode = handle.inode(),
            (libc::FAN_EVENT_INFO_TYPE_DFID_NAME, Some((handle, name))) => {
                parsed.entry = name.split(|&byte| byte == 0).next().map(|name| (handle, name));
            }
            _ => {}
        }
        records = after;
    }
    Some((parsed, rest))
}

fn parse_handle(record: &[u8]) -> Option<(Handle, &[u8])> {
    let (length, kind) = (u32::from_ne_bytes(field(record, 12)?), i32::from_ne_bytes(field(record, 16)?));
    let (handle, rest) = record.get(20..)?.split_at_checked(length as usize)?;
    let mut bytes = [0; MAX_HANDLE];
    bytes.get_mut(..handle.len())?.copy_from_slice(handle);
    Some((Handle { length, kind, bytes }, rest))
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}
