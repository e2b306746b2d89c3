//! Whether a connection that has just been accepted is served, and how it is refused if not.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::LazyLock;

use tokio::sync::{Semaphore, SemaphorePermit};

use super::Listener;
use crate::descriptors;
use crate::proxy::Failure;
use crate::proxy::client::Client;
use crate::proxy::metrics::GaugeGuard;

/// A refused client is given time to read the refusal, but such clients must not take the
/// descriptors that the admitted ones need for their backends.
static LINGERING: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new((descriptors::limit() / 32).min(1024)));

/// It holds the connection's place until it is dropped.
pub enum Admission {
    Served { _place: GaugeGuard },
    Refused { _place: SemaphorePermit<'static> },
}

impl Listener {
    /// `None` if the connection has been refused already, and is to be closed at once.
    pub fn admit(&self, socket: &TcpStream, peer: SocketAddr) -> Option<Admission> {
        if descriptors::is_reserved(socket) {
            self.refuse_at_once(socket, peer);
            return None;
        }
        if let Some(place) = self.take_place() {
            return Some(Admission::Served { _place: place });
        }
        match LINGERING.try_acquire() {
            Ok(place) if self.is_plain_http() => Some(Admission::Refused { _place: place }),
            _ => {
                self.refuse_at_once(socket, peer);
                None
            }
        }
    }

    /// `None` at `limits.connections`.
    pub(super) fn take_place(&self) -> Option<GaugeGuard> {
        let limit = self.proxy.current.get().config.limits.connections.get();
        Some(self.proxy.metrics.admitted.enter()).filter(|place| place.number <= limit)
    }

    /// The socket does not block, and a new one has room for the reply.
    fn refuse_at_once(&self, mut socket: &TcpStream, peer: SocketAddr) {
        let failure = Failure::TooManyConnections;
        // A handshake would cost what the limit is to save, and a TCP client would not understand.
        if !self.is_plain_http() {
            return self.proxy.metrics.count(None, Some(failure));
        }
        let reply = self.refusal(&Client::at(peer, Some(self.address)), failure);
        let _ = socket.write(&reply.to_http1(None, false));
        // Closing with the request unread would reset the connection.
        let _ = socket.read(&mut [0; 8192]);
    }

    fn is_plain_http(&self) -> bool {
        let snapshot = self.snapshot();
        let listener = snapshot.listener(self.address);
        listener.is_none_or(|(_, it)| it.tls.is_none() && it.serves_http())
    }
}
