//! Who is asking.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use crate::config::ProxyProtocol;
use crate::routing::{Facts, Snapshot};
use crate::tls::{AppliedPolicy, Negotiated};
use crate::upstream::client::{Announcement, PrivateConnections};
use crate::wire::{Addresses, Known, Request, proxy_header};

#[derive(Debug)]
pub struct Client {
    pub ip: IpAddr,
    /// The address as it goes into headers and logs, formatted once for all its requests.
    pub address: String,
    pub port: Option<u16>,
    /// Where the listener that it came by is bound.
    pub listener: Option<SocketAddr>,
    pub secure: bool,
    /// Its verified certificate, as the value of a `Client-Cert` field (RFC 9440).
    pub certificate: Option<String>,
    /// Set if the hosts of its listener differ in what they ask of a client.
    pub policy: Option<AppliedPolicy>,
    /// A proxy that has not said whom it speaks for, so that it may be anyone.
    pub is_unnamed: bool,
    /// Set once it has sent credentials that sign in a whole connection.
    pub private: OnceLock<Arc<PrivateConnections>>,
    /// Set only if a pool has `proxy_protocol`.
    pub announcing: Option<Box<Announcing>>,
}

/// What a client's connection needs for backends that are told of it with the PROXY protocol.
#[derive(Debug)]
pub struct Announcing {
    /// The address that the client has connected to.
    destination: SocketAddr,
    connections: Arc<PrivateConnections>,
}

impl Client {
    pub fn new(ip: IpAddr) -> Self {
        let ip = ip.to_canonical();
        Self {
            ip,
            address: ip.to_string(),
            port: None,
            listener: None,
            secure: false,
            certificate: None,
            policy: None,
            is_unnamed: false,
            private: OnceLock::new(),
            announcing: None,
        }
    }

    pub fn at(address: SocketAddr, listener: Option<SocketAddr>) -> Self {
        Self {
            port: Some(address.port()).filter(|port| *port != 0),
            listener,
            ..Self::new(address.ip())
        }
    }

    /// Notes the address that it has connected to, if any backend is to be told.
    pub fn note_destination(
        &mut self,
        snapshot: &Snapshot,
        find: impl FnOnce() -> Option<SocketAddr>,
    ) {
        let destination = snapshot.sends_proxy_protocol.then(find).flatten();
        self.announcing = destination.map(|destination| {
            Box::new(Announcing {
                destination,
                connections: Arc::default(),
            })
        });
    }

    /// The PROXY header for `client`, who has come over this peer's connection.
    pub fn proxy_header_for(
        &self,
        client: &Self,
        version: ProxyProtocol,
        server_name: Option<&str>,
    ) -> Bytes {
        // A connection may be older than the reload that brought `proxy_protocol`.
        let destination = self
            .announcing
            .as_ref()
            .map(|it| it.destination)
            .or(self.listener);
        let source = SocketAddr::new(client.ip, client.port.unwrap_or(0));
        proxy_header(
            version,
            destination.map(|destination| Addresses {
                source,
                destination,
            }),
            server_name,
        )
    }

    pub fn announce(&self, client: &Self, version: ProxyProtocol) -> Announcement {
        Announcement {
            header: self.proxy_header_for(client, version, None),
            connections: (self.announcing.as_ref())
                .map_or_else(Arc::default, |it| Arc::clone(&it.connections)),
        }
    }

    /// `None` if the address is only that of a proxy, behind which the client could be anyone.
    pub fn known_ip(&self) -> Option<IpAddr> {
        (!self.is_unnamed).then_some(self.ip)
    }

    /// What routes can ask about a request of this client.
    pub fn facts<'a>(&self, request: &'a Request, snapshot: &'a Snapshot) -> Facts<'a> {
        let listener = self.listener.and_then(|it| snapshot.listener(it));
        Facts::new(
            request,
            self.known_ip(),
            self.secure,
            listener.map(|it| it.1),
        )
    }

    pub fn over(self, tls: Negotiated) -> Self {
        Self {
            secure: true,
            certificate: (tls.certificate)
                .map(|der| format!(":{}:", openssl::base64::encode_block(&der))),
            policy: tls.policy,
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
        let (mut address, mut is_unnamed) =
            (SocketAddr::new(self.ip, self.port.unwrap_or(0)), false);
        for hop in hops.into_iter().rev().map(parse_hop) {
            (address, is_unnamed) = (hop.unwrap_or(address), hop.is_none());
            if is_unnamed || !snapshot.trusts(address.ip().to_canonical()) {
                break;
            }
        }
        let scheme = request.fields.list(Known::XForwardedProto).next();
        Self {
            secure: scheme.map_or(self.secure, |scheme| scheme.eq_ignore_ascii_case(b"https")),
            is_unnamed,
            ..Self::at(address, self.listener)
        }
    }
}

/// The port is 0 if it is not given.
fn parse_hop(hop: &[u8]) -> Option<SocketAddr> {
    let hop = str::from_utf8(hop).ok()?;
    let without_port = hop.parse().map(|ip| SocketAddr::new(ip, 0));
    without_port.or_else(|_| hop.parse()).ok()
}
