//! A shared limit's allowance for one stretch of time, which replicas draw from in batches.

use std::time::Duration;

use crate::config::RateLimit;
use crate::unix_time;

const LONGEST_WINDOW_MILLIS: u128 = 365 * 24 * 3600 * 1000;

/// As long as it takes to earn a whole burst, and at least `per`.
pub struct Window {
    pub number: u64,
    pub length: Duration,
    left: Duration,
    allowance: u64,
}

impl Window {
    pub fn now(limit: &RateLimit) -> Self {
        let allowance = limit.burst.max(limit.requests).get();
        let length =
            limit.per.as_millis() * u128::from(allowance) / u128::from(limit.requests.get());
        let length = length.clamp(1, LONGEST_WINDOW_MILLIS) as u64;
        let now = unix_time::since_epoch().as_millis() as u64;
        Self {
            number: now / length,
            length: Duration::from_millis(length),
            left: Duration::from_millis(length - now % length),
            allowance: allowance.into(),
        }
    }
}

/// What this replica holds of one window's allowance.
#[derive(Default)]
pub struct Share {
    window: u64,
    in_hand: u64,
    largest_batch: u64,
    /// A batch has been asked for and has not come.
    drawing: bool,
    /// By all replicas, as last heard.
    drawn: u64,
}

impl Share {
    /// Uses one request of what is in hand, or else gives the size of the batch to draw.
    pub fn take(&mut self, window: &Window) -> Result<Option<u64>, Duration> {
        if self.window != window.number {
            *self = Self {
                window: window.number,
                ..Self::default()
            };
        }
        if self.in_hand > 0 {
            self.in_hand -= 1;
            return Ok(None);
        }
        let undrawn = window.allowance.saturating_sub(self.drawn);
        if undrawn == 0 {
            return Err(window.left);
        }
        // Requests that arrive together would each take a batch, and leave other replicas nothing.
        if std::mem::replace(&mut self.drawing, true) {
            return Ok(Some(1));
        }
        // Batches grow with use and shrink toward the end, so that little is left in the wrong hands.
        let wanted = (self.largest_batch * 2).max(undrawn / 20);
        Ok(Some(wanted.min(undrawn / 4).max(1)))
    }

    /// Adds a batch, after which `drawn` had been drawn in all, and uses one request of it.
    pub fn grant(&mut self, window: &Window, batch: u64, drawn: u64) -> Result<(), Duration> {
        let granted = batch.saturating_sub(drawn.saturating_sub(window.allowance));
        if self.window != window.number {
            return if granted > 0 {
                Ok(())
            } else {
                Err(window.left)
            };
        }
        self.drawing = false;
        self.largest_batch = self.largest_batch.max(batch);
        self.drawn = self.drawn.max(drawn);
        self.in_hand = (self.in_hand + granted).checked_sub(1).ok_or(window.left)?;
        Ok(())
    }
}
