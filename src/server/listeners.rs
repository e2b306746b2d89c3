//! The listening sockets.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use socket2::{Domain, Socket, Type};

use super::Addresses;
use crate::config::Config;

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// With the address that the configuration gives for it, whose port may be 0.
pub type Bound = (SocketAddr, Arc<TcpListener>);

pub struct Sockets {
    /// In the order of [`Config::listeners`].
    pub listeners: Vec<Bound>,
    pub admin: Option<Bound>,
}

impl Sockets {
    /// Binds those that are not among `inherited`, and closes the inherited that are not wanted.
    pub fn bind(config: &Config, mut inherited: Vec<Bound>) -> io::Result<Self> {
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
        })
    }

    /// Those for a new configuration. These stay open, in case it is not put into service after all.
    pub fn rebind(&self, config: &Config) -> io::Result<Self> {
        Self::bind(config, self.all().cloned().collect())
    }

    /// Each listener's socket for a worker, with the address that it really has.
    pub fn copies(&self) -> io::Result<Vec<(SocketAddr, TcpListener)>> {
        let copy = |(_, socket): &Bound| Ok((socket.local_addr()?, socket.try_clone()?));
        self.listeners.iter().map(copy).collect()
    }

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
