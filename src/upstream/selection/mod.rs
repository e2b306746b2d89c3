//! Which backend gets a request.

mod rendezvous;
mod routing_cache;
mod table;

use std::sync::atomic::Ordering::Relaxed;

use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use self::routing_cache::Alive;
pub(super) use self::routing_cache::RoutingCache;
use self::table::Key;
use super::member::Tier;
use super::{Member, Pool, Standing};
use crate::config::{Balance, WhenAllDown};

/// How far to look for a second, different backend to compare the first with.
const RIVAL_STEPS: usize = 8;
/// The part of its turns that a failing backend keeps, by which it is seen to recover.
const LEAST_TRUST: f64 = 0.02;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unavailable {
    NoneAlive,
    /// Every backend that could take the request is at the pool's `max`.
    Busy,
}

impl Pool {
    /// The index of a member that is not among `avoid`; `key` is for `hash`.
    pub fn select(&self, key: u64, avoid: &[usize]) -> Result<usize, Unavailable> {
        self.routing
            .with(self, |alive| self.pick(alive, key, avoid))
    }

    /// Whether any backend is in service for new work.
    pub fn has_alive(&self) -> bool {
        let is_alive = |it: &Member| matches!(it.tier(), Some(Tier::Primary | Tier::Backup));
        self.members.iter().any(is_alive)
    }

    /// Whether a request should go to a member that is not among `avoid`, rather than stay with
    /// a backend that may yet serve it. An ejected one is no better.
    pub(super) fn has_alternative(&self, avoid: impl Fn(usize) -> bool) -> bool {
        self.serving()
            .any(|it| !avoid(it.index) && self.has_capacity(it))
    }

    /// The members that get new requests, and are not ejected.
    pub(super) fn serving(&self) -> impl Iterator<Item = &Member> {
        let takes_down = self.tries_down_backends();
        let serves =
            move |it: &&Member| it.tier().is_some_and(|tier| takes_down || !tier.is_down());
        (self.members.iter().filter(serves)).filter(|it| !it.state.ejection.is_ejected())
    }

    fn tries_down_backends(&self) -> bool {
        self.settings.when_all_down == WhenAllDown::Try
            && (self.members.iter()).all(|it| it.tier().is_none_or(Tier::is_down))
    }

    /// Whether a session that can move should stay on this member.
    pub fn keeps_sessions_on(&self, member: &Member) -> bool {
        match member.standing() {
            Standing::Up | Standing::Draining => true,
            Standing::Ejected => !member.state.ejection.sheds_sessions(),
            // Verdicts change one at a time, also when all the probes fail or recover together.
            Standing::Down if self.settings.when_all_down == WhenAllDown::Try => {
                let is_better = |it: &Member| {
                    it.standing() == Standing::Up && it.health.passed_while_failed(&member.health)
                };
                !member.state.ejection.sheds_sessions() && !self.members.iter().any(is_better)
            }
            Standing::Down | Standing::Disabled => false,
        }
    }

    /// Goes through a tier's backends in the order of the pool's table.
    fn draw(
        &self,
        from: Option<&Alive>,
        tier: Tier,
        key: Key,
        mut accept: impl FnMut(usize) -> bool,
    ) -> Option<usize> {
        if let Some(alive) = from {
            return alive.tables[tier as usize].find(key, accept);
        }
        let in_tier = |index: usize| self.members[index].tier() == Some(tier);
        // A walk over an empty tier would move the round robin on.
        (0..self.members.len()).find(|&index| in_tier(index))?;
        self.routing
            .everyone
            .find(key, |index| in_tier(index) && accept(index))
    }

    fn pick(&self, from: Option<&Alive>, key: u64, avoid: &[usize]) -> Result<usize, Unavailable> {
        let start = Key {
            hash: key,
            is_retry: !avoid.is_empty(),
        };
        let untried = |index| !avoid.contains(&index);
        for tier in Tier::ALL {
            // With none to avoid, coming this far shows that the other tiers are empty.
            let tries = self.settings.when_all_down == WhenAllDown::Try;
            if tier == Tier::Down && !(tries && (avoid.is_empty() || self.tries_down_backends())) {
                break;
            }
            let picked = match tier {
                Tier::Backup => self.backup_levels.iter().find_map(|&level| {
                    let in_level = |index: usize| self.members[index].settings.level == level;
                    self.pick_in(from, tier, start, |index| in_level(index) && untried(index))
                }),
                _ => self.pick_in(from, tier, start, untried),
            };
            if let Some(picked) = picked {
                return picked;
            }
        }
        Err(Unavailable::NoneAlive)
    }

    /// `None` if the tier has no backend that is `eligible`.
    fn pick_in(
        &self,
        from: Option<&Alive>,
        tier: Tier,
        start: Key,
        eligible: impl Fn(usize) -> bool + Copy,
    ) -> Option<Result<usize, Unavailable>> {
        let open = |index| eligible(index) && self.has_capacity(&self.members[index]);
        let warm = |index| {
            open(index) && self.passes_slow_start(index, start.hash) && self.is_trusted(index)
        };
        if let Some(first) = self.draw(from, tier, start, warm) {
            return Some(Ok(self.better_of_two(from, tier, first, warm)));
        }
        if let Some(cold) = self.draw(from, tier, start, open) {
            return Some(Ok(cold));
        }
        self.draw(from, tier, start, eligible)
            .map(|_| Err(Unavailable::Busy))
    }

    fn passes_slow_start(&self, index: usize, key: u64) -> bool {
        if self.settings.slow_start.is_zero() {
            return true;
        }
        // Under `hash` the key decides, so that it moves to the backend once and then stays.
        let lot = match self.settings.balance {
            Balance::Hash(_) => xxh3_64_with_seed(b"slow start", key),
            _ => fastrand::u64(..),
        };
        let warmth = self.members[index].warmth(self.settings.slow_start, Instant::now());
        lot as f64 / u64::MAX as f64 <= warmth
    }

    /// A backend that fails at once has no load and no latency, and would win every comparison.
    /// So it is left out of them, the more often the more it fails.
    fn is_trusted(&self, index: usize) -> bool {
        let rate = || {
            self.members[index]
                .state
                .averages
                .local()
                .failure_rate
                .get()
        };
        !self.settings.balance.is_load_aware()
            || rate().is_none_or(|rate| fastrand::f64() < (1.0 - rate).powi(2).max(LEAST_TRUST))
    }

    /// Comparing two random backends spreads load nearly as well as comparing all of them.
    fn better_of_two(
        &self,
        from: Option<&Alive>,
        tier: Tier,
        first: usize,
        accept: impl Fn(usize) -> bool,
    ) -> usize {
        let cost: fn(&Member) -> f64 = match self.settings.balance {
            Balance::LeastRequests => |member| f64::from(member.state.load.load(Relaxed)),
            Balance::PeakEwma => |member| {
                // The floor keeps a backend that has not answered yet from looking free.
                let latency = member
                    .state
                    .averages
                    .local()
                    .latency
                    .seconds(Instant::now());
                latency.max(1e-4) * (member.state.in_flight_on_this_worker() + 1) as f64
            },
            Balance::RoundRobin | Balance::Random | Balance::Hash(_) => return first,
        };
        let weighted = |index: usize| {
            let member = &self.members[index];
            cost(member) / f64::from(member.settings.weight.get())
        };
        let mut steps = 0;
        let rival = self.draw(from, tier, Key::default(), |index| {
            steps += 1;
            (index != first || steps > RIVAL_STEPS) && accept(index)
        });
        rival
            .filter(|&rival| weighted(rival) < weighted(first))
            .unwrap_or(first)
    }
}

#[cfg(test)]
pub(super) mod tests;
