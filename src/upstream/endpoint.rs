//! Where a backend is and how to speak to it. Both lanes and the probes dial through this.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use http::uri::Scheme;
use nix::errno::Errno;
use pingora::protocols::l4;
use socket2::SockRef;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};

use crate::config::{self, Address, ProbeTls, Protocol, ProxyProtocol};
use crate::descriptors::unreserved;
use crate::{tls, wire};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub socket: Socket,
    /// What to send as `Host` when there is no client's word for it.
    pub authority: String,
    pub protocol: Protocol,
    /// With the name that the certificate must have.
    tls: Option<(Arc<tls::Client>, String)>,
    tls_of_probes: Option<(Arc<tls::Client>, String)>,
    proxy_protocol: Option<ProxyProtocol>,
    /// A new pod at an old address inherits neither its verdict nor its connections.
    instance: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Socket {
    Ip(SocketAddr),
    Unix(PathBuf),
}

/// What a connection is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Http,
    /// Only to see whether it can be made.
    Probe,
    /// A TCP client's bytes. The handshake's last ACK waits to go with the first of them, so the
    /// caller must turn quick ACKs back on, or a server that speaks first would wait too.
    Relay,
}

#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error("{0}")]
    Failed(io::Error),
    #[error("TLS failed: {0}")]
    Tls(io::Error),
    #[error("connecting timed out")]
    TimedOut,
    /// This process is out of descriptors, ports or memory, which says nothing about the backend.
    #[error("{0}")]
    Exhausted(io::Error),
}

impl From<io::Error> for DialError {
    fn from(error: io::Error) -> Self {
        use Errno::{EADDRINUSE, EAGAIN, EMFILE, ENFILE, ENOBUFS, ENOMEM};
        match error.raw_os_error().map(Errno::from_raw) {
            Some(EMFILE | ENFILE | ENOBUFS | ENOMEM | EADDRINUSE | EAGAIN) => {
                Self::Exhausted(error)
            }
            _ => Self::Failed(error),
        }
    }
}

impl Endpoint {
    /// One for each address of `backend`; `resolve` gives those of a host name.
    pub(super) fn all(
        backend: &config::Backend,
        pool: &config::Pool,
        tls: Option<&Arc<tls::Client>>,
        resolve: impl FnOnce(&str, u16) -> Vec<SocketAddr>,
    ) -> impl Iterator<Item = Self> {
        let written = backend.address.to_string();
        let (sockets, host, authority) = match &backend.address {
            Address::Ip(address) => (
                vec![Socket::Ip(*address)],
                address.ip().to_string(),
                written,
            ),
            Address::Unix(path) => (
                vec![Socket::Unix(path.clone())],
                "localhost".into(),
                "localhost".into(),
            ),
            Address::Name { host, port } => {
                let sockets = resolve(host, *port).into_iter().map(Socket::Ip);
                // A trailing dot is for the resolver. Certificates and virtual hosts have none.
                let host = host.trim_end_matches('.');
                (sockets.collect(), host.into(), format!("{host}:{port}"))
            }
        };
        let name = pool.tls.server_name.clone().unwrap_or(host);
        let tls_if = |is_used: bool| Some((Arc::clone(tls.filter(|_| is_used)?), name.clone()));
        let tls_of_probes = tls_if(match pool.health.tls {
            ProbeTls::Never => false,
            ProbeTls::AsTraffic => backend.tls,
            ProbeTls::Only => true,
        });
        let tls = tls_if(backend.tls);
        sockets.into_iter().map(move |socket| Self {
            socket,
            authority: authority.clone(),
            protocol: pool.protocol,
            tls: tls.clone(),
            tls_of_probes: tls_of_probes.clone(),
            proxy_protocol: pool.proxy_protocol,
            instance: backend.instance.clone(),
        })
    }

    /// Where and how its probes go.
    pub(super) fn for_probes(&self, health: &config::Health) -> Self {
        let mut probed = Self {
            protocol: health.protocol,
            tls: self.tls_of_probes.clone(),
            proxy_protocol: self.proxy_protocol.filter(|_| health.proxy_protocol),
            ..self.clone()
        };
        if let (Socket::Ip(address), Some(port)) = (&mut probed.socket, health.port) {
            let own_port = format!(":{}", address.port());
            let host = self
                .authority
                .strip_suffix(&own_port)
                .unwrap_or(&self.authority);
            probed.authority = format!("{host}:{port}");
            address.set_port(port);
        }
        probed
    }

    pub fn scheme(&self) -> Scheme {
        self.tls.as_ref().map_or(Scheme::HTTP, |_| Scheme::HTTPS)
    }

    pub fn tls(&self) -> Option<&tls::Client> {
        self.tls.as_ref().map(|(client, _)| &**client)
    }

    /// With TLS, the name that the backend's certificate must have.
    pub fn server_name(&self) -> Option<&str> {
        self.tls.as_ref().map(|(_, name)| name.as_str())
    }

    /// The same in every process that would probe it in the same way.
    pub(super) fn identity(&self) -> String {
        let name = self.server_name().unwrap_or_default();
        let protocol = match self.protocol {
            Protocol::Http1 => "http1",
            Protocol::Http2 => "http2",
        };
        let mut identity = format!("{self} {} {protocol} {name}", self.authority);
        // These add nothing when they are unset, so that the identity is the one that every release gives.
        identity.extend(
            self.proxy_protocol
                .map(|version| format!(" {}", version.name())),
        );
        identity.extend(
            self.instance
                .as_ref()
                .map(|instance| format!(" {instance}")),
        );
        identity
    }

    /// Pingora tells backends apart by an address, which it is never asked to dial.
    pub(super) fn nominal_address(&self) -> l4::socket::SocketAddr {
        match self.socket {
            Socket::Ip(address) => address.into(),
            Socket::Unix(_) => SocketAddr::from(([0; 4], 0)).into(),
        }
    }

    /// The caller limits the wait. `header` names the client, if there is one and the pool has
    /// `proxy_protocol`.
    pub(super) async fn connect(
        &self,
        header: Option<&[u8]>,
        purpose: Purpose,
    ) -> Result<wire::Socket, DialError> {
        let mut socket = match &self.socket {
            Socket::Unix(path) => wire::Socket::Unix(unreserved(wire::connect_unix(path).await?)?),
            Socket::Ip(address) => {
                let socket = connect_tcp(*address, purpose).await?;
                socket.set_nodelay(true)?;
                wire::Socket::Tcp(socket)
            }
        };
        if let Some(version) = self.proxy_protocol {
            let own = wire::proxy_header(version, None, None);
            socket.write_all(header.unwrap_or(&own)).await?;
        }
        let alpn = match purpose {
            Purpose::Http => Some(self.protocol),
            // A server that speaks no HTTP may refuse an offer of it.
            Purpose::Probe => Some(self.protocol).filter(|it| *it == Protocol::Http2),
            Purpose::Relay => None,
        };
        match &self.tls {
            Some((client, name)) => client
                .connect(name, alpn, socket)
                .await
                .map_err(DialError::Tls),
            None => Ok(socket),
        }
    }
}

async fn connect_tcp(address: SocketAddr, purpose: Purpose) -> Result<TcpStream, DialError> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    if purpose == Purpose::Relay {
        SockRef::from(&socket).set_tcp_quickack(false)?;
    }
    let connected = unreserved(socket)?.connect(address).await;
    connected.map_err(|error| match error.kind() {
        io::ErrorKind::AddrNotAvailable if has_source_for(address) => DialError::Exhausted(error),
        _ => error.into(),
    })
}

/// A machine that has no address to reach a backend from, as one without IPv6, gets the same error
/// as one that is out of ports. UDP has ports of its own, and connecting it sends nothing.
fn has_source_for(address: SocketAddr) -> bool {
    let any: IpAddr = match address {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    (UdpSocket::bind((any, 0)).and_then(|socket| socket.connect(address))).is_ok()
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.socket {
            Socket::Ip(address) => address.fmt(f),
            Socket::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
