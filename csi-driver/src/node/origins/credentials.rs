//! Ceph credentials: from a Secret to the files that librados reads. No error quotes a value, and no type is `Debug`.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};
use larder_origin::{CephAccess, ImageName, RbdAddress, RbdStore};
use rustix::fs::{MemfdFlags, memfd_create};

use crate::error::{Error, Result};
use crate::host::{Doing, HostError, files};
use crate::id::Id;
use crate::records::ask;

const MAX_VALUE: usize = 4096;

pub struct Credentials {
    monitors: String,
    user: User,
    parent_user: Option<User>,
}

struct User {
    id: String,
    key: String,
}

/// A folder of credentials for each volume that an engine may have. They are on disk since an engine that starts after
/// a reboot must reach Ceph with its dirty data, whether or not the API server answers.
pub struct Keyrings(pub PathBuf);

impl Keyrings {
    pub fn of(&self, id: &Id) -> PathBuf {
        self.0.join(id.as_str())
    }

    pub fn remove(&self, id: &Id) -> Result<(), HostError> {
        files::unless(ErrorKind::NotFound, fs::remove_dir_all(self.of(id))).doing("remove", &self.of(id))
    }
}

impl Credentials {
    pub async fn read(client: &Client, secret: &str) -> Result<Self> {
        let name = format!("{}/{secret}", client.default_namespace());
        let parsed = match ask(Api::<Secret>::default_namespaced(client.clone()).get_opt(secret)).await {
            Ok(Some(found)) => Self::parse(&found.data.unwrap_or_default()),
            Ok(None) => Err("create it, with monitors, userID and userKey".into()),
            Err(Error::Api(kube::Error::Api(status))) if status.code == 403 => {
                Err("add its name to the chart's value cephSecrets".into())
            }
            Err(error) => return Err(error),
        };
        parsed.map_err(|fix| Error::CephSecret { name, fix })
    }

    /// No value can end its line in a file of Ceph's, or start a comment or a variable there.
    fn parse(data: &BTreeMap<String, ByteString>) -> Result<Self, String> {
        let read = |key: &str, marks: &str, expected: &str| {
            let text = data.get(key).and_then(|value| str::from_utf8(&value.0).ok()).unwrap_or_default().trim();
            let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || marks.contains(c));
            let is_fit = is_plain && (1..=MAX_VALUE).contains(&text.len());
            if is_fit { Ok(text.to_owned()) } else { Err(format!("set its {key} to {expected}")) }
        };
        let user = |id_field: &str, key_field: &str| -> Result<User, String> {
            let id = read(id_field, "-_.", "a Ceph user's name")?;
            let id = id.strip_prefix("client.").unwrap_or(&id).to_owned();
            let access = CephAccess { user: Some(id.clone()), ..CephAccess::default() };
            access.check().map_err(|_| format!("set its {id_field} to a Ceph user's name"))?;
            Ok(User { id, key: read(key_field, "+/=", "what `ceph auth get-key` prints")? })
        };
        let has_parent_user = data.contains_key("parentUserID") || data.contains_key("parentUserKey");
        Ok(Self {
            monitors: read("monitors", "-_.:,[]/ ", "the monitors' addresses, with commas between")?,
            user: user("userID", "userKey")?,
            parent_user: has_parent_user.then(|| user("parentUserID", "parentUserKey")).transpose()?,
        })
    }

    fn conf(&self) -> String {
        format!("[global]\nmon host = {}\n", self.monitors)
    }

    /// Blocks. The files are in memory, and last only until the client has logged in.
    pub fn connect(&self) -> Result<RbdStore> {
        let in_memory = |text: String| -> io::Result<File> {
            let mut file = File::from(memfd_create("ceph", MemfdFlags::CLOEXEC)?);
            file.write_all(text.as_bytes()).map(|()| file)
        };
        let [conf, keyring] =
            [self.conf(), self.user.keyring()].map(|it| in_memory(it).doing("write", Path::new("memfd")));
        let (conf, keyring) = (conf?, keyring?);
        let path = |file: &File| Some(format!("/proc/self/fd/{}", file.as_raw_fd()));
        Ok(RbdStore::connect(&CephAccess {
            conf: path(&conf),
            user: Some(self.user.id.clone()),
            keyring: path(&keyring),
        })?)
    }

    /// Blocks. Each user has a file of its own, so an engine that was given another user keeps that one's key.
    pub fn leave_in(&self, folder: &Path, image: ImageName) -> Result<RbdAddress, HostError> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder).doing("create", folder)?;
        let put = |name: &str, text: String| replace(&folder.join(name), &text).doing("write in", folder);
        let keyring = |user: &User| put(&format!("client.{}.keyring", user.id), user.keyring());
        let (conf, user) = (Some(put("ceph.conf", self.conf())?), Some(self.user.id.clone()));
        let address = RbdAddress {
            image,
            access: CephAccess { conf, user, keyring: Some(keyring(&self.user)?) },
            parent_user: self.parent_user.as_ref().map(|user| user.id.clone()),
            parent_keyring: self.parent_user.as_ref().map(keyring).transpose()?,
        };
        let sync = |folder: &Path| files::sync(folder).doing("flush", folder);
        folder.ancestors().take(3).try_for_each(sync).map(|()| address)
    }
}

impl User {
    fn keyring(&self) -> String {
        format!("[client.{}]\nkey = {}\n", self.id, self.key)
    }
}

/// Gives the path as text.
fn replace(path: &Path, text: &str) -> io::Result<String> {
    if !fs::read(path).is_ok_and(|found| found == text.as_bytes()) {
        files::replace(path, text.as_bytes())?;
    }
    Ok(path.to_string_lossy().into())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    const KEY: &str = "AQBx+secret/0==";

    fn parse(changes: &[(&str, &str)]) -> Result<Credentials, String> {
        let usual = [("monitors", "[v2:10.0.0.1:3300], mon-b"), ("userID", "client.larder\n"), ("userKey", KEY)];
        Credentials::parse(
            &usual.iter().chain(changes).map(|&(key, value)| (key.into(), ByteString(value.into()))).collect(),
        )
    }

    #[test]
    fn a_value_that_could_add_a_setting_is_refused_by_name_and_not_quoted() {
        for field in ["monitors", "userID", "userKey", "parentUserID"] {
            for value in ["", "secret\nlog file = /x", "secret#", "$secret", &"secret".repeat(1000)] {
                let fix = parse(&[(field, value)]).err().unwrap();
                assert!(fix.starts_with(&format!("set its {field} ")) && !fix.contains("secret"), "{fix}");
            }
        }
        assert!(parse(&[("parentUserID", "reader")]).err().unwrap().contains("parentUserKey"));
    }

    #[test]
    fn keys_go_to_files_that_only_root_can_read_and_not_into_the_address() {
        let (dir, id) = (tempfile::tempdir().unwrap(), Id::parse("v").unwrap());
        let keyrings = Keyrings(dir.path().join("ceph"));
        let leave = |changes| parse(changes).ok().unwrap().leave_in(&keyrings.of(&id), "p/v".parse().unwrap()).unwrap();
        let address = leave(&[("parentUserID", "reader"), ("parentUserKey", "other")]);
        assert!(address.to_string().contains("&user=larder&") && !address.to_string().contains("secret"));

        leave(&[("userID", "successor"), ("userKey", "new")]);
        for (path, key) in [(address.access.keyring.unwrap(), KEY), (address.parent_keyring.unwrap(), "other")] {
            assert!(fs::read_to_string(&path).unwrap().ends_with(&format!("key = {key}\n")));
            assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
        }
        keyrings.remove(&id).and_then(|()| keyrings.remove(&id)).unwrap();
        assert!(!keyrings.of(&id).exists());
    }
}
