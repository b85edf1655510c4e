//! NBD URIs.

use std::fmt;
use std::net::Ipv6Addr;

use percent_encoding::utf8_percent_encode;

use crate::uri::{ESCAPED, Fix, decode};

const DEFAULT_PORT: u16 = 10809;

/// An export of an NBD server. It is shown in a normal form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NbdAddress {
    pub(super) server: Server,
    pub(super) export: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Server {
    Tcp { host: String, port: u16 },
    Unix(String),
}

impl NbdAddress {
    /// Parses what follows `nbd:`.
    pub(crate) fn parse_tcp(text: &str) -> Result<Self, Fix> {
        let text = text.strip_prefix("//").ok_or("write nbd://HOST[:PORT][/EXPORT]")?;
        if text.contains(['?', '#']) {
            return Err("nbd:// takes no query or fragment: write '?' as %3F and '#' as %23");
        }
        let (authority, export) = text.split_once('/').unwrap_or((text, ""));
        let (host, port) = match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0)),
            None => (authority, Some(DEFAULT_PORT)),
        };
        let host = parse_host(host).ok_or("give the host as a name, an IPv4 address or an IPv6 address in brackets")?;
        let port = port.ok_or("give a port from 1 to 65535")?;
        Ok(Self { server: Server::Tcp { host, port }, export: decode(export)? })
    }

    /// Parses what follows `nbd+unix:`.
    pub(crate) fn parse_unix(text: &str) -> Result<Self, Fix> {
        const FORM: Fix = "write nbd+unix:///[EXPORT]?socket=PATH, with no other parameter";
        let (path, query) = text.strip_prefix("//").and_then(|text| text.split_once('?')).ok_or(FORM)?;
        let export = if path.is_empty() { path } else { path.strip_prefix('/').ok_or(FORM)? };
        let socket = decode(query.strip_prefix("socket=").filter(|value| !value.contains(['&', '#'])).ok_or(FORM)?)?;
        if !socket.starts_with('/') {
            return Err("give the socket as an absolute path");
        }
        Ok(Self { server: Server::Unix(socket), export: decode(export)? })
    }
}

fn parse_host(host: &str) -> Option<String> {
    if let Some(inner) = host.strip_prefix('[') {
        return Some(inner.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?.to_string());
    }
    let plain = host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
    (plain && !host.is_empty()).then(|| host.to_ascii_lowercase())
}

impl fmt::Display for NbdAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let export = utf8_percent_encode(&self.export, ESCAPED);
        let slash = if self.export.is_empty() { "" } else { "/" };
        match &self.server {
            Server::Tcp { host, port } if host.contains(':') => write!(f, "nbd://[{host}]:{port}{slash}{export}"),
            Server::Tcp { host, port } => write!(f, "nbd://{host}:{port}{slash}{export}"),
            Server::Unix(socket) => write!(f, "nbd+unix:///{export}?socket={}", utf8_percent_encode(socket, ESCAPED)),
        }
    }
}
