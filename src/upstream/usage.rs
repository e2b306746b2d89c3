//! What this replica still has on a backend that is being drained, or has been removed.

use std::time::Duration;

use tokio::time::Instant;

use super::backend::Backend;
use super::{Member, Pool};
use crate::config::{Affinity, AffinityMode};

pub struct Usage<'a> {
    pub id: &'a str,
    /// Requests and TCP connections.
    pub in_flight: u64,
    /// Since the last of them ended, or else since this process first had the backend.
    pub idle_for: Duration,
    /// In `cookie` mode only clients hold the pins, and all that is known is when the last may expire.
    pub cookies_expire_in: Option<Duration>,
    /// It gets no new work.
    pub is_held_back: bool,
}

impl<'a> Usage<'a> {
    fn of(id: &'a str, backend: &Backend) -> Self {
        let reading = backend.read();
        // The sweep has yet to notice the requests that it has not counted.
        let is_noted = backend.recent.lock().attempts() == reading.requests;
        let idle_for = backend.last_used.age(Instant::now()).filter(|_| is_noted);
        Self {
            id,
            in_flight: reading.in_flight,
            idle_for: idle_for.unwrap_or_default(),
            cookies_expire_in: None,
            is_held_back: true,
        }
    }

    pub fn is_over(&self) -> bool {
        self.in_flight == 0 && self.cookies_expire_in.is_none_or(|left| left.is_zero())
    }
}

impl Pool {
    /// For each member and each former member that answers to this name.
    pub fn usage_of(&self, name: &str) -> Vec<Usage<'_>> {
        let by_cookie = |it: &&Affinity| matches!(it.mode, AffinityMode::Cookie(_));
        let lifetime = (self.settings.affinity.as_ref().filter(by_cookie))
            .map(|it| Affinity::cookie_lifetime(it.ttl));
        let members = self
            .members
            .iter()
            .filter(|it| it.answers_to(name))
            .map(|member| {
                let usage = Usage::of(&member.id, &member.state);
                Usage {
                    cookies_expire_in: lifetime.map(|it| it.saturating_sub(usage.idle_for)),
                    is_held_back: member.is_held_back(),
                    ..usage
                }
            });
        // Their sessions have moved or ended, so only what is under way is left.
        let removed = self
            .removed
            .iter()
            .filter(|it| Member::names_for(&it.id).contains(&name));
        let removed = removed.map(|it| Usage {
            id: &it.id,
            in_flight: it.state.upgrade().map_or(0, |state| state.read().in_flight),
            idle_for: Duration::MAX,
            cookies_expire_in: None,
            is_held_back: true,
        });
        members.chain(removed).collect()
    }
}
