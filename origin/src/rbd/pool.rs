//! The objects in one namespace of a pool. Every call blocks.

use std::ffi::CStr;
use std::ptr;
use std::sync::Arc;

use rustix::io::Errno;

use super::address::ImageName;
use super::cluster::Cluster;
use super::error::{Answer, Doing, answer, unless};
use super::ffi::{Handle, LIBRADOS_CMPXATTR_OP_EQ, c_string};
use crate::error::Result;

/// The lock that librbd, the kernel's client and `rbd lock` all take on an image's header.
const LOCK: &CStr = c"rbd_lock";
const ANSWER_MILLISECONDS: u64 = 5000;

pub struct Pool {
    pub cluster: Arc<Cluster>,
    pub handle: Handle,
    pub namespace: String,
}

// SAFETY: librados lets any thread use a pool's handle.
unsafe impl Send for Pool {}
// SAFETY: as above, and several at once. The calls that change the handle itself take `&mut self`.
unsafe impl Sync for Pool {}

/// A client that holds an image's lock.
pub struct Locker {
    pub client: String,
    pub address: String,
    cookie: String,
}

impl Locker {
    /// Whether librbd or the kernel took the lock for a client that has the image open, and not `rbd lock add`.
    pub fn is_automatic(&self) -> bool {
        self.cookie.starts_with("auto ")
    }
}

/// The clients that have an image open. Ceph forgets one that has been silent for half a minute.
#[derive(Default)]
pub struct Roll {
    pub running: Vec<String>,
    pub silent: Vec<String>,
}

impl Pool {
    pub fn of(cluster: &Arc<Cluster>, name: &ImageName) -> Result<Arc<Self>> {
        let opened = c_string(&name.pool).and_then(|pool| {
            // SAFETY: the cluster is connected, and both pointers are valid for the call.
            let open = |out| unsafe { (cluster.api.rados_ioctx_create)(cluster.handle, pool.as_ptr(), out) };
            Self::open(cluster, &name.namespace, open)
        });
        opened.map(Arc::new).doing("open", &format!("pool {}", name.pool))
    }

    pub fn by_id(cluster: &Arc<Cluster>, id: i64, namespace: &str) -> Answer<Self> {
        // SAFETY: the cluster is connected, and the pointer is valid for the call.
        Self::open(cluster, namespace, |out| unsafe { (cluster.api.rados_ioctx_create2)(cluster.handle, id, out) })
    }

    fn open(cluster: &Arc<Cluster>, namespace: &str, open: impl FnOnce(*mut Handle) -> i32) -> Answer<Self> {
        let (text, mut handle) = (c_string(namespace)?, ptr::null_mut());
        answer(open(&mut handle))?;
        // SAFETY: the handle is live and not yet shared, and the string is copied.
        unsafe { (cluster.api.rados_ioctx_set_namespace)(handle, text.as_ptr()) };
        Ok(Self { cluster: cluster.clone(), handle, namespace: namespace.to_owned() })
    }

    /// Makes reads see the objects as they were at a snapshot.
    pub fn read_at(&mut self, snapshot: u64) {
        // SAFETY: the handle is live and not shared.
        unsafe { (self.cluster.api.rados_ioctx_snap_set_read)(self.handle, snapshot) };
    }

    pub fn id(&self) -> i64 {
        // SAFETY: the handle is live.
        unsafe { (self.cluster.api.rados_ioctx_get_id)(self.handle) }
    }

    /// A number that grows with every change to an object, or `None` if there is no such object.
    pub fn version(&self, object: &str) -> Answer<Option<u64>> {
        // A handle remembers the version of its last call, whoever made it.
        let own = Self::by_id(&self.cluster, self.id(), &self.namespace)?;
        let (api, object, mut size, mut time) = (self.cluster.api, c_string(object)?, 0, 0);
        // SAFETY: the handle is live, and the pointers are valid for the call.
        let found = answer(unsafe { (api.rados_stat)(own.handle, object.as_ptr(), &mut size, &mut time) });
        // SAFETY: the handle is live.
        Ok(unless(Errno::NOENT, found)?.map(|_| unsafe { (api.rados_get_last_version)(own.handle) }))
    }

    pub fn write(&self, object: &str, text: &str) -> Answer<()> {
        let (api, object) = (self.cluster.api, c_string(object)?);
        // SAFETY: the handle is live, and the text has that length.
        answer(unsafe { (api.rados_write_full)(self.handle, object.as_ptr(), text.as_ptr().cast(), text.len()) })
            .map(drop)
    }

    /// Removes an object, if there is one.
    pub fn remove(&self, object: &str) -> Answer<()> {
        let object = c_string(object)?;
        // SAFETY: the handle is live, and the string outlives the call.
        unless(Errno::NOENT, answer(unsafe { (self.cluster.api.rados_remove)(self.handle, object.as_ptr()) })).map(drop)
    }

    /// Empty if the object has no such attribute.
    pub fn attribute(&self, object: &str, name: &CStr) -> Answer<Vec<u8>> {
        let (api, object, mut value) = (self.cluster.api, c_string(object)?, vec![0u8; 4096]);
        let (place, room) = (value.as_mut_ptr().cast(), value.len());
        // SAFETY: the handle is live, and the buffer has that much room.
        let len = answer(unsafe { (api.rados_getxattr)(self.handle, object.as_ptr(), name.as_ptr(), place, room) });
        value.truncate(unless(Errno::NODATA, len)?.unwrap_or(0));
        Ok(value)
    }

    /// Sets an attribute of an object that exists. Returns false, and changes nothing, unless it was `old`.
    pub fn swap_attribute(&self, object: &str, name: &CStr, old: &[u8], new: &[u8]) -> Answer<bool> {
        let (api, object, name) = (self.cluster.api, c_string(object)?, name.as_ptr());
        // SAFETY: the operation is used only between its making and its release, and copies what it is given.
        let returned = unsafe {
            let operation = (api.rados_create_write_op)();
            (api.rados_write_op_assert_exists)(operation);
            (api.rados_write_op_cmpxattr)(operation, name, LIBRADOS_CMPXATTR_OP_EQ, old.as_ptr().cast(), old.len());
            (api.rados_write_op_setxattr)(operation, name, new.as_ptr().cast(), new.len());
            let returned = (api.rados_write_op_operate)(operation, self.handle, object.as_ptr(), ptr::null_mut(), 0);
            (api.rados_release_write_op)(operation);
            returned
        };
        Ok(unless(Errno::CANCELED, answer(returned))?.is_some())
    }

    /// Calls a method of the OSD's `rbd` class that takes nothing and returns at most `room` bytes.
    pub fn call(&self, object: &str, method: &CStr, room: usize) -> Answer<Vec<u8>> {
        let (api, object, mut reply) = (self.cluster.api, c_string(object)?, vec![0u8; room]);
        let (class, method, place) = (c"rbd".as_ptr(), method.as_ptr(), reply.as_mut_ptr().cast());
        // SAFETY: the handle is live, the input is empty, and the buffer has that much room.
        let len =
            unsafe { (api.rados_exec)(self.handle, object.as_ptr(), class, method, c"".as_ptr(), 0, place, room) };
        reply.truncate(answer(len)?);
        Ok(reply)
    }

    pub fn lockers(&self, header: &str) -> Answer<Vec<Locker>> {
        const ROOM: usize = 16 << 10;
        let (header, mut exclusive) = (c_string(header)?, 0);
        let (mut lists, mut lens) = ([(); 4].map(|()| vec![0u8; ROOM]), [ROOM; 4]);
        let [tag, clients, cookies, addresses] = lists.each_mut().map(|list| list.as_mut_ptr().cast());
        let [tag_len, clients_len, cookies_len, addresses_len] = lens.each_mut();
        // SAFETY: the handle is live, and each buffer has the length that goes with it.
        let count = answer(unsafe {
            (self.cluster.api.rados_list_lockers)(
                self.handle,
                header.as_ptr(),
                LOCK.as_ptr(),
                &mut exclusive,
                tag,
                tag_len,
                clients,
                clients_len,
                cookies,
                cookies_len,
                addresses,
                addresses_len,
            )
        })?;
        let [_, clients, cookies, addresses] = lists
            .each_ref()
            .map(|list| list.split(|&byte| byte == 0).map(|text| String::from_utf8_lossy(text).into_owned()));
        let lockers = clients.zip(cookies).zip(addresses).take(count);
        Ok(lockers.map(|((client, cookie), address)| Locker { client, address, cookie }).collect())
    }

    /// Locks an object for good, and makes it if need be. Returns false if another client has the lock.
    pub fn lock(&self, object: &str) -> Answer<bool> {
        let (api, object, empty) = (self.cluster.api, c_string(object)?, c"".as_ptr());
        // SAFETY: the handle is live, the strings outlive the call, and a null duration stands for no end.
        let returned = unsafe {
            (api.rados_lock_exclusive)(
                self.handle,
                object.as_ptr(),
                LOCK.as_ptr(),
                c"larder".as_ptr(),
                empty,
                ptr::null_mut(),
                0,
            )
        };
        match answer(returned) {
            Ok(_) | Err(Errno::EXIST) => Ok(true),
            Err(Errno::BUSY) => Ok(false),
            Err(cause) => Err(cause),
        }
    }

    /// Does not fence the locker.
    pub fn unlock(&self, header: &str, locker: &Locker) -> Answer<()> {
        let (header, client, cookie) = (c_string(header)?, c_string(&locker.client)?, c_string(&locker.cookie)?);
        let (api, lock) = (self.cluster.api, LOCK.as_ptr());
        // SAFETY: the handle is live, and the strings outlive the call.
        let returned =
            unsafe { (api.rados_break_lock)(self.handle, header.as_ptr(), lock, client.as_ptr(), cookie.as_ptr()) };
        unless(Errno::NOENT, answer(returned)).map(drop)
    }

    /// Sends an empty notification, which only tells a client to read the header again.
    pub fn roll_call(&self, header: &str) -> Answer<Roll> {
        let (api, header, mut reply, mut len) = (self.cluster.api, c_string(header)?, ptr::null_mut(), 0);
        // SAFETY: the handle is live, the message is empty, and the other pointers are valid for the call.
        let returned = unsafe {
            (api.rados_notify2)(
                self.handle,
                header.as_ptr(),
                c"".as_ptr(),
                0,
                ANSWER_MILLISECONDS,
                &mut reply,
                &mut len,
            )
        };
        let mut roll = None;
        if !reply.is_null() {
            // SAFETY: librados has allocated that many bytes for the caller, and they are not used after this.
            unsafe {
                roll = read_roll(std::slice::from_raw_parts(reply.cast(), len));
                (api.rados_buffer_free)(reply);
            }
        }
        // A client that is silent makes the call time out, but with a reply.
        roll.ok_or_else(|| answer(returned).err().unwrap_or(Errno::BADMSG))
    }
}

/// Reads the reply to a notification: two counted lists of a client's id and a cookie, the first with payloads.
fn read_roll(mut reply: &[u8]) -> Option<Roll> {
    fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
        bytes.split_off(..N)?.try_into().ok()
    }
    let mut roll = Roll::default();
    for (list, has_payloads) in [(&mut roll.running, true), (&mut roll.silent, false)] {
        for _ in 0..u32::from_le_bytes(take(&mut reply)?) {
            let (id, _cookie) = (take(&mut reply)?, take::<8>(&mut reply)?);
            list.push(format!("client.{}", u64::from_le_bytes(id)));
            let len = if has_payloads { u32::from_le_bytes(take(&mut reply)?) } else { 0 };
            reply = reply.get(len as usize..)?;
        }
    }
    Some(roll)
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: the handle is live. Every image holds its pool, and every request is waited for before this.
        unsafe { (self.cluster.api.rados_ioctx_destroy)(self.handle) };
    }
}
