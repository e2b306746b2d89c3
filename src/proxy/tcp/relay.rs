//! Moves bytes both ways, with the pump that moves bodies, until both directions have ended.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::future::OptionFuture;
use tokio::sync::SetOnce;
use tokio::task::unconstrained;

use super::Record;
use crate::proxy::body::{Pump, Source, State};
use crate::proxy::{Failure, Http1, Next};
use crate::wire::{Frame, Stream, Timer};

/// How long a side may leave unread what the other said before its reset. It may be stuck in a write
/// that nobody takes any more.
const LAST_WORDS_LIMIT: Duration = Duration::from_secs(2);

pub struct Relay {
    client: Side,
    backend: Side,
    timer: Timer,
}

struct Side {
    peer: Peer,
    /// Moves what this side says to the other.
    pump: Pump,
}

struct Peer {
    connection: Http1,
    /// Read from it, and not yet counted.
    bytes: u64,
    /// It has reset the connection. What it said before that still goes to the other side.
    is_gone: bool,
}

impl Source for Peer {
    fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        splice: bool,
    ) -> Poll<Result<Frame<'_>, Failure>> {
        let frame = ready!(self.connection.stream.poll_frame(cx, splice));
        self.is_gone |= frame.is_err();
        let frame = frame.unwrap_or_else(|_| Frame::end());
        self.bytes += frame.length() as u64;
        Poll::Ready(Ok(frame))
    }
}

impl Side {
    fn new(mut connection: Http1) -> Self {
        connection.stream.upgrade();
        Self {
            peer: Peer {
                connection,
                bytes: 0,
                is_gone: false,
            },
            pump: Pump::new(true),
        }
    }

    /// Returns whether any bytes have moved.
    fn pass_to(&mut self, other: &mut Self, cx: &mut Context<'_>) -> bool {
        let to = &mut other.peer;
        if self
            .pump
            .poll(cx, &mut self.peer, &mut to.connection.stream)
            .is_err()
        {
            to.is_gone = true;
            self.pump.stop();
        }
        std::mem::take(&mut self.pump.has_moved)
    }

    fn is_done(&self) -> bool {
        self.pump.state == State::Done
    }
}

impl Relay {
    pub fn new(client: Http1, backend: Http1) -> Self {
        Self {
            client: Side::new(client),
            backend: Side::new(backend),
            timer: Timer::default(),
        }
    }

    /// `outage` ends it early.
    pub async fn run(
        &mut self,
        record: &mut Record,
        outage: Option<&SetOnce<()>>,
    ) -> Result<(), Failure> {
        let limit = record
            .pool()
            .ok_or(Failure::NoRoute)?
            .settings
            .timeouts
            .stream_idle;
        record.connected();
        // One poll registers this task to be woken. Each further one would take a lock that all of the
        // backend's connections share.
        let mut wake_on_outage = pin!(unconstrained(OptionFuture::from(outage.map(SetOnce::wait))));
        let _ = futures::poll!(&mut wake_on_outage);
        poll_fn(|cx| {
            if outage.is_some_and(SetOnce::initialized) {
                return Poll::Ready(Err(Failure::ClosedOnDown));
            }
            let Self {
                client,
                backend,
                timer,
            } = self;
            if client.pass_to(backend, cx) | backend.pass_to(client, cx) {
                let [received, sent] =
                    [&mut client.peer.bytes, &mut backend.peer.bytes].map(std::mem::take);
                record.count_bytes(received, sent);
                timer.restart();
            }
            let ends_all =
                |one: &Side, other: &Side| one.is_done() && (one.peer.is_gone || other.is_done());
            if ends_all(client, backend) || ends_all(backend, client) {
                return Poll::Ready(Ok(()));
            }
            if client.peer.is_gone || backend.peer.is_gone {
                return timer.poll_expired(cx, limit.min(LAST_WORDS_LIMIT)).map(Ok);
            }
            timer
                .poll_expired(cx, limit)
                .map(|()| Err(Failure::IdleTimeout))
        })
        .await
    }

    /// A side that still speaks is given time to read the other's last words, which a close would
    /// destroy with a reset.
    pub async fn close(self) {
        let still_speaks = |it: &Side| !it.peer.is_gone && !it.pump.has_ended;
        let side = [self.client, self.backend].into_iter().find(still_speaks);
        if let Some(side) = side {
            Box::pin(side.peer.connection.close(Next::Linger)).await;
        }
    }
}
