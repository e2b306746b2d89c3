//! One lookup for all who miss the same key at the same time.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

pub struct Flights<A>(Mutex<HashMap<Box<[u8]>, Flight<A>>>);

struct Flight<A> {
    result: Arc<OnceCell<A>>,
    waiters: usize,
}

/// One caller of the lookup for a key.
pub struct Waiter<'a, A> {
    flights: &'a Flights<A>,
    key: &'a [u8],
    result: Arc<OnceCell<A>>,
}

impl<A> Default for Flights<A> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<A> Flights<A> {
    pub fn join<'a>(&'a self, key: &'a [u8]) -> Waiter<'a, A> {
        let mut flights = self.0.lock();
        let flight = flights.entry(key.into()).or_insert_with(|| Flight {
            result: Arc::default(),
            waiters: 0,
        });
        flight.waiters += 1;
        Waiter {
            flights: self,
            key,
            result: flight.result.clone(),
        }
    }

    /// Makes later callers start a new lookup, since the one in flight may predate a change.
    pub fn forget(&self, key: &[u8]) {
        self.0.lock().remove(key);
    }

    pub fn forget_all(&self) {
        self.0.lock().clear();
    }
}

impl<A: Clone> Waiter<'_, A> {
    /// Runs `lookup` unless another caller's is in flight. If that caller is cancelled, one of
    /// those waiting runs its own.
    pub async fn share(&self, lookup: impl Future<Output = A>) -> A {
        self.result.get_or_init(|| lookup).await.clone()
    }

    /// Does nothing if the lookup has been forgotten, and keeps it from being forgotten meanwhile.
    pub fn unless_forgotten(&self, act: impl FnOnce()) {
        let flights = self.flights.0.lock();
        if flights.get(self.key).is_some_and(|open| self.is_on(open)) {
            act();
        }
    }
}

impl<A> Waiter<'_, A> {
    fn is_on(&self, flight: &Flight<A>) -> bool {
        Arc::ptr_eq(&flight.result, &self.result)
    }
}

impl<A> Drop for Waiter<'_, A> {
    fn drop(&mut self) {
        let mut flights = self.flights.0.lock();
        if let Some(flight) = flights.get_mut(self.key)
            && self.is_on(flight)
        {
            flight.waiters -= 1;
            if flight.waiters == 0 || flight.result.initialized() {
                flights.remove(self.key);
            }
        }
    }
}
