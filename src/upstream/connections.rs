//! The idle connections to one backend. Both lanes draw on the same ones.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::channels::Channels;
use super::{Channel, DialError, Endpoint};
use crate::config;
use crate::telemetry::CacheMeter;
use crate::wire::{Link, Socket};
use crate::worker::PerWorker;

#[derive(Debug)]
pub struct Connection {
    pub link: Link,
    opened: Instant,
    pub(super) idle_since: Option<Instant>,
}

impl Connection {
    pub fn new(socket: Socket) -> Self {
        Self {
            link: Link::new(socket),
            opened: Instant::now(),
            idle_since: None,
        }
    }

    pub fn is_reused(&self) -> bool {
        self.idle_since.is_some()
    }

    fn is_usable(&mut self, settings: &config::Connections, now: Instant) -> bool {
        settings.enabled
            && now < self.opened + settings.max_lifetime
            && now < self.idle_since.unwrap_or(now) + settings.idle_timeout
            && self.link.is_quiet()
    }
}

/// A socket is woken by the runtime that opened it, so each worker keeps its own.
#[derive(Debug)]
pub struct IdleConnections {
    stacks: PerWorker<Mutex<VecDeque<Connection>>>,
    channels: OnceLock<Channels>,
    retired: AtomicBool,
    meter: Arc<CacheMeter>,
}

impl IdleConnections {
    pub fn new(meter: Arc<CacheMeter>) -> Self {
        Self {
            stacks: PerWorker::default(),
            channels: OnceLock::new(),
            retired: AtomicBool::new(false),
            meter,
        }
    }

    /// The most recently used one, so that those not needed grow old and are closed.
    pub fn take(
        &self,
        to: &Endpoint,
        settings: &config::Connections,
        now: Instant,
    ) -> Option<Connection> {
        let mut stack = self.stacks.local().lock();
        while let Some(mut connection) = stack.pop_back() {
            if connection.is_usable(settings, now) {
                self.meter.hit(to);
                return Some(connection);
            }
            self.meter.evicted(1);
        }
        self.meter.miss(to);
        None
    }

    pub fn put(&self, mut connection: Connection, settings: &config::Connections, now: Instant) {
        let mut stack = self.stacks.local().lock();
        if !settings.enabled || settings.max_idle == 0 || self.retired.load(SeqCst) {
            return;
        }
        connection.idle_since = Some(now);
        stack.push_back(connection);
        while stack.len() > self.stacks.share_of(settings.max_idle).max(1) {
            stack.pop_front();
            self.meter.evicted(1);
        }
    }

    /// An HTTP/2 connection with room for a request, or else a new one.
    pub async fn channel(
        &self,
        to: &Endpoint,
        settings: &config::Connections,
        limit: Duration,
    ) -> Result<Channel, DialError> {
        let enabled = settings.enabled && !self.retired.load(SeqCst);
        let channels = self.channels.get_or_init(Channels::default);
        channels
            .get(
                to,
                &config::Connections {
                    enabled,
                    ..*settings
                },
                limit,
                &self.meter,
            )
            .await
    }

    /// Closes those that have timed out, or that the backend has closed.
    pub fn sweep(&self, settings: &config::Connections, now: Instant) {
        self.retain(Some(settings), now);
    }

    pub fn flush(&self) {
        self.retain(None, Instant::now());
    }

    /// Closes all, and from now on those that requests give back.
    pub fn retire(&self) {
        self.retired.store(true, SeqCst);
        self.flush();
    }

    fn retain(&self, settings: Option<&config::Connections>, now: Instant) {
        for stack in self.stacks.iter() {
            let mut stack = stack.lock();
            let before = stack.len();
            stack.retain_mut(|connection| settings.is_some_and(|s| connection.is_usable(s, now)));
            self.meter.evicted(before - stack.len());
        }
        if let Some(channels) = self.channels.get() {
            self.meter.evicted(channels.sweep(settings, now));
        }
    }

    pub fn count(&self) -> usize {
        let idle: usize = self.stacks.iter().map(|stack| stack.lock().len()).sum();
        idle + self.channels.get().map_or(0, Channels::count)
    }
}
