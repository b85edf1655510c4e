//! An image that librbd has open. Every call blocks.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{mem, ptr};

use rustix::io::Errno;

use super::error::{Answer, answer, unless};
use super::ffi::{self, Api, Handle, Text, c_string, fill_string};
use super::pool::Pool;

type Open = unsafe extern "C" fn(Handle, Text, *mut Handle, Text) -> c_int;

pub struct Image {
    pub api: &'static Api,
    pub pool: Arc<Pool>,
    pub handle: Handle,
}

// SAFETY: librbd lets any thread use an image's handle.
unsafe impl Send for Image {}
// SAFETY: as above, and several at once.
unsafe impl Sync for Image {}

/// The snapshot that an image was cloned from.
pub struct Parent {
    pub pool: i64,
    pub namespace: String,
    pub image: String,
    pub snapshot: u64,
    /// It has been deleted, and goes with its last clone.
    pub is_deleted: bool,
}

/// # Safety
///
/// `text` points at a string.
unsafe fn copy(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}

impl Image {
    pub fn open(pool: &Arc<Pool>, name: &str) -> Answer<Self> {
        Self::open_with(pool, pool.cluster.api.rbd_open, name, None)
    }

    /// Opens an image, or a snapshot of it, to read. This changes nothing in the cluster.
    pub fn inspect(pool: &Arc<Pool>, name: &str, snapshot: Option<&str>) -> Answer<Self> {
        Self::open_with(pool, pool.cluster.api.rbd_open_read_only, name, snapshot)
    }

    /// Goes by ids, since a parent may have been renamed or deleted.
    pub fn inspect_parent(pool: &Arc<Pool>, parent: &Parent) -> Answer<Self> {
        let image = Self::open_with(pool, pool.cluster.api.rbd_open_by_id_read_only, &parent.image, None)?;
        // SAFETY: the handle is live.
        answer(unsafe { (image.api.rbd_snap_set_by_id)(image.handle, parent.snapshot) })?;
        Ok(image)
    }

    fn open_with(pool: &Arc<Pool>, open: Open, name: &str, snapshot: Option<&str>) -> Answer<Self> {
        let (name, snapshot, mut handle) = (c_string(name)?, snapshot.map(c_string).transpose()?, ptr::null_mut());
        let snapshot = snapshot.as_ref().map_or(ptr::null(), |name| name.as_ptr());
        // SAFETY: the pool is live, the snapshot's name may be null, and the other pointers are valid for the call.
        answer(unsafe { open(pool.handle, name.as_ptr(), &mut handle, snapshot) })?;
        Ok(Self { api: pool.cluster.api, pool: pool.clone(), handle })
    }

    fn number(&self, get: unsafe extern "C" fn(Handle, *mut u64) -> c_int) -> Answer<u64> {
        let mut number = 0;
        // SAFETY: the handle is live, and the pointer is valid for the call.
        answer(unsafe { get(self.handle, &mut number) }).map(|_| number)
    }

    pub fn has(&self, feature: u64) -> Answer<bool> {
        Ok(self.number(self.api.rbd_get_features)? & feature != 0)
    }

    /// Whether the object map says which objects exist. In a migration, some are still in another image.
    pub fn has_object_map(&self) -> Answer<bool> {
        Ok(self.has(ffi::RBD_FEATURE_OBJECT_MAP)?
            && !self.has(ffi::RBD_FEATURE_MIGRATING)?
            && self.number(self.api.rbd_get_flags)? & ffi::RBD_FLAG_OBJECT_MAP_INVALID == 0)
    }

    pub fn stripe_count(&self) -> Answer<u64> {
        self.number(self.api.rbd_get_stripe_count)
    }

    /// How many bytes from the start can come from the parent.
    pub fn overlap(&self) -> Answer<u64> {
        self.number(self.api.rbd_get_overlap)
    }

    pub fn info(&self) -> Answer<ffi::ImageInfo> {
        // SAFETY: the structure holds only integers, the handle is live, and the length is the structure's.
        unsafe {
            let mut info = mem::zeroed();
            answer((self.api.rbd_stat)(self.handle, &mut info, size_of::<ffi::ImageInfo>())).map(|_| info)
        }
    }

    pub fn id(&self) -> Answer<String> {
        // SAFETY: the handle is live, and the buffer has that length.
        fill_string(|buffer, len| unsafe { (self.api.rbd_get_id)(self.handle, buffer, len) })
    }

    /// The pool of the objects that hold the data, and how their names start.
    pub fn data_objects(&self) -> Answer<(i64, String)> {
        // SAFETY: the handle is live, and the buffer has that length.
        let prefix =
            fill_string(|buffer, len| unsafe { (self.api.rbd_get_block_name_prefix)(self.handle, buffer, len) });
        // SAFETY: the handle is live.
        Ok((unsafe { (self.api.rbd_get_data_pool_id)(self.handle) }, prefix?))
    }

    pub fn parent(&self) -> Answer<Option<Parent>> {
        // SAFETY: zeroes are valid for both structures. A call that succeeds fills them with strings, which are copied
        // before they are freed.
        unsafe {
            let (mut image, mut snapshot): (ffi::LinkedImage, ffi::SnapSpec) = mem::zeroed();
            let found = answer((self.api.rbd_get_parent)(self.handle, &mut image, &mut snapshot));
            Ok(unless(Errno::NOENT, found)?.map(|_| {
                let parent = Parent {
                    pool: image.pool_id,
                    namespace: copy(image.pool_namespace),
                    image: copy(image.image_id),
                    snapshot: snapshot.id,
                    is_deleted: snapshot.namespace_type == ffi::RBD_SNAP_NAMESPACE_TYPE_TRASH,
                };
                (self.api.rbd_linked_image_spec_cleanup)(&mut image);
                (self.api.rbd_snap_spec_cleanup)(&mut snapshot);
                parent
            }))
        }
    }

    /// librbd's settings as they apply to this image, by name and value.
    pub fn settings(&self) -> Answer<Vec<(String, String)>> {
        let mut count = 1024;
        let mut options = Vec::<ffi::ConfigOption>::with_capacity(count as usize);
        // SAFETY: there is room for `count` options. A call that succeeds says how many it has filled with strings,
        // which are copied before they are freed.
        unsafe {
            answer((self.api.rbd_config_image_list)(self.handle, options.as_mut_ptr(), &mut count))?;
            options.set_len(answer(count)?);
            let settings = options.iter().map(|option| (copy(option.name), copy(option.value))).collect();
            (self.api.rbd_config_image_list_cleanup)(options.as_mut_ptr(), count);
            Ok(settings)
        }
    }

    /// Takes the exclusive lock. From then on librbd neither hands it to another client nor takes it again unasked.
    pub fn lock(&self) -> Answer<()> {
        // SAFETY: the handle is live.
        answer(unsafe { (self.api.rbd_lock_acquire)(self.handle, ffi::RBD_LOCK_MODE_EXCLUSIVE) }).map(drop)
    }

    pub fn unlock(&self) -> Answer<()> {
        // SAFETY: the handle is live.
        answer(unsafe { (self.api.rbd_lock_release)(self.handle) }).map(drop)
    }

    /// Makes the image at least `size` bytes long, and returns its size.
    pub fn grow(&self, size: u64) -> Answer<u64> {
        extern "C" fn carry_on(_done: u64, _total: u64, _: *mut c_void) -> c_int {
            0
        }
        if self.info()?.size < size {
            // SAFETY: the handle is live, and the callback uses no argument.
            answer(unsafe { (self.api.rbd_resize2)(self.handle, size, false, carry_on, ptr::null_mut()) })?;
        }
        Ok(self.info()?.size)
    }

    /// Takes a snapshot, unless there is one of that name.
    pub fn snapshot(&self, name: &str) -> Answer<()> {
        let name = c_string(name)?;
        // SAFETY: the handle is live, and the string outlives the call.
        unless(Errno::EXIST, answer(unsafe { (self.api.rbd_snap_create)(self.handle, name.as_ptr()) })).map(drop)
    }

    /// Deletes a snapshot, if there is one.
    pub fn delete_snapshot(&self, name: &str) -> Answer<()> {
        let name = c_string(name)?;
        // SAFETY: the handle is live, and the string outlives the call.
        unless(Errno::NOENT, answer(unsafe { (self.api.rbd_snap_remove)(self.handle, name.as_ptr()) })).map(drop)
    }

    /// When a snapshot of an image was taken, and its size.
    pub fn describe_snapshot(pool: &Arc<Pool>, name: &str, snapshot: &str) -> Answer<(SystemTime, u64)> {
        let image = Self::inspect(pool, name, Some(snapshot))?;
        let (snapshot, mut id, mut time) = (c_string(snapshot)?, 0, ffi::Timespec::default());
        // SAFETY: the handle is live, and the pointers are valid for the calls. An image that is open only to read
        // does not follow changes, so it still knows the id in the second.
        unsafe {
            answer((image.api.rbd_snap_get_id)(image.handle, snapshot.as_ptr(), &mut id))?;
            answer((image.api.rbd_snap_get_timestamp)(image.handle, id, &mut time))?;
        }
        // Ceph keeps both parts in 32 bits.
        let since = Duration::new((time.tv_sec as u32).into(), time.tv_nsec as u32);
        Ok((SystemTime::UNIX_EPOCH + since, image.info()?.size))
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and every request is waited for before this. It is freed even on an error.
        unsafe { (self.api.rbd_close)(self.handle) };
    }
}
