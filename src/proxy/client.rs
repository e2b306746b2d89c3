//! Who is asking.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};

use crate::routing::Snapshot;
use crate::upstream::client::PrivateConnections;
use crate::wire::{Known, Request, Socket};

#[derive(Debug)]
pub struct Client {
    pub ip: IpAddr,
    /// The address as it goes into headers and logs, formatted once for all its requests.
    pub address: String,
    pub secure: bool,
    /// Its verified certificate, as the value of a `Client-Cert` field (RFC 9440).
    pub certificate: Option<String>,
    /// A proxy that has not said whom it speaks for, so that it may be anyone.
    pub is_unnamed: bool,
    /// Set once it has sent credentials that sign in a whole connection.
    pub private: OnceLock<Arc<PrivateConnections>>,
}

impl Client {
    pub fn new(ip: IpAddr) -> Self {
        let ip = ip.to_canonical();
        Self {
            ip,
            address: ip.to_string(),
            secure: false,
            certificate: None,
            is_unnamed: false,
            private: OnceLock::new(),
        }
    }

    pub fn over(self, socket: &Socket) -> Self {
        let ssl = socket.ssl();
        let der = ssl.and_then(|ssl| ssl.peer_certificate()?.to_der().ok());
        Self {
            secure: ssl.is_some(),
            certificate: der.map(|der| format!(":{}:", openssl::base64::encode_block(&der))),
            ..self
        }
    }

    pub fn scheme(&self) -> &'static [u8] {
        if self.secure { b"https" } else { b"http" }
    }

    /// Whether its forwarded fields are believed.
    pub fn is_trusted(&self, snapshot: &Snapshot) -> bool {
        !self.is_unnamed && snapshot.trusts(self.ip)
    }

    /// Whom this trusted proxy speaks for: the nearest address that no trusted proxy has.
    /// Anything further left was written by that client, and may be made up.
    pub fn forwarded_for(&self, request: &Request, snapshot: &Snapshot) -> Self {
        let hops: Vec<_> = request.fields.list(Known::XForwardedFor).collect();
        let mut ip = self.ip;
        for hop in hops.into_iter().rev().map_while(parse_hop) {
            ip = hop.to_canonical();
            if !snapshot.trusts(ip) {
                break;
            }
        }
        let scheme = request.fields.list(Known::XForwardedProto).next();
        Self {
            secure: scheme.map_or(self.secure, |scheme| scheme.eq_ignore_ascii_case(b"https")),
            ..Self::new(ip)
        }
    }
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?;
    let with_port = || hop.parse().ok().as_ref().map(SocketAddr::ip);
    hop.parse().ok().or_else(with_port)
}
