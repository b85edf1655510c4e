//! A mark on a file that each attach draws anew, so that an engine which comes back can tell that another had the file.

use std::fs::File;

use rustix::fs::{XattrFlags, fgetxattr, fsetxattr};
use rustix::rand::{GetRandomFlags, getrandom};

const ATTRIBUTE: &str = "user.larder.lease";

/// `None` where the filesystem has no extended attributes, or the file can't take one.
pub fn draw(file: &File) -> Option<String> {
    let mut random = [0; 16];
    getrandom(&mut random, GetRandomFlags::empty()).ok()?;
    let lease = format!("{:032x}", u128::from_ne_bytes(random));
    fsetxattr(file, ATTRIBUTE, lease.as_bytes(), XattrFlags::empty()).ok()?;
    file.sync_all().ok().map(|()| lease)
}

/// Whether the file bears another lease than this one. One that bears none proves nothing.
pub fn has_passed(file: &File, lease: &str) -> bool {
    let mut found = [0; 64];
    fgetxattr(file, ATTRIBUTE, &mut found).is_ok_and(|len| found[..len] != *lease.as_bytes())
}
