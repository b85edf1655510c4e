//! The memory in which the kernel describes one queue's requests.

use std::fs::File;
use std::{io, ptr};

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::abi::{Descriptor, MAX_QUEUE_DEPTH};

pub struct Descriptors {
    base: *mut Descriptor,
    depth: u16,
}

// SAFETY: the mapping belongs to the process, and only this value uses it.
unsafe impl Send for Descriptors {}

fn bytes(depth: usize) -> usize {
    (depth * size_of::<Descriptor>()).next_multiple_of(rustix::param::page_size())
}

impl Descriptors {
    pub fn map(channel: &File, queue: u16, depth: u16) -> io::Result<Self> {
        let (len, offset) = (bytes(depth.into()), u64::from(queue) * bytes(MAX_QUEUE_DEPTH) as u64);
        // SAFETY: the kernel chooses the address, so the mapping overlaps nothing.
        let base = unsafe { mmap(ptr::null_mut(), len, ProtFlags::READ, MapFlags::SHARED, channel, offset) }?;
        Ok(Self { base: base.cast(), depth })
    }

    /// It holds a request from the completion of the tag's command until the answer.
    pub fn get(&self, tag: u16) -> Descriptor {
        assert!(tag < self.depth, "only the queue's own tags are sent");
        // SAFETY: the tag is within the mapping, which is aligned to a page, and any bytes are a descriptor.
        unsafe { self.base.add(tag.into()).read_volatile() }
    }
}

impl Drop for Descriptors {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `map`, and nothing points into it.
        _ = unsafe { munmap(self.base.cast(), bytes(self.depth.into())) };
    }
}
