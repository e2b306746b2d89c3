//! Owns a client connection between requests: waits, reads each head, and hands it to a lane.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod handshake;
mod http1;
mod http2;
mod proxy_protocol;

use std::net::IpAddr;
use std::pin::pin;

use http::Version;
use pingora::server::ShutdownWatch;
use tokio::net::TcpStream;
use tokio::task::unconstrained;
use tokio::time::Instant;

use super::client::Client;
use super::downstream::Http1;
use super::exchange::{Outcome, Subject};
use super::{Failure, GeneralLane, Lane, Proxy};
use crate::wire::{Reply, Socket};

/// Serves the connections that one listening socket accepts.
#[derive(Clone, Copy)]
pub struct Listener {
    proxy: &'static Proxy,
    general: &'static GeneralLane,
    /// An index into the configuration's listeners, which a reload cannot reorder.
    index: usize,
}

impl Listener {
    pub fn new(proxy: &'static Proxy, general: &'static GeneralLane, index: usize) -> Self {
        Self {
            proxy,
            general,
            index,
        }
    }

    pub async fn serve(&self, socket: TcpStream, peer: IpAddr, mut stop: ShutdownWatch) {
        // One poll registers this task to be woken by a drain. From then on a flag is read, since
        // each poll takes a lock that all workers share.
        let mut wake_on_drain = pin!(unconstrained(stop.changed()));
        let _ = futures::poll!(&mut wake_on_drain);

        let (connection, client) = (Http1::new(Socket::Tcp(socket)), Client::new(peer));
        let counted = self.proxy.metrics.admitted.enter();
        if counted.number > self.proxy.current.get().config.limits.connections.get() {
            drop(counted);
            return Box::pin(self.refuse_connection(connection, client)).await;
        }
        // Not one `match`, whose value would take room in every idle connection's future.
        let Some((connection, client, version)) =
            Box::pin(self.handshake(connection, client)).await
        else {
            return;
        };
        match version {
            Version::HTTP_2 => Box::pin(self.serve_http2(connection, client)).await,
            _ => self.serve_http1(connection, client).await,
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
        let subject = Subject {
            client,
            request: None,
            dispatch: None,
            cache: None,
        };
        outcome.record(self.proxy, &self.proxy.current.get(), &subject);
        reply
    }
}
