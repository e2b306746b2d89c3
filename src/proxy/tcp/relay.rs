//! Moves bytes both ways, with the pump that moves bodies, until both directions have ended.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::future::{BoxFuture, OptionFuture};
use tokio::sync::SetOnce;
use tokio::task::unconstrained;

use super::Record;
use super::side::{LAST_WORDS_LIMIT, Side};
use crate::proxy::{Failure, Http1};
use crate::wire::Timer;

/// The sockets are looked at only after this much silence, which spares most connections the system
/// calls.
const BETWEEN_LOOKS: Duration = Duration::from_secs(1);

pub struct Relay {
    client: Side,
    backend: Side,
    timer: Timer,
    /// How long no byte had moved when the timer last began.
    idle_for: Duration,
    /// How long the timer is set for. Zero if it is to begin anew.
    wait: Duration,
    has_keepalive: bool,
    has_client_spoken: bool,
    holds_acks: bool,
}

impl Relay {
    pub fn new(client: Http1, backend: Http1) -> Self {
        Self {
            client: Side::new(client),
            backend: Side::new(backend),
            timer: Timer::default(),
            idle_for: Duration::ZERO,
            wait: Duration::ZERO,
            has_keepalive: false,
            has_client_spoken: false,
            holds_acks: true,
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
        poll_fn(|cx| match outage.is_some_and(SetOnce::initialized) {
            true => Poll::Ready(Err(Failure::ClosedOnDown)),
            false => self.poll(cx, record, limit),
        })
        .await
    }

    /// The backend's connection begins by holding its ACKs, so that each can share a packet with the
    /// client's bytes or with the close. That ends as soon as the backend might wait for one: when
    /// it is to speak first, or has spoken and may have more to say.
    fn stop_holding_acks(&mut self, received: u64, sent: u64) {
        self.has_client_spoken |= received > 0;
        if self.holds_acks && (!self.has_client_spoken || sent > 0) && !self.backend.is_done() {
            self.holds_acks = false;
            self.backend.acknowledge();
        }
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        record: &mut Record,
        limit: Duration,
    ) -> Poll<Result<(), Failure>> {
        let (client, backend) = (&mut self.client, &mut self.backend);
        let has_moved = client.pass_to(backend, cx) | backend.pass_to(client, cx);
        let (received, sent) = (client.take_byte_count(), backend.take_byte_count());
        self.stop_holding_acks(received, sent);
        if has_moved {
            record.count_bytes(received, sent);
            (self.idle_for, self.wait) = (Duration::ZERO, Duration::ZERO);
        }
        while !self.has_ended() {
            let limit = match self.client.is_gone() || self.backend.is_gone() {
                true => limit.min(LAST_WORDS_LIMIT),
                false => limit,
            };
            if self.idle_for >= limit {
                return Poll::Ready(Err(self.reset().unwrap_or(Failure::IdleTimeout)));
            }
            ready!(self.poll_silence(cx, limit - self.idle_for));
        }
        Poll::Ready(self.reset().map_or(Ok(()), Err))
    }

    /// Ready after at most `left`, when the sockets have been looked at.
    fn poll_silence(&mut self, cx: &mut Context<'_>, left: Duration) -> Poll<()> {
        let mut sides = [&mut self.client, &mut self.backend];
        let needs_look = !self.has_keepalive || sides.iter().any(|it| !it.is_being_read());
        let wait = if needs_look {
            left.min(BETWEEN_LOOKS)
        } else {
            left
        };
        if std::mem::replace(&mut self.wait, wait) != wait {
            self.timer.restart();
        }
        ready!(self.timer.poll_expired(cx, wait));
        self.idle_for += std::mem::take(&mut self.wait);
        if !std::mem::replace(&mut self.has_keepalive, true) {
            sides.iter().for_each(|it| it.start_keepalive());
        }
        (sides.iter_mut().filter(|it| !it.is_being_read())).for_each(|it| it.look_for_error());
        Poll::Ready(())
    }

    fn has_ended(&self) -> bool {
        let ends_all =
            |one: &Side, other: &Side| one.is_done() && (one.is_gone() || other.is_done());
        ends_all(&self.client, &self.backend) || ends_all(&self.backend, &self.client)
    }

    /// The failure of the side that has reset its connection, if one has.
    fn reset(&self) -> Option<Failure> {
        let of_backend = self.backend.has_reset().then_some(Failure::BackendClosed);
        of_backend.or(self.client.has_reset().then_some(Failure::ClientClosed))
    }

    /// If one side has gone, this gives the work of letting the other know how.
    pub fn close(self) -> Option<BoxFuture<'static, ()>> {
        let (gone, left) = match (self.client.is_gone(), self.backend.is_gone()) {
            (true, false) => (self.client, self.backend),
            (false, true) => (self.backend, self.client),
            _ => return None,
        };
        Some(match gone.has_reset() {
            true => Box::pin(left.reset()),
            false => Box::pin(left.close()),
        })
    }
}
