//! Owns a client connection between requests: waits, reads each head, and picks its lane.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod greeting;
mod http1;
mod http2;
mod proxy_protocol;

use std::net::IpAddr;
use std::pin::pin;

use pingora::server::ShutdownWatch;
use tokio::net::TcpStream;
use tokio::task::unconstrained;
use tokio::time::Instant;

use self::greeting::Greeted;
pub(super) use self::http2::read_head as read_http2_head;
use super::client::Client;
use super::exchange::{Outcome, Subject};
use super::{Caller, Failure, GeneralLane, Lane, Proxy};
use crate::wire::{Reply, Socket};

/// The door of one listener.
#[derive(Clone, Copy)]
pub struct Door {
    proxy: &'static Proxy,
    general: &'static GeneralLane,
    /// An index into the configuration's listeners, which a reload cannot reorder.
    listener: usize,
}

impl Door {
    pub fn new(proxy: &'static Proxy, general: &'static GeneralLane, listener: usize) -> Self {
        Self {
            proxy,
            general,
            listener,
        }
    }

    pub async fn serve(&self, socket: TcpStream, peer: IpAddr, mut stop: ShutdownWatch) {
        // One poll registers this task to be woken by a drain. From then on a flag is read, since
        // each poll takes a lock that all workers share.
        let mut wake_on_drain = pin!(unconstrained(stop.changed()));
        let _ = futures::poll!(&mut wake_on_drain);

        let (caller, client) = (Caller::new(Socket::Tcp(socket)), Client::new(peer));
        let place = self.proxy.tally.admitted.enter();
        if place.number > self.proxy.current.get().config.limits.connections.get() {
            drop(place);
            return Box::pin(self.turn_away(caller, client)).await;
        }
        match Box::pin(self.greet(caller, client)).await {
            Some(Greeted::Http1(caller, client)) => self.serve_http1(caller, client).await,
            Some(Greeted::Http2(caller, client)) => {
                Box::pin(self.serve_http2(caller, client)).await
            }
            None => {}
        }
    }

    /// Counts and logs a failure that came before there was a request, and gives the reply for it.
    fn refusal(&self, client: &Client, failure: Failure) -> Reply {
        let reply = failure.reply();
        let outcome = Outcome {
            status: Some(reply.status.as_u16()),
            failure: Some(failure),
            body_bytes: reply.body.len() as u64,
            ..Outcome::new(Lane::Door, Instant::now())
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
