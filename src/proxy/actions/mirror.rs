//! Copies of requests for another pool. A copy goes once its body is whole, on a task of its own,
//! and is dropped when there is no room for it. So the real request never waits for it.

use std::sync::Arc;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::descriptors;
use crate::memory::{self, Pressure, Refusal, Reservation};
use crate::proxy::exchange::{Exchange, Purpose};
use crate::telemetry::Counters;
use crate::upstream::client::RequestHead;
use crate::wire::{Framing, Request};

const MAX_COPIES: usize = 1024;
/// For the bodies of all copies together.
const MAX_BYTES: usize = 64 << 20;
/// A longer answer is not read to its end, and costs its connection.
const MAX_ANSWER: usize = 64 * 1024;

#[derive(Clone, Copy)]
enum Delivery {
    Answered,
    Failed,
    Dropped,
}

/// What all copies share.
pub struct Mirrors {
    copies: Semaphore,
    bytes: Semaphore,
    results: Counters<3>,
}

impl Default for Mirrors {
    fn default() -> Self {
        Self {
            // A pool that hangs must not hold the descriptors that real requests need.
            copies: Semaphore::new(MAX_COPIES.min(descriptors::limit() / 8)),
            bytes: Semaphore::new(MAX_BYTES),
            results: Counters::default(),
        }
    }
}

impl Mirrors {
    pub fn by_result(&self) -> impl Iterator<Item = (&'static str, u64)> {
        (["answered", "failed", "dropped"].into_iter()).zip(self.results.totals())
    }
}

/// Counted when it is dropped.
pub struct MirroredRequest {
    mirrors: &'static Mirrors,
    result: Delivery,
    body: Vec<u8>,
    /// Its share of what all copies may take.
    _place: SemaphorePermit<'static>,
    bytes: Option<SemaphorePermit<'static>>,
    reservation: Reservation,
}

impl Drop for MirroredRequest {
    fn drop(&mut self) {
        self.mirrors.results.add(self.result as usize, 1);
    }
}

impl Exchange {
    /// Call once the request is known to be for a pool.
    pub(in crate::proxy) fn begin_mirroring(&mut self) {
        let Some(settings) = self.route().and_then(|route| route.mirror) else {
            return;
        };
        let is_real = self.purpose == Purpose::Client && self.upgrade.is_none();
        if !is_real || fastrand::f64() * 100.0 >= settings.percent {
            return;
        }
        let mirrors = &self.proxy.mirrors;
        let Ok(place) = mirrors.copies.try_acquire() else {
            return mirrors.results.add(Delivery::Dropped as usize, 1);
        };
        self.copy = Some(Box::new(MirroredRequest {
            mirrors,
            result: Delivery::Dropped,
            body: Vec::new(),
            _place: place,
            bytes: None,
            reservation: Reservation::default(),
        }));
        self.mirror_body(b"", self.request.body == Framing::EMPTY);
    }

    /// Call with each piece of the request's body.
    pub(in crate::proxy) fn mirror_body(&mut self, piece: &[u8], last: bool) {
        let Some((mut copy, settings)) =
            self.copy.take().zip(self.route().and_then(|it| it.mirror))
        else {
            return;
        };
        if !piece.is_empty() && memory::pressure() != Pressure::Low {
            return memory::count(Refusal::Mirror);
        }
        let is_short = (copy.body.len() + piece.len()) as u64 <= settings.body_size;
        let room = copy.mirrors.bytes.try_acquire_many(piece.len() as u32).ok();
        let Some(mut room) = room.filter(|_| is_short) else {
            return;
        };
        copy.bytes
            .take()
            .into_iter()
            .for_each(|held| room.merge(held));
        copy.bytes = Some(room);
        copy.body.extend_from_slice(piece);
        copy.reservation.resize(copy.body.capacity());
        match last {
            true => self.send_copy(copy, settings.pool),
            false => self.copy = Some(copy),
        }
    }

    fn send_copy(&self, mut copy: Box<MirroredRequest>, pool: usize) {
        let (mut fields, body) = (self.upstream_fields(), std::mem::take(&mut copy.body));
        fields.remove("expect");
        let request = Request::new(
            self.request.method.clone(),
            &self.target(),
            fields,
            body.len() as u64,
        );
        let mut subrequest = self.subrequest(pool, request);
        // Whatever connection it signs in is no use to the client's later requests.
        subrequest.use_private_connections(self.peer().private.get().map(|_| Arc::default()));
        let limit = subrequest.timeouts().response;
        tokio::spawn(async move {
            copy.result = match subrequest.send(body.into(), limit, MAX_ANSWER).await {
                Ok(_) => Delivery::Answered,
                Err(_) => Delivery::Failed,
            };
            drop(copy);
        });
    }
}
