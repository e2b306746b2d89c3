//! Owns a client connection between requests: waits, reads each head, and hands it to a lane.

mod admission;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod handshake;
mod http1;
mod http2;
mod http3;
mod proxy_protocol;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::FutureExt;
use futures::future::Either::{Left, Right};
use http::Version;
use pingora::server::ShutdownWatch;
use tokio::net::TcpStream;
use tokio::task::unconstrained;
use tokio::time::Instant;

use self::admission::Admission;
use self::handshake::Negotiated;
pub use self::http3::QuicSettings;
use super::client::Client;
use super::downstream::Http1;
use super::exchange::Outcome;
use super::variables::Variables;
use super::{Failure, GeneralLane, Lane, Proxy};
use crate::routing::Snapshot;
use crate::wire::{Reply, Socket};
use crate::worker::Local;

/// Serves the connections that one listening socket accepts.
pub struct Listener {
    proxy: &'static Proxy,
    general: &'static GeneralLane,
    /// Where the socket is bound, which tells it from the others whatever a reload does to their order.
    address: SocketAddr,
    /// Set when a reload removes it: the last settings that it was part of, under which its
    /// connections end, and how long an idle one may still send a request.
    removed: OnceLock<(Local<Snapshot>, Duration)>,
}

impl Listener {
    pub fn new(proxy: &'static Proxy, general: &'static GeneralLane, address: SocketAddr) -> Self {
        Self {
            proxy,
            general,
            address,
            removed: OnceLock::new(),
        }
    }

    /// Call before the snapshot is swapped, and then wake the connections.
    pub fn remove(&self, grace: Duration) {
        let _ = self.removed.set((self.proxy.current.get(), grace));
    }

    pub fn is_removed(&self) -> bool {
        self.removed.get().is_some()
    }

    fn snapshot(&self) -> Local<Snapshot> {
        // In this order, a snapshot that lacks the listener is never the result.
        let current = self.proxy.current.get();
        self.removed.get().map_or(current, |(last, _)| last.clone())
    }

    /// Set once its connections are to end: how long an idle one may still send a request.
    fn drain(&self) -> Option<Duration> {
        let removal = || self.removed.get().map(|(_, grace)| *grace);
        self.proxy.drain.get().copied().or_else(removal)
    }

    pub async fn serve(
        self: &Arc<Self>,
        socket: TcpStream,
        peer: SocketAddr,
        admission: Admission,
        mut stop: ShutdownWatch,
    ) {
        // One poll registers this task to be woken by a drain. From then on a flag is read, since
        // each poll takes a lock that all workers share.
        let mut wake_on_drain = pin!(unconstrained(stop.changed()));
        let _ = futures::poll!(&mut wake_on_drain);

        if matches!(admission, Admission::Refused { .. }) {
            let (connection, client) = self.open(socket, peer);
            return Box::pin(self.refuse(connection, &client, Failure::TooManyConnections)).await;
        }
        self.serve_as(Box::pin(self.handshake(socket, peer)).await)
            .await;
    }

    fn open(&self, socket: TcpStream, peer: SocketAddr) -> (Http1, Client) {
        (
            Http1::new(Socket::Tcp(socket)),
            Client::at(peer, Some(self.address)),
        )
    }

    /// Not `async`, which would keep room for its argument in every idle connection's future.
    fn serve_as(self: &Arc<Self>, negotiated: Negotiated) -> impl Future<Output = ()> {
        match negotiated {
            Negotiated::Http(connection, client, Version::HTTP_2) => {
                Right(self.serve_http2(connection, client).boxed())
            }
            Negotiated::Http(connection, client, _) => Left(self.serve_http1(connection, client)),
            Negotiated::Tcp(connection) => Right(connection.serve().boxed()),
            Negotiated::Nothing => Right(async {}.boxed()),
        }
    }

    /// Counts and logs a failure that came before there was a request, and gives the reply for it.
    fn refusal(&self, client: &Client, failure: Failure) -> Reply {
        let reply = failure.reply();
        let outcome = Outcome {
            status: Some(reply.status.as_u16()),
            failure: Some(failure),
            body_bytes: reply.body.len() as u64,
            ..Outcome::new(Lane::None, Instant::now())
        };
        let variables = Variables {
            client,
            outcome: &outcome,
            exchange: None,
        };
        variables.record(self.proxy, &self.proxy.current.get());
        reply
    }
}
