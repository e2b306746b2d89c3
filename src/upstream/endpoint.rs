//! Where a backend is and how to speak to it. Both lanes and the probes dial through this.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use http::uri::Scheme;
use nix::errno::Errno;
use pingora::protocols::l4;
use tokio::net::{TcpStream, UnixStream};

use crate::config::{self, Address, Protocol};
use crate::{tls, wire};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub socket: Socket,
    /// What to send as `Host` when there is no client's word for it.
    pub authority: String,
    pub protocol: Protocol,
    /// With the name that the certificate must have.
    tls: Option<(Arc<tls::Client>, String)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Socket {
    Ip(SocketAddr),
    Unix(PathBuf),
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
        use Errno::{EADDRINUSE, EMFILE, ENFILE, ENOBUFS, ENOMEM};
        match error.raw_os_error().map(Errno::from_raw) {
            Some(EMFILE | ENFILE | ENOBUFS | ENOMEM | EADDRINUSE) => Self::Exhausted(error),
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
        resolve: impl FnOnce(&str) -> Vec<IpAddr>,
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
                let sockets = resolve(host)
                    .into_iter()
                    .map(|ip| Socket::Ip((ip, *port).into()));
                (
                    sockets.collect(),
                    host.trim_end_matches('.').into(),
                    written,
                )
            }
        };
        let name = pool.tls.server_name.clone().unwrap_or(host);
        let tls = tls
            .filter(|_| backend.tls)
            .map(|client| (Arc::clone(client), name));
        sockets.into_iter().map(move |socket| Self {
            socket,
            authority: authority.clone(),
            protocol: pool.protocol,
            tls: tls.clone(),
        })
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
        format!("{self} {} {protocol} {name}", self.authority)
    }

    /// Pingora tells backends apart by an address, which it is never asked to dial.
    pub(super) fn nominal_address(&self) -> l4::socket::SocketAddr {
        match self.socket {
            Socket::Ip(address) => address.into(),
            Socket::Unix(_) => SocketAddr::from(([0; 4], 0)).into(),
        }
    }

    /// The caller limits the wait.
    pub(super) async fn connect(&self) -> Result<wire::Socket, DialError> {
        let socket = match &self.socket {
            Socket::Unix(path) => wire::Socket::Unix(UnixStream::connect(path).await?),
            Socket::Ip(address) => {
                let socket = TcpStream::connect(address).await?;
                socket.set_nodelay(true)?;
                wire::Socket::Tcp(socket)
            }
        };
        match &self.tls {
            Some((client, name)) => client.connect(name, socket).await.map_err(DialError::Tls),
            None => Ok(socket),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.socket {
            Socket::Ip(address) => address.fmt(f),
            Socket::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
