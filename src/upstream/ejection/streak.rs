//! A backend's failures in a row, and whether they single it out from its pool.

use std::time::Duration;

use tokio::time::Instant;

use super::window::Peers;
use crate::upstream::{Fault, Subject, Tie};

/// This many of anything are taken to be no accident: clients that fail, or requests that succeed.
const SEVERAL: u32 = 3;
/// A streak must be this unlikely, were the backend failing only as often as its peers.
const CHANCE: f64 = 1e-6;
/// A longer streak counts as this long, so that nobody is ejected while its peers fail two
/// requests in three, as they do just after an outage of them all.
const LONGEST_COUNTED: u32 = 32;
/// A pause makes all the answers in flight slow at once, and then it is over.
const SLOW_FOR: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub struct Streak {
    pub length: u32,
    pub latest: Fault,
    /// The number of its first failure in the pool's window.
    pub first: u64,
    began: Instant,
    lasted: Duration,
    is_only_slow: bool,
    /// It holds nothing but statuses for one URL, which any backend might give.
    is_of_one_url: bool,
    /// A backend that is only late still serves its sessions, which wait for it.
    sessions: Sessions,
    /// Its failures, counting those of a client that is tied to the backend only once.
    independent: u32,
    /// The latest few of each that differ.
    ties: Vec<Tie>,
    resources: Vec<u64>,
    length_at_trial: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sessions {
    Stay,
    Move,
}

/// What a streak is judged by.
pub struct Evidence<'a> {
    pub peers: &'a Peers,
    pub after: u32,
    /// Another backend has just served the very request that this one failed.
    pub is_shown_up: bool,
}

impl Streak {
    pub fn new(first: u64, fault: Fault, now: Instant) -> Self {
        Self {
            length: 0,
            latest: fault,
            first,
            began: now,
            lasted: Duration::ZERO,
            is_only_slow: true,
            is_of_one_url: true,
            sessions: Sessions::Stay,
            independent: 0,
            ties: Vec::new(),
            resources: Vec::new(),
            length_at_trial: 0,
        }
    }

    pub fn add(&mut self, fault: Fault, subject: &Subject, now: Instant) {
        (self.length, self.latest) = (self.length.saturating_add(1), fault);
        self.lasted = now.saturating_duration_since(self.began);
        self.is_only_slow &= fault == Fault::Slow;
        if !matches!(fault, Fault::Slow | Fault::AttemptTimeout) {
            self.sessions = Sessions::Move;
        }
        if subject.tie == Tie::None || remember(&mut self.ties, subject.tie) {
            self.independent = self.independent.saturating_add(1);
        }
        subject.resource.map(|it| remember(&mut self.resources, it));
        self.is_of_one_url &= matches!(fault, Fault::Status(_))
            && subject.resource.is_some_and(|it| self.resources == [it]);
    }

    pub fn includes(&self, resource: u64) -> bool {
        self.resources.contains(&resource)
    }

    /// True once for each `after` failures, for a request like those that failed.
    pub fn take_trial(&mut self, subject: &Subject, after: u32) -> bool {
        let is_alike = match subject.tie {
            Tie::None => self.is_of_one_url && subject.resource.is_some_and(|it| self.includes(it)),
            Tie::Hash(_) => self.ties.contains(&subject.tie),
            // A session is never sent elsewhere for a status, or for an answer that is only late.
            Tie::Session(_) => {
                matches!(self.latest, Fault::BrokenResponse | Fault::Timeout)
                    && self.ties.contains(&subject.tie)
            }
        };
        let is_due = is_alike && self.length - self.length_at_trial >= after;
        if is_due {
            self.length_at_trial = self.length;
        }
        is_due
    }

    /// `Some` if the backend should be ejected. `is_only_primary` says that its peers are
    /// backups, which get no requests to be compared by until it is, apart from trials.
    pub fn verdict(
        &self,
        evidence: &Evidence<'_>,
        is_only_primary: impl FnOnce() -> bool,
    ) -> Option<Sessions> {
        if self.is_only_slow && self.lasted < SLOW_FOR {
            return None;
        }
        if self.is_beyond_chance(evidence.peers) {
            if self.is_not_one_clients_doing(evidence) {
                return Some(self.sessions);
            }
            if evidence.is_shown_up {
                return Some(Sessions::Stay);
            }
        }
        let awaits_trial = self.is_of_one_url && !evidence.is_shown_up;
        let has_no_comparison = evidence.peers.failures == 0 && is_only_primary();
        (!self.is_only_slow && !awaits_trial && has_no_comparison).then_some(Sessions::Stay)
    }

    /// A request that fails anywhere fails on the peers too, unless its client is tied to this backend.
    fn is_not_one_clients_doing(&self, Evidence { peers, after, .. }: &Evidence<'_>) -> bool {
        let is_widespread = self.independent >= SEVERAL.min(*after) || peers.served_same_resource;
        // No request is the cause of a failed connect.
        self.latest == Fault::Connect
            || (is_widespread && peers.successes_since >= (after - 1).clamp(1, SEVERAL))
    }

    fn is_beyond_chance(&self, peers: &Peers) -> bool {
        // Broken backends must not shield each other while the rest are sound.
        let are_rest_sound =
            peers.successes >= SEVERAL && peers.failures == peers.failures_of_broken;
        let failures = if are_rest_sound { 0 } else { peers.failures };
        // When failures come at random, a few successes of the peers may be luck.
        let failures = failures + if peers.had_other_streak { SEVERAL } else { 0 };
        let their_rate = f64::from(failures) / f64::from((failures + peers.successes).max(1));
        their_rate.powi(self.length.min(LONGEST_COUNTED) as i32) < CHANCE
    }
}

/// Returns whether it is new.
fn remember<T: PartialEq>(latest: &mut Vec<T>, item: T) -> bool {
    let is_new = !latest.contains(&item);
    if is_new {
        latest.truncate(SEVERAL as usize - 1);
        latest.insert(0, item);
    }
    is_new
}
