//! How an RBD image is named. An address is stored and shown, so it names files that hold keys, and never a key.

use std::fmt;
use std::str::FromStr;

use percent_encoding::utf8_percent_encode;

use crate::OriginError;
use crate::uri::{ESCAPED, Fix, decode};

const MAX_NAME: usize = 128;
const FORM: Fix = "write rbd:POOL/IMAGE or rbd:POOL/NAMESPACE/IMAGE";

/// How to reach a Ceph cluster, and as whom. What is left out comes from Ceph's own defaults.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CephAccess {
    /// The path of a `ceph.conf`, in place of `$CEPH_CONF`.
    pub conf: Option<String>,
    /// Without `client.`, in place of `admin`.
    pub user: Option<String>,
    /// The path of the user's keyring.
    pub keyring: Option<String>,
}

/// An image within a cluster: `POOL/IMAGE` or `POOL/NAMESPACE/IMAGE`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ImageName {
    pub(super) pool: String,
    /// Empty for the default one.
    pub(super) namespace: String,
    pub(super) image: String,
}

/// An image, and who opens it. It is shown in a normal form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RbdAddress {
    pub image: ImageName,
    pub access: CephAccess,
    /// Who reads the image's parents, if not the same user.
    pub parent_user: Option<String>,
    pub parent_keyring: Option<String>,
}

/// Repeats none of the text, since other programs take a key as part of such an address.
fn refuse(fix: Fix) -> OriginError {
    OriginError::BadAddress { address: "rbd:...".to_owned(), fix }
}

fn is_plain(name: &str) -> bool {
    (1..=MAX_NAME).contains(&name.len()) && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b))
}

impl FromStr for ImageName {
    type Err = OriginError;

    fn from_str(text: &str) -> Result<Self, OriginError> {
        let parts: Vec<_> = text.split('/').collect();
        let (pool, namespace, image) = match parts[..] {
            _ if text.contains('@') => return Err(refuse("name an image, not a snapshot: clone the snapshot first")),
            _ if text.contains([':', '=']) => {
                return Err(refuse("put options after '?', as in ?user=NAME&keyring=PATH"));
            }
            [pool, image] => (pool, "", image),
            [pool, namespace, image] => (pool, namespace, image),
            _ => return Err(refuse(FORM)),
        };
        if !parts.iter().all(|part| is_plain(part)) {
            return Err(refuse("a pool, a namespace or an image has 1 to 128 letters, digits, '-', '_' or '.'"));
        }
        Ok(Self { pool: pool.to_owned(), namespace: namespace.to_owned(), image: image.to_owned() })
    }
}

impl fmt::Display for ImageName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slash = if self.namespace.is_empty() { "" } else { "/" };
        write!(f, "{}/{}{slash}{}", self.pool, self.namespace, self.image)
    }
}

impl CephAccess {
    pub fn check(&self) -> Result<(), OriginError> {
        if self.user.as_ref().is_some_and(|user| !is_plain(user) || user.starts_with("client.")) {
            return Err(refuse("give a user without \"client.\", in 1 to 128 letters, digits, '-', '_' or '.'"));
        }
        // Ceph splits a path into several, and expands variables in it.
        let is_one_path =
            |path: &String| path.starts_with('/') && !path.contains([',', ';', ' ', '\t', '=', '$', '\0']);
        if !self.conf.iter().chain(&self.keyring).all(is_one_path) {
            return Err(refuse("give a conf or a keyring as an absolute path, with no space, ',', ';', '=' or '$'"));
        }
        Ok(())
    }
}

impl RbdAddress {
    /// Parses what follows `rbd:`.
    pub(crate) fn parse(text: &str) -> Result<Self, OriginError> {
        if text.len() > crate::address::MAX_LEN {
            return Err(refuse("use at most 4096 bytes"));
        }
        let (image, query) = text.split_once('?').map_or((text, None), |(image, query)| (image, Some(query)));
        let mut address =
            Self { image: image.parse()?, access: CephAccess::default(), parent_user: None, parent_keyring: None };
        for option in query.into_iter().flat_map(|query| query.split('&')) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            let place = match name {
                "conf" => &mut address.access.conf,
                "user" => &mut address.access.user,
                "keyring" => &mut address.access.keyring,
                "parent-user" => &mut address.parent_user,
                "parent-keyring" => &mut address.parent_keyring,
                _ => {
                    return Err(refuse(
                        "the options are conf, user, keyring, parent-user and parent-keyring; a key goes in a keyring",
                    ));
                }
            };
            if place.replace(decode(value).map_err(refuse)?).is_some() {
                return Err(refuse("give each option once"));
            }
        }
        if address.parent_keyring.is_some() && address.parent_user.is_none() {
            return Err(refuse("parent-keyring needs parent-user"));
        }
        address.access.check()?;
        address.parent_access().iter().try_for_each(CephAccess::check)?;
        Ok(address)
    }

    pub(super) fn parent_access(&self) -> Option<CephAccess> {
        let (conf, keyring) = (self.access.conf.clone(), self.parent_keyring.clone());
        Some(CephAccess { conf, user: Some(self.parent_user.clone()?), keyring })
    }
}

impl fmt::Display for RbdAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rbd:{}", self.image)?;
        let options = [
            ("conf", &self.access.conf),
            ("user", &self.access.user),
            ("keyring", &self.access.keyring),
            ("parent-user", &self.parent_user),
            ("parent-keyring", &self.parent_keyring),
        ];
        let given = options.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        for (index, (name, value)) in given.enumerate() {
            write!(f, "{}{name}={}", if index == 0 { '?' } else { '&' }, utf8_percent_encode(value, ESCAPED))?;
        }
        Ok(())
    }
}
