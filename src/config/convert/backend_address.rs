//! The ways to say where a backend is.

use std::net::SocketAddr;

use crate::config::Address;
use crate::config::error::{Problem, Result, ensure};
use crate::config::scope::Scope;
use crate::config::value::{authority, safe_name};

/// What fits in `sockaddr_un` on Linux.
const MAX_SOCKET_PATH: usize = 107;

pub struct Target {
    pub address: Address,
    /// What the scheme says, if there is one.
    pub tls: Option<bool>,
    pub default_name: String,
}

impl Target {
    pub fn parse(text: &str, scope: &Scope) -> Result<Self> {
        let text = text.trim();
        if let Some(path) = text.strip_prefix("unix:") {
            ensure(
                !path.is_empty(),
                "expected the path of a socket after `unix:`",
            )?;
            let path = scope.path(path)?;
            ensure(
                path.as_os_str().len() <= MAX_SOCKET_PATH,
                "the path of a socket is at most 107 bytes",
            )?;
            // Named as written, so that the name does not depend on where the config file is.
            return Ok(Self {
                address: Address::Unix(path),
                tls: None,
                default_name: safe_name(text),
            });
        }
        let (tls, rest) = match text.split_once("://") {
            Some((scheme, rest)) => (
                Some(is_https(scheme)?),
                rest.strip_suffix('/').unwrap_or(rest),
            ),
            None => (None, text),
        };
        let address = network_address(rest, tls.map(|tls| if tls { 443 } else { 80 }))?;
        Ok(Self {
            // Pins and metrics know the backend by this name, with or without a trailing dot.
            default_name: safe_name(&address.to_string().replace(".:", ":")),
            address,
            tls,
        })
    }
}

pub fn is_https(scheme: &str) -> Result<bool> {
    match scheme.to_ascii_lowercase().as_str() {
        "http" => Ok(false),
        "https" => Ok(true),
        _ => Err(Problem::new("expected `http://` or `https://`")),
    }
}

pub fn network_address(text: &str, default_port: Option<u16>) -> Result<Address> {
    ensure(
        !text.contains(['/', '?', '#', '@']),
        "a backend's address has no path, query or user",
    )?;
    if let Some(address) = text
        .parse()
        .ok()
        .filter(|address: &SocketAddr| address.port() != 0)
    {
        return Ok(Address::Ip(address));
    }
    let (mut host, port) = authority(text)?;
    let port = port
        .or(default_port)
        .ok_or_else(|| Problem::new("the address needs a port"))?;
    if let Ok(address) = format!("{host}:{port}").parse() {
        return Ok(Address::Ip(address));
    }
    let is_numeric = host.bytes().all(|b| b.is_ascii_digit() || b == b'.');
    ensure(!is_numeric, "not a valid IP address")?;
    // A trailing dot keeps the resolver from trying the search list.
    if text.ends_with('.') || text.contains(".:") {
        host.push('.');
    }
    Ok(Address::Name { host, port })
}
