//! What this replica still has on a backend that is being drained.

use std::time::Duration;

use tokio::time::Instant;

use super::{Member, Pool};
use crate::config::{Affinity, AffinityMode};

pub struct Usage {
    /// Requests and TCP connections.
    pub in_flight: u64,
    /// In `cookie` mode only clients hold the pins, and all that is known is when the last may expire.
    pub cookies_expire_in: Option<Duration>,
}

impl Usage {
    pub fn is_over(&self) -> bool {
        self.in_flight == 0 && self.cookies_expire_in.is_none_or(|left| left.is_zero())
    }
}

impl Pool {
    pub fn usage_of(&self, member: &Member) -> Usage {
        let reading = member.read();
        // The sweep has yet to notice the requests that it has not counted.
        let is_noted = member.state.recent.lock().attempts() == reading.requests;
        let idle = member
            .state
            .last_used
            .age(Instant::now())
            .filter(|_| is_noted);
        let by_cookie = |it: &&Affinity| matches!(it.mode, AffinityMode::Cookie(_));
        let affinity = self.settings.affinity.as_ref().filter(by_cookie);
        let left = |it: &Affinity| {
            Affinity::cookie_lifetime(it.ttl).saturating_sub(idle.unwrap_or_default())
        };
        Usage {
            in_flight: reading.in_flight,
            cookies_expire_in: affinity.map(left),
        }
    }
}
