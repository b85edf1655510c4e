//! A connection to a Ceph cluster. To Ceph each is a client of its own, and is blocklisted by itself.

use std::ptr;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

use super::address::CephAccess;
use super::error::{Answer, Doing, RbdError, answer};
use super::ffi::{Api, Handle, c_string, fill_string};
use crate::error::Result;

/// Ceph quotes a key that it cannot parse, so it logs nowhere.
const SILENCE: [(&str, &str); 7] = [
    ("log_to_stderr", "false"),
    ("err_to_stderr", "false"),
    ("log_to_file", "false"),
    ("log_to_syslog", "false"),
    ("err_to_syslog", "false"),
    ("log_to_graylog", "false"),
    ("err_to_graylog", "false"),
];

/// Settings of librbd that the promises rest on. A pool or an image can override them, and is then refused.
pub const REQUIRED: [(&str, &str); 4] = [
    // A write that is acknowledged must be in the cluster.
    ("rbd_cache", "false"),
    ("rbd_persistent_cache_mode", "disabled"),
    // Submitting a request must not hold up a worker.
    ("rbd_non_blocking_aio", "true"),
    ("rbd_blocklist_on_break_lock", "true"),
];

const OTHERS: [(&str, &str); 5] = [
    ("client_mount_timeout", "10"),
    // Past these limits librados blocks its caller. The engine has a budget of its own.
    ("objecter_inflight_ops", "0"),
    ("objecter_inflight_op_bytes", "0"),
    // An image that clones still need goes when the last of them does.
    ("rbd_move_parent_to_trash_on_remove", "true"),
    ("rbd_move_to_trash_on_remove", "false"),
];

/// How long a request waits for a cluster that does not answer.
#[derive(Clone, Copy)]
pub enum Patience {
    Brief,
    Endless,
}

pub struct Cluster {
    pub api: &'static Api,
    pub handle: Handle,
}

// SAFETY: librados lets any thread use a cluster's handle.
unsafe impl Send for Cluster {}
// SAFETY: as above, and several at once.
unsafe impl Sync for Cluster {}

impl Cluster {
    pub fn connect(access: &CephAccess, patience: Patience) -> Result<Arc<Self>> {
        access.check()?;
        let (api, user) = (Api::get()?, access.user.as_deref().unwrap_or("admin"));
        let cluster = Self::new(api, user).doing("make", "a Ceph client")?;
        cluster.set(&SILENCE)?;
        cluster.read_conf(access.conf.as_deref()).map_err(|cause| {
            let path = access.conf.clone().or_else(|| std::env::var("CEPH_CONF").ok());
            RbdError::NoConfiguration { path: path.unwrap_or_else(|| "/etc/ceph/ceph.conf".to_owned()), cause }
        })?;
        let seconds = match patience {
            Patience::Brief => "15",
            Patience::Endless => "0",
        };
        cluster.set(&[("rados_osd_op_timeout", seconds), ("rados_mon_op_timeout", seconds)])?;
        cluster.set(&REQUIRED)?;
        cluster.set(&OTHERS)?;
        if let Some(keyring) = &access.keyring {
            cluster.set(&[("keyring", keyring), ("key", ""), ("keyfile", "")])?;
        }
        // SAFETY: the handle is live.
        match answer(unsafe { (api.rados_connect)(cluster.handle) }) {
            Ok(_) => Ok(Arc::new(cluster)),
            Err(Errno::TIMEDOUT) => Err(RbdError::Unreachable { action: "connect".to_owned() }.into()),
            Err(cause) => Err(RbdError::NoLogin { user: user.to_owned(), cause }.into()),
        }
    }

    fn new(api: &'static Api, user: &str) -> Answer<Self> {
        let (user, mut handle) = (c_string(user)?, ptr::null_mut());
        // SAFETY: both pointers are valid for the call.
        answer(unsafe { (api.rados_create)(&mut handle, user.as_ptr()) })?;
        Ok(Self { api, handle })
    }

    fn read_conf(&self, path: Option<&str>) -> Answer<usize> {
        let path = path.map(c_string).transpose()?;
        let path = path.as_ref().map_or(ptr::null(), |path| path.as_ptr());
        // SAFETY: the handle is live, and the path is a string or null, which stands for Ceph's own search.
        answer(unsafe { (self.api.rados_conf_read_file)(self.handle, path) })
    }

    /// These outrank the configuration file and the monitors.
    fn set(&self, settings: &[(&str, &str)]) -> Result<()> {
        let set = |name, value| {
            let (name, value) = (c_string(name)?, c_string(value)?);
            // SAFETY: the handle is live, and the strings outlive the call.
            answer(unsafe { (self.api.rados_conf_set)(self.handle, name.as_ptr(), value.as_ptr()) })
        };
        for (name, value) in settings {
            match set(name, value) {
                // A release that lacks a setting lacks what it controls.
                Ok(_) | Err(Errno::NOENT) => {}
                Err(cause) => return Err(RbdError::Failed { action: format!("set Ceph's {name}"), cause }.into()),
            }
        }
        Ok(())
    }

    pub fn fsid(&self) -> Answer<String> {
        // SAFETY: the handle is live, and the buffer has that length.
        fill_string(|buffer, len| unsafe { (self.api.rados_cluster_fsid)(self.handle, buffer, len) })
    }

    /// The name under which this connection holds locks. The cluster never gives it to another.
    pub fn client(&self) -> String {
        // SAFETY: the handle is live.
        format!("client.{}", unsafe { (self.api.rados_get_instance_id)(self.handle) })
    }

    /// Makes the cluster refuse the client at `address`. No OSD serves a later request of ours before it knows.
    pub fn blocklist(&self, address: &str, duration: Duration) -> Answer<()> {
        let mut address = c_string(address)?.into_bytes_with_nul();
        let seconds = u32::try_from(duration.as_secs()).unwrap_or(u32::MAX);
        // SAFETY: the handle is live, and the string outlives the call.
        answer(unsafe { (self.api.rados_blocklist_add)(self.handle, address.as_mut_ptr().cast(), seconds) })?;
        // SAFETY: the handle is live.
        answer(unsafe { (self.api.rados_wait_for_latest_osdmap)(self.handle) }).map(drop)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and every pool of it has been dropped, since each holds the cluster.
        unsafe { (self.api.rados_shutdown)(self.handle) };
    }
}
