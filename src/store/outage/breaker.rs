//! Bounds the wait for a store, and stops asking one that keeps failing.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::store::{Access, Error, Status, Store};

const FAILURES_TO_OPEN: u32 = 3;

/// Reads and writes fail apart: a primary that is full or has lost its replicas still answers.
/// Only a probe closes an open circuit, so no request pays for finding out.
pub struct Breaker {
    pub timeout: Duration,
    read_failures: AtomicU32,
    write_failures: AtomicU32,
    counters: CachePadded<Counters>,
}

#[derive(Default)]
struct Counters {
    operations: AtomicU64,
    errors: AtomicU64,
    last_error: Mutex<Option<Error>>,
}

impl Breaker {
    pub fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            read_failures: 0.into(),
            write_failures: 0.into(),
            counters: CachePadded::default(),
        }
    }

    pub fn allows(&self, access: Access) -> bool {
        let closed = |access| self.failures(access).load(Relaxed) < FAILURES_TO_OPEN;
        closed(Access::Read) && closed(access)
    }

    pub fn is_up(&self) -> bool {
        self.allows(Access::Write)
    }

    pub async fn call<T>(
        &self,
        access: Access,
        operation: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        if !self.allows(access) {
            return Err(Error::Down);
        }
        self.counters.operations.fetch_add(1, Relaxed);
        let outcome = self.in_time(operation).await;
        match &outcome {
            Ok(_) => {
                let forgive = |count| (1..FAILURES_TO_OPEN).contains(&count).then_some(0);
                let _ = self.failures(access).try_update(Relaxed, Relaxed, forgive);
            }
            Err(error) => {
                self.counters.errors.fetch_add(1, Relaxed);
                self.failed(access, error, 1);
            }
        }
        outcome
    }

    /// Opens or closes the circuits according to what `store` can do now.
    pub async fn probe(&self, store: &dyn Store) {
        let was_up = self.is_up();
        let read = self.in_time(store.check(Access::Read)).await;
        if let Err(error) = read {
            return self.failed(Access::Read, &error, FAILURES_TO_OPEN);
        }
        match self.in_time(store.check(Access::Write)).await {
            Ok(()) => self.write_failures.store(0, Relaxed),
            Err(error) => self.failed(Access::Write, &error, FAILURES_TO_OPEN),
        }
        self.read_failures.store(0, Relaxed);
        if !was_up && self.is_up() {
            log::info!("the store is up");
        }
    }

    pub fn status(&self) -> Status {
        Status {
            up: self.is_up(),
            last_error: self
                .counters
                .last_error
                .lock()
                .as_ref()
                .map(Error::to_string),
            remote_operations: self.counters.operations.load(Relaxed),
            remote_errors: self.counters.errors.load(Relaxed),
            ..Status::default()
        }
    }

    async fn in_time<T>(
        &self,
        operation: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        tokio::time::timeout(self.timeout, operation)
            .await
            .unwrap_or(Err(Error::Timeout))
    }

    fn failed(&self, access: Access, error: &Error, weight: u32) {
        let mut last_error = self.counters.last_error.lock();
        let was_up = self.is_up();
        let count = |count: u32| Some((count + weight).min(FAILURES_TO_OPEN));
        let _ = self.failures(access).try_update(Relaxed, Relaxed, count);
        if was_up && !self.is_up() {
            log::warn!("the store is down: {error}");
        }
        *last_error = Some(error.clone());
    }

    fn failures(&self, access: Access) -> &AtomicU32 {
        match access {
            Access::Read => &self.read_failures,
            Access::Write => &self.write_failures,
        }
    }
}
