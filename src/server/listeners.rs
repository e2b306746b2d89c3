//! The listening sockets.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;

use socket2::{Domain, Socket, Type};

use super::Addresses;
use crate::config::Config;
use crate::wire::quic::{Port, open_ports};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;
/// The kernel lowers this to `net.core.rmem_max` and `wmem_max`.
const UDP_BUFFER: usize = 4 << 20;
/// For port 0: the one that TCP is given may be taken for UDP.
const TRIES_AT_A_FREE_PORT: usize = 8;

/// With the address that the configuration gives for it, whose port may be 0.
pub type Bound = (SocketAddr, Arc<TcpListener>);

pub struct Sockets {
    /// In the order of [`Config::listeners`].
    pub listeners: Vec<Bound>,
    pub admin: Option<Bound>,
    /// For the listeners that have HTTP/3.
    quic: Vec<Arc<Port>>,
}

/// A socket for a worker to accept on.
pub enum Listening {
    Tcp(TcpListener),
    Quic(Arc<Port>),
}

impl Sockets {
    /// Binds those that are not among `inherited`, and closes the inherited that are not wanted.
    pub fn bind(config: &Config, inherited: &[Bound]) -> io::Result<Self> {
        let bind = || Self::bind_tcp(config, inherited.into())?.with_quic(config);
        let has_any_port =
            (config.listeners.iter()).any(|it| it.http3.is_some() && it.address.port() == 0);
        let retries = if has_any_port {
            TRIES_AT_A_FREE_PORT
        } else {
            0
        };
        (0..retries).fold(bind(), |bound, _| bound.or_else(|_| bind()))
    }

    fn bind_tcp(config: &Config, mut inherited: Vec<Bound>) -> io::Result<Self> {
        let addresses = || config.listeners.iter().map(|listener| listener.address);
        let mut bind = |address: SocketAddr, pick: fn(&[Bound], SocketAddr) -> Option<usize>| {
            if let Some(index) = pick(&inherited, address) {
                return Ok(inherited.remove(index));
            }
            // `[::]` takes IPv4 clients too, unless they have a listener of their own.
            let v6_only =
                addresses().any(|other| other.is_ipv4() && other.port() == address.port());
            let own = inherited
                .iter()
                .find(|(old, _)| old.port() == address.port());
            let cannot = |cause: io::Error| {
                let own = own.filter(|_| cause.kind() == io::ErrorKind::AddrInUse);
                let advice = own.map_or_else(String::new, |(old, _)| format!("; the listener on {old} has the port, so remove that in one reload and add this in the next, or restart"));
                io::Error::other(format!("cannot listen on {address}: {cause}{advice}"))
            };
            Ok((address, listen(address, v6_only).map_err(cannot)?.into()))
        };
        // With port 0 several sockets have one address, and then the admin API's is the last.
        let first = |all: &[Bound], wanted| all.iter().position(|(address, _)| *address == wanted);
        let last = |all: &[Bound], wanted| all.iter().rposition(|(address, _)| *address == wanted);
        Ok(Self {
            admin: config
                .admin
                .as_ref()
                .map(|admin| bind(admin.address, last))
                .transpose()?,
            listeners: addresses()
                .map(|address| bind(address, first))
                .collect::<io::Result<_>>()?,
            quic: Vec::new(),
        })
    }

    fn with_quic(mut self, config: &Config) -> io::Result<Self> {
        let open = open_ports();
        for (_, (_, tcp)) in config
            .listeners
            .iter()
            .zip(&self.listeners)
            .filter(|it| it.0.http3.is_some())
        {
            let address = tcp.local_addr()?;
            let cannot =
                |cause| io::Error::other(format!("cannot listen on {address} for HTTP/3: {cause}"));
            self.quic
                .push(match open.iter().find(|it| it.address == address) {
                    Some(same) => Arc::clone(same),
                    None => Port::new(udp_beside(tcp).map_err(cannot)?, None)?,
                });
        }
        Ok(self)
    }

    /// Those for a new configuration. These stay open, in case it is not put into service after all.
    pub fn rebind(&self, config: &Config) -> io::Result<Self> {
        Self::bind(config, &Vec::from_iter(self.all().cloned()))
    }

    /// Each socket for a worker, with the address that it really has.
    pub fn copies(&self) -> io::Result<Vec<(SocketAddr, Listening)>> {
        let copy =
            |(_, socket): &Bound| Ok((socket.local_addr()?, Listening::Tcp(socket.try_clone()?)));
        let quic = self
            .quic
            .iter()
            .map(|port| Ok((port.address, Listening::Quic(Arc::clone(port)))));
        self.listeners.iter().map(copy).chain(quic).collect()
    }

    /// Those of TCP.
    pub fn all(&self) -> impl Iterator<Item = &Bound> {
        self.listeners.iter().chain(&self.admin)
    }

    pub fn addresses(&self) -> io::Result<Addresses> {
        let actual = |(_, socket): &Bound| socket.local_addr();
        Ok(Addresses {
            listeners: self
                .listeners
                .iter()
                .map(actual)
                .collect::<io::Result<_>>()?,
            admin: self.admin.as_ref().map(actual).transpose()?,
        })
    }
}

fn listen(address: SocketAddr, v6_only: bool) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(v6_only)?;
    }
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit this.
    socket.set_tcp_nodelay(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// It takes the same clients. It has no `SO_REUSEADDR`, with which another process could share it.
fn udp_beside(tcp: &TcpListener) -> io::Result<UdpSocket> {
    let address = tcp.local_addr()?;
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(socket2::SockRef::from(tcp).only_v6()?)?;
    }
    socket.set_recv_buffer_size(UDP_BUFFER)?;
    socket.set_send_buffer_size(UDP_BUFFER)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}
