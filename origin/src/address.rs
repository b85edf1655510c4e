//! How an origin is named.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::{Name, NbdAddress, OriginError, RbdAddress};

/// The kernel's limit on a path, and the NBD protocol's on an export's name.
pub const MAX_LEN: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// A file or a block device.
    Path(PathBuf),
    Nbd(NbdAddress),
    Rbd(RbdAddress),
    /// A volume of the [`Store`](crate::Store) at `root`.
    Directory {
        root: PathBuf,
        volume: Name,
    },
    /// A block device that is [lent](crate::loan) by whoever listens on `socket`.
    Lent {
        socket: PathBuf,
        key: Name,
    },
}

impl FromStr for Address {
    type Err = OriginError;

    fn from_str(text: &str) -> Result<Self, OriginError> {
        if let Some(rest) = text.strip_prefix("rbd:") {
            return RbdAddress::parse(rest).map(Self::Rbd);
        }
        let bad = |fix| OriginError::BadAddress { address: text.chars().take(256).collect(), fix };
        if text.len() > MAX_LEN || text.contains('\0') {
            return Err(bad("use at most 4096 bytes, and no NUL"));
        }
        if text.starts_with('/') {
            return Ok(Self::Path(text.into()));
        }
        match text.split_once(':') {
            Some(("nbd", rest)) => NbdAddress::parse_tcp(rest).map(Self::Nbd).map_err(bad),
            Some(("nbd+unix", rest)) => NbdAddress::parse_unix(rest).map(Self::Nbd).map_err(bad),
            Some(("nbds" | "nbds+unix", _)) => Err(bad("NBD over TLS is not supported: use nbd:// or nbd+unix://")),
            Some(("lent", rest)) => match rest.rsplit_once('/') {
                Some((socket, key)) if socket.starts_with('/') => {
                    Ok(Self::Lent { socket: socket.into(), key: key.parse()? })
                }
                _ => Err(bad("write lent:SOCKET/KEY, where SOCKET is an absolute path")),
            },
            Some(("directory", rest)) => match rest.rsplit_once('/') {
                Some((root, volume)) if root.starts_with('/') => {
                    Ok(Self::Directory { root: root.into(), volume: volume.parse()? })
                }
                _ => Err(bad("write directory:ROOT/VOLUME, where ROOT is an absolute path")),
            },
            _ => Err(bad("use an absolute path, nbd://HOST[:PORT][/EXPORT], nbd+unix:///[EXPORT]?socket=PATH, \
                 rbd:POOL/IMAGE or directory:ROOT/VOLUME")),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => path.display().fmt(f),
            Self::Nbd(address) => address.fmt(f),
            Self::Rbd(address) => address.fmt(f),
            Self::Directory { root, volume } => write!(f, "directory:{}/{volume}", root.display()),
            Self::Lent { socket, key } => write!(f, "lent:{}/{key}", socket.display()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::ErrorKind;

    #[test]
    fn addresses_are_shown_in_one_form() {
        for (text, shown) in [
            ("/dev/vdb", "/dev/vdb"),
            ("/a b/c:d", "/a b/c:d"),
            ("nbd://Host", "nbd://host:10809"),
            ("nbd://host:10809/", "nbd://host:10809"),
            ("nbd://[0::1]:7/a%20b/%63", "nbd://[::1]:7/a%20b/c"),
            ("nbd+unix://?socket=/run/a%26b", "nbd+unix:///?socket=/run/a%26b"),
            ("nbd+unix:///disk?socket=/run/s", "nbd+unix:///disk?socket=/run/s"),
            ("rbd:pool/image", "rbd:pool/image"),
            ("rbd:p/ns/i?keyring=/a%26b&user=u", "rbd:p/ns/i?user=u&keyring=/a%26b"),
            ("rbd:p/i?parent-user=r&conf=/%63", "rbd:p/i?conf=/c&parent-user=r"),
            ("directory:/srv/my volumes/pvc-1", "directory:/srv/my volumes/pvc-1"),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!(address.to_string(), shown);
            assert_eq!(shown.parse::<Address>().unwrap(), address);
        }
    }

    #[test]
    fn bad_addresses_are_refused_with_the_fix() {
        for (text, fix) in [
            ("", "absolute path"),
            ("disk.img", "absolute path"),
            ("iscsi://host/lun", "nbd://HOST"),
            ("nbds://host", "TLS"),
            ("nbd:host", "nbd://HOST"),
            ("nbd://", "host"),
            ("nbd://user@host", "host"),
            ("nbd://host:0", "port"),
            ("nbd://host:65536", "port"),
            ("nbd://host/a?tls=on", "query"),
            ("nbd://host/%ff", "UTF-8"),
            ("nbd+unix:///disk", "socket=PATH"),
            ("nbd+unix:///?socket=relative", "absolute"),
            ("directory:relative/v", "absolute"),
            ("directory:/root/..", "letters"),
            ("directory:/root/", "letters"),
            ("/a\0b", "NUL"),
            ("rbd:image", "rbd:POOL/IMAGE"),
            ("rbd:pool//image", "letters"),
            ("rbd:pool/a\0b", "letters"),
            ("rbd:pool/image@snapshot", "clone"),
            ("rbd:pool/image?user=client.a", "without"),
            ("rbd:pool/image?user=a&user=b", "once"),
            ("rbd:pool/image?conf=ceph.conf", "absolute"),
            ("rbd:pool/image?keyring=/a,/b", "absolute"),
            ("rbd:pool/image?parent-keyring=/a", "needs parent-user"),
        ] {
            let error = text.parse::<Address>().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Invalid);
            assert!(error.to_string().contains(fix), "{text}: {error}");
        }
    }

    #[test]
    fn a_key_in_an_rbd_address_is_refused_and_not_repeated() {
        let long = "x".repeat(MAX_LEN);
        for place in [":key=", "?key=", "?keyring=", "?user=", "?", "/", &format!("?{long}&key=")] {
            let error = format!("rbd:pool/image{place}AQSecret+/==").parse::<Address>().unwrap_err();
            assert!(!format!("{error} {error:?}").contains("Secret"), "{error}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]
        #[test]
        fn whatever_parses_survives_being_shown(
            text in r"(nbd://|nbd\+unix:///|nbd\+unix:///\?socket=/|directory:/|rbd:a/|rbd:a/b\?conf=/)[aZ1:/?&#%\[\]é. ]{0,10}"
        ) {
            if let Ok(address) = text.parse::<Address>() {
                prop_assert_eq!(address.to_string().parse::<Address>().unwrap(), address);
            }
        }
    }
}
