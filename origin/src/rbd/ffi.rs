//! The parts of `librados.h` and `librbd.h` that Larder uses, loaded at run time.

use std::ffi::{CStr, CString, c_char, c_int, c_long, c_uint, c_void};
use std::sync::OnceLock;

use libloading::Library;
use rustix::io::Errno;

use super::error::{Answer, RbdError, answer};

/// Any of Ceph's opaque types: a cluster, a pool, an image, an operation, a completion or a set of options.
pub type Handle = *mut c_void;
pub type Text = *const c_char;
pub type Callback = extern "C" fn(Handle, *mut c_void);
pub type Progress = extern "C" fn(u64, u64, *mut c_void) -> c_int;

pub const LIBRADOS_CMPXATTR_OP_EQ: u8 = 1;
pub const RBD_FEATURE_LAYERING: u64 = 1 << 0;
pub const RBD_FEATURE_EXCLUSIVE_LOCK: u64 = 1 << 2;
pub const RBD_FEATURE_OBJECT_MAP: u64 = 1 << 3;
pub const RBD_FEATURE_FAST_DIFF: u64 = 1 << 4;
pub const RBD_FEATURE_DEEP_FLATTEN: u64 = 1 << 5;
pub const RBD_FEATURE_MIGRATING: u64 = 1 << 9;
pub const RBD_FLAG_OBJECT_MAP_INVALID: u64 = 1 << 0;
pub const RBD_IMAGE_OPTION_FEATURES_SET: c_int = 8;
pub const RBD_IMAGE_OPTION_CLONE_FORMAT: c_int = 12;
pub const RBD_LOCK_MODE_EXCLUSIVE: c_uint = 0;
pub const RBD_SNAP_NAMESPACE_TYPE_TRASH: c_uint = 2;

/// `rbd_image_info_t`
#[repr(C)]
pub struct ImageInfo {
    pub size: u64,
    pub obj_size: u64,
    pub num_objs: u64,
    order: c_int,
    block_name_prefix: [c_char; 24],
    parent_pool: i64,
    parent_name: [c_char; 96],
}

/// `rbd_linked_image_spec_t`
#[repr(C)]
pub struct LinkedImage {
    pub pool_id: i64,
    pool_name: *mut c_char,
    pub pool_namespace: *mut c_char,
    pub image_id: *mut c_char,
    image_name: *mut c_char,
    trash: bool,
}

/// `rbd_snap_spec_t`
#[repr(C)]
pub struct SnapSpec {
    pub id: u64,
    pub namespace_type: c_uint,
    name: *mut c_char,
}

/// `rbd_config_option_t`
#[repr(C)]
pub struct ConfigOption {
    pub name: *mut c_char,
    pub value: *mut c_char,
    source: c_uint,
}

/// `struct timespec`
#[repr(C)]
#[derive(Default)]
pub struct Timespec {
    pub tv_sec: c_long,
    pub tv_nsec: c_long,
}

macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $returned:ty)?;)*) => {
        pub struct Api {
            $(pub $name: unsafe extern "C" fn($($argument),*) $(-> $returned)?,)*
            _library: Library,
        }

        impl Api {
            fn find_in(library: Library) -> Result<Self, libloading::Error> {
                Ok(Self {
                    // SAFETY: each type is the function's in Ceph's headers, and the library is kept beside it.
                    $($name: *unsafe { library.get(stringify!($name)) }?,)*
                    _library: library,
                })
            }
        }
    };
}

functions! {
    rados_create(*mut Handle, Text) -> c_int;
    rados_conf_read_file(Handle, Text) -> c_int;
    rados_conf_set(Handle, Text, Text) -> c_int;
    rados_connect(Handle) -> c_int;
    rados_shutdown(Handle);
    rados_cluster_fsid(Handle, *mut c_char, usize) -> c_int;
    rados_get_instance_id(Handle) -> u64;
    rados_blocklist_add(Handle, *mut c_char, u32) -> c_int;
    rados_wait_for_latest_osdmap(Handle) -> c_int;
    rados_ioctx_create(Handle, Text, *mut Handle) -> c_int;
    rados_ioctx_create2(Handle, i64, *mut Handle) -> c_int;
    rados_ioctx_destroy(Handle);
    rados_ioctx_get_id(Handle) -> i64;
    rados_ioctx_set_namespace(Handle, Text);
    rados_ioctx_snap_set_read(Handle, u64);
    rados_stat(Handle, Text, *mut u64, *mut c_long) -> c_int;
    rados_get_last_version(Handle) -> u64;
    rados_write_full(Handle, Text, Text, usize) -> c_int;
    rados_remove(Handle, Text) -> c_int;
    rados_getxattr(Handle, Text, Text, *mut c_char, usize) -> c_int;
    rados_exec(Handle, Text, Text, Text, Text, usize, *mut c_char, usize) -> c_int;
    rados_create_write_op() -> Handle;
    rados_write_op_assert_exists(Handle);
    rados_write_op_cmpxattr(Handle, Text, u8, Text, usize);
    rados_write_op_setxattr(Handle, Text, Text, usize);
    rados_write_op_operate(Handle, Handle, Text, *mut c_long, c_int) -> c_int;
    rados_release_write_op(Handle);
    rados_list_lockers(
        Handle, Text, Text, *mut c_int, *mut c_char, *mut usize, *mut c_char, *mut usize, *mut c_char, *mut usize,
        *mut c_char, *mut usize
    ) -> isize;
    rados_lock_exclusive(Handle, Text, Text, Text, Text, *mut c_void, u8) -> c_int;
    rados_break_lock(Handle, Text, Text, Text, Text) -> c_int;
    rados_notify2(Handle, Text, Text, c_int, u64, *mut *mut c_char, *mut usize) -> c_int;
    rados_buffer_free(*mut c_char);
    rados_aio_create_completion2(*mut c_void, Callback, *mut Handle) -> c_int;
    rados_aio_read(Handle, Text, Handle, *mut c_char, usize, u64) -> c_int;
    rados_aio_get_return_value(Handle) -> c_int;
    rados_aio_release(Handle);

    rbd_open(Handle, Text, *mut Handle, Text) -> c_int;
    rbd_open_read_only(Handle, Text, *mut Handle, Text) -> c_int;
    rbd_open_by_id_read_only(Handle, Text, *mut Handle, Text) -> c_int;
    rbd_close(Handle) -> c_int;
    rbd_stat(Handle, *mut ImageInfo, usize) -> c_int;
    rbd_get_id(Handle, *mut c_char, usize) -> c_int;
    rbd_get_block_name_prefix(Handle, *mut c_char, usize) -> c_int;
    rbd_get_data_pool_id(Handle) -> i64;
    rbd_get_features(Handle, *mut u64) -> c_int;
    rbd_get_flags(Handle, *mut u64) -> c_int;
    rbd_get_stripe_count(Handle, *mut u64) -> c_int;
    rbd_get_overlap(Handle, *mut u64) -> c_int;
    rbd_get_parent(Handle, *mut LinkedImage, *mut SnapSpec) -> c_int;
    rbd_linked_image_spec_cleanup(*mut LinkedImage);
    rbd_snap_spec_cleanup(*mut SnapSpec);
    rbd_config_image_list(Handle, *mut ConfigOption, *mut c_int) -> c_int;
    rbd_config_image_list_cleanup(*mut ConfigOption, c_int);
    rbd_lock_acquire(Handle, c_uint) -> c_int;
    rbd_lock_release(Handle) -> c_int;
    rbd_resize2(Handle, u64, bool, Progress, *mut c_void) -> c_int;
    rbd_snap_create(Handle, Text) -> c_int;
    rbd_snap_remove(Handle, Text) -> c_int;
    rbd_snap_set_by_id(Handle, u64) -> c_int;
    rbd_snap_get_id(Handle, Text, *mut u64) -> c_int;
    rbd_snap_get_timestamp(Handle, u64, *mut Timespec) -> c_int;
    rbd_image_options_create(*mut Handle);
    rbd_image_options_set_uint64(Handle, c_int, u64) -> c_int;
    rbd_image_options_destroy(Handle);
    rbd_create4(Handle, Text, u64, Handle) -> c_int;
    rbd_clone3(Handle, Text, Text, Handle, Text, Handle) -> c_int;
    rbd_remove(Handle, Text) -> c_int;
    rbd_aio_create_completion(*mut c_void, Callback, *mut Handle) -> c_int;
    rbd_aio_read(Handle, u64, usize, *mut c_char, Handle) -> c_int;
    rbd_aio_write(Handle, u64, usize, Text, Handle) -> c_int;
    rbd_aio_write_zeroes(Handle, u64, usize, Handle, c_int, c_int) -> c_int;
    rbd_aio_flush(Handle, Handle) -> c_int;
    rbd_aio_get_return_value(Handle) -> isize;
    rbd_aio_release(Handle);
}

impl Api {
    /// Loads the libraries once, for good. After a failure it tries again, as they may have been installed since.
    pub fn get() -> Result<&'static Self, RbdError> {
        static API: OnceLock<Api> = OnceLock::new();
        match API.get() {
            Some(api) => Ok(api),
            None => Self::load("librbd.so.1").map(|api| API.get_or_init(|| api)),
        }
    }

    /// librbd brings in the librados that it was built for, and a search for a function covers both.
    fn load(name: &str) -> Result<Self, RbdError> {
        // SAFETY: Ceph's libraries are made to be loaded into other programs, and their initialisers ask nothing of them.
        unsafe { Library::new(name) }.and_then(Self::find_in).map_err(|error| {
            RbdError::NoLibrary(std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string))
        })
    }
}

pub fn c_string(text: &str) -> Answer<CString> {
    CString::new(text).map_err(|_| Errno::INVAL)
}

/// Has `call` write a string, and its NUL, into a buffer of the given length.
pub fn fill_string(call: impl FnOnce(*mut c_char, usize) -> c_int) -> Answer<String> {
    let mut buffer = [0u8; 256];
    answer(call(buffer.as_mut_ptr().cast(), buffer.len()))?;
    Ok(CStr::from_bytes_until_nul(&buffer).map_err(|_| Errno::RANGE)?.to_string_lossy().into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_library_that_is_missing_or_lacks_a_function_is_refused_with_the_package() {
        for (name, cause) in [("librbd.so.0.absent", "librbd.so.0.absent"), ("libc.so.6", "rados_create")] {
            let error = Api::load(name).err().unwrap().to_string();
            assert!(error.contains("package librbd1") && error.contains(cause), "{error}");
        }
    }
}
