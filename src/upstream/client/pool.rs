//! The open connections to one backend that a request may be given. Both lanes draw on the same.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Connection, Http1Connection, Http2Connection, Transport};
use crate::config::{Connections, Protocol};
use crate::telemetry::CacheMeter;
use crate::upstream::{DialError, Endpoint, running_time};
use crate::worker::PerWorker;

#[derive(Debug)]
pub struct ConnectionPool {
    /// A socket is woken by the runtime that opened it, so each worker keeps its own.
    workers: PerWorker<OfWorker>,
    is_retired: AtomicBool,
    meter: Arc<CacheMeter>,
}

#[derive(Debug, Default)]
struct OfWorker {
    /// Idle, with the most recently used last.
    http1: Mutex<VecDeque<Box<Http1Connection>>>,
    /// Idle or not.
    http2: Mutex<Vec<Arc<Http2Connection>>>,
    /// Requests that find no room wait for one new connection, rather than each opening its own.
    opening: tokio::sync::Mutex<()>,
}

impl ConnectionPool {
    pub fn new(meter: Arc<CacheMeter>) -> Self {
        Self {
            workers: PerWorker::default(),
            is_retired: AtomicBool::new(false),
            meter,
        }
    }

    /// One that is open, or else a new one. `after_stale` is for a request that has just failed on
    /// a reused one: the other idle ones may be stale too, and a second failure is the backend's.
    pub async fn get(
        &self,
        to: &Endpoint,
        settings: &Connections,
        limit: Duration,
        now: Instant,
        after_stale: bool,
    ) -> Result<Connection, DialError> {
        let open = match to.protocol {
            Protocol::Http1 if after_stale => None,
            Protocol::Http1 => self.take_http1(settings, now),
            Protocol::Http2 => self.take_http2(settings, now),
        };
        if let Some(transport) = open {
            self.meter.hit(to);
            return Ok(Connection::new(transport, !after_stale));
        }
        if to.protocol == Protocol::Http2 && self.keeps(settings) {
            let opening = self.open_http2(to, settings, limit);
            let opened = Box::pin(running_time::within(limit, opening)).await;
            return opened.unwrap_or(Err(DialError::TimedOut));
        }
        self.meter.miss(to);
        Connection::open(to, None, limit).await
    }

    fn keeps(&self, settings: &Connections) -> bool {
        settings.enabled && !self.is_retired.load(SeqCst)
    }

    /// The most recently used one, so that those not needed grow old and are closed.
    fn take_http1(&self, settings: &Connections, now: Instant) -> Option<Transport> {
        let mut idle = self.workers.local().http1.lock();
        while let Some(mut connection) = idle.pop_back() {
            if connection.is_usable(settings, now) {
                return Some(Transport::Http1(connection));
            }
            self.meter.evicted(1);
        }
        None
    }

    fn take_http2(&self, settings: &Connections, now: Instant) -> Option<Transport> {
        let open = self.workers.local().http2.lock();
        let connection = (open.iter()).find(|it| it.has_room() && it.is_usable(settings, now))?;
        connection.mark_used(now);
        Some(Arc::clone(connection).request())
    }

    async fn open_http2(
        &self,
        to: &Endpoint,
        settings: &Connections,
        limit: Duration,
    ) -> Result<Connection, DialError> {
        let own = self.workers.local();
        let _opening = own.opening.lock().await;
        if let Some(transport) = self.take_http2(settings, Instant::now()) {
            self.meter.hit(to);
            return Ok(Connection::new(transport, false));
        }
        self.meter.miss(to);
        let connection = Connection::open(to, None, limit).await?;
        if let Transport::Http2(request) = &connection.transport {
            own.http2.lock().push(Arc::clone(&request.connection));
        }
        Ok(connection)
    }

    /// Offers a connection to later requests, if it is fit for one.
    pub fn put(&self, connection: Connection, settings: &Connections) {
        let Transport::Http1(mut connection) = connection.transport else {
            return;
        };
        let mut idle = self.workers.local().http1.lock();
        if connection.finish() && self.keeps(settings) && settings.max_idle > 0 {
            connection.last_used = Instant::now();
            idle.push_back(connection);
            while idle.len() > self.share_of(settings) {
                idle.pop_front();
                self.meter.evicted(1);
            }
        }
    }

    fn share_of(&self, settings: &Connections) -> usize {
        self.workers.share_of(settings.max_idle).max(1)
    }

    /// Closes those that have timed out, or that the backend has closed.
    pub fn sweep(&self, settings: &Connections, now: Instant) {
        for own in self.workers.iter() {
            let (mut http1, mut http2) = (own.http1.lock(), own.http2.lock());
            let (before, mut idle) = (http1.len() + http2.len(), 0);
            http1.retain_mut(|connection| connection.is_usable(settings, now));
            http2.retain(|connection| connection.is_usable(settings, now));
            http2.retain(|connection| {
                idle += usize::from(connection.streams() == 0);
                connection.streams() > 0 || idle <= self.share_of(settings)
            });
            self.meter.evicted(before - http1.len() - http2.len());
        }
    }

    pub fn flush(&self) {
        for own in self.workers.iter() {
            let closed = own.http1.lock().drain(..).len() + own.http2.lock().drain(..).len();
            self.meter.evicted(closed);
        }
    }

    /// Closes all, and from now on those that requests give back.
    pub fn retire(&self) {
        self.is_retired.store(true, SeqCst);
        self.flush();
    }

    pub fn count(&self) -> usize {
        let count = |own: &OfWorker| own.http1.lock().len() + own.http2.lock().len();
        self.workers.iter().map(count).sum()
    }
}
