//! Notices when a file of the configuration has changed, for `watch`.

use std::future::pending;
use std::time::Duration;

use tokio::time::{Interval, MissedTickBehavior, interval};

use super::reload::with_files;
use crate::config::Inputs;

const INTERVAL: Duration = Duration::from_millis(500);

pub struct Watcher {
    /// As the latest attempt to load found them.
    loaded: Inputs,
    /// As the latest look found them.
    seen: Inputs,
    ticks: Interval,
}

impl Watcher {
    pub fn new(loaded: Inputs) -> Self {
        let mut ticks = interval(INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self {
            seen: loaded.clone(),
            loaded,
            ticks,
        }
    }

    /// Ends once the files have changed and then stayed the same from one look to the next. That leaves
    /// time for a write to finish, and for a new certificate's key to follow it.
    pub async fn changed(&mut self, is_watching: bool) {
        if !is_watching {
            return pending().await;
        }
        loop {
            self.ticks.tick().await;
            let loaded = self.loaded.clone();
            let Ok(now) = with_files(move || Ok(loaded.now())).await else {
                continue;
            };
            if now == self.seen && now != self.loaded {
                self.loaded = now;
                return;
            }
            self.seen = now;
        }
    }
}
