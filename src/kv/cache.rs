//! Copies and the lookups that make them, kept in step with the changes that Redis announces.

use std::sync::Arc;

use super::copies::Copies;
use super::outcome::{Found, LookupResult, Reading, Refusal};
use crate::flights::Flights;
use crate::telemetry::CacheMeter;

pub struct Cache {
    copies: Copies,
    flights: Flights<LookupResult>,
    meter: Arc<CacheMeter>,
}

impl Cache {
    pub fn new(copies: Copies, meter: Arc<CacheMeter>) -> Self {
        Self {
            copies,
            flights: Flights::default(),
            meter,
        }
    }

    pub fn count(&self) -> usize {
        self.copies.count()
    }

    pub fn get(&self, key: &[u8]) -> Option<Found> {
        let found = self.copies.get(key);
        match found {
            Some(_) => self.meter.hit(key.escape_ascii()),
            None => self.meter.miss(key.escape_ascii()),
        }
        found
    }

    /// Runs `read` once for all who ask at the same time, and keeps what it finds unless the key
    /// has changed meanwhile.
    pub async fn load(
        &self,
        key: &[u8],
        read: impl Future<Output = Result<Reading, Refusal>>,
    ) -> LookupResult {
        let waiter = self.flights.join(key);
        let lookup = async {
            // Another lookup may have ended between the miss and joining.
            if let Some(found) = self.copies.get(key) {
                return Ok(found);
            }
            let reading = read.await?;
            let found = reading.found.clone();
            waiter.unless_forgotten(|| self.meter.evicted(self.copies.keep(key, reading)));
            Ok(found)
        };
        waiter.share(lookup).await
    }

    /// The lookup in flight is forgotten first, so it has left its copy by then or leaves none.
    pub fn changed(&self, key: &[u8]) {
        self.flights.forget(key);
        if self.copies.remove(key) {
            self.meter.invalidated(key.escape_ascii(), "it changed");
        }
    }

    pub fn flush(&self) {
        self.flights.forget_all();
        self.meter.evicted(self.copies.clear());
    }

    pub fn sweep(&self) {
        self.meter.evicted(self.copies.sweep());
    }
}
