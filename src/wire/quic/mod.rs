//! A listener's UDP socket, and its QUIC endpoint.
//!
//! Across an upgrade two processes have the socket, and the kernel cannot tell whose a packet is.
//! So the newer one reads them all, and relays those with the older one's connection ids.

mod ids;
mod relay;
mod socket;

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use quinn::{Endpoint, EndpointConfig, Runtime, ServerConfig, TokioRuntime};
use tokio::sync::watch;
use tokio::time::timeout;

use self::ids::Generator;
pub use self::ids::Tag;
pub use self::relay::{Relay, relayed_packets};
use self::socket::{Neighbours, RelayingSocket};

/// How long the last packets are given to go out.
const CLOSING: Duration = Duration::from_millis(100);

static PORTS: Mutex<Vec<Weak<Port>>> = Mutex::new(Vec::new());

/// All that this process has bound: those of its listeners, and those whose connections still drain.
pub fn open_ports() -> Vec<Arc<Port>> {
    PORTS.lock().iter().filter_map(Weak::upgrade).collect()
}

/// For a process that is about to exit. Unlike in TCP, the kernel would not tell the clients.
pub async fn close_all(code: quinn::VarInt) {
    let endpoints = Vec::from_iter(
        open_ports()
            .iter()
            .filter_map(|it| it.endpoint.lock().clone()),
    );
    endpoints.iter().for_each(|it| it.close(code, b""));
    let _ = timeout(CLOSING, join_all(endpoints.iter().map(Endpoint::wait_idle))).await;
}

/// It outlasts reloads for as long as it has connections, since only one endpoint can read a socket.
pub struct Port {
    pub socket: UdpSocket,
    /// Where it is bound.
    pub address: SocketAddr,
    neighbours: Arc<Mutex<Neighbours>>,
    endpoint: Mutex<Option<Endpoint>>,
    /// Changes whenever the endpoint is given out, which tells its earlier user to let go.
    users: watch::Sender<()>,
}

impl Port {
    /// `predecessor` leads to the process that has had the socket until now.
    pub fn new(socket: UdpSocket, predecessor: Option<Relay>) -> io::Result<Arc<Self>> {
        let port = Arc::new(Self {
            address: socket.local_addr()?,
            socket,
            neighbours: Mutex::new(Neighbours::following(predecessor)).into(),
            endpoint: Mutex::default(),
            users: watch::Sender::default(),
        });
        let mut ports = PORTS.lock();
        ports.retain(|it| it.strong_count() > 0);
        ports.push(Arc::downgrade(&port));
        Ok(port)
    }

    /// The first call begins to read the socket, on the current runtime.
    pub fn endpoint(&self, config: ServerConfig) -> io::Result<(Endpoint, watch::Receiver<()>)> {
        let mut own = self.endpoint.lock();
        let endpoint = own.take().map_or_else(|| self.start(config), Ok)?;
        self.users.send_replace(());
        Ok((own.insert(endpoint).clone(), self.users.subscribe()))
    }

    fn start(&self, config: ServerConfig) -> io::Result<Endpoint> {
        let udp = TokioRuntime.wrap_udp_socket(self.socket.try_clone()?)?;
        let socket = RelayingSocket::new(udp, Arc::clone(&self.neighbours));
        let mut settings = EndpointConfig::default();
        settings.cid_generator(|| Box::new(Generator));
        Endpoint::new_with_abstract_socket(
            settings,
            Some(config),
            Arc::new(socket),
            Arc::new(TokioRuntime),
        )
    }

    /// The successor's end of a new relay, and the tags of the ids whose packets it is to send.
    pub fn offer(&self) -> io::Result<(OwnedFd, Vec<Tag>)> {
        let (ours, theirs) = relay::pair()?;
        Ok((theirs, self.neighbours.lock().await_successor(ours)))
    }

    /// Whether a later process has the socket, and so takes the clients that come from now on.
    pub fn has_successor(&self) -> bool {
        self.neighbours.lock().has_successor()
    }
}
