//! The latest outcomes in a pool, against which a failing backend is compared.
//!
//! They are kept only while some of them are failures, so a sound pool's requests take no lock.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::streak::Streak;

const LENGTH: usize = 128;

#[derive(Debug, Default)]
pub struct Window {
    is_open: AtomicBool,
    outcomes: Mutex<Outcomes>,
}

#[derive(Debug, Default)]
struct Outcomes {
    latest: VecDeque<Outcome>,
    /// Outcomes are numbered from 1, and these are numbers.
    count: u64,
    opened_at: u64,
    last_failure: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub backend: u64,
    pub resource: Option<u64>,
    pub failed: bool,
}

/// How a pool has done, as seen from one backend that is failing.
#[derive(Debug, Default)]
pub struct Peers {
    pub successes: u32,
    pub failures: u32,
    /// Of those failures, the ones of backends that have done nothing but fail.
    pub failures_of_broken: u32,
    /// Of those successes, the ones since the streak began.
    pub successes_since: u32,
    /// One of them has since served something that the backend failed to.
    pub served_same_resource: bool,
    /// The backend itself ended an earlier streak with a success, and so fails only now and then.
    pub had_other_streak: bool,
}

impl Window {
    pub fn is_open(&self) -> bool {
        self.is_open.load(Relaxed)
    }

    /// Returns the failure's number.
    pub fn add_failure(&self, outcome: Outcome) -> u64 {
        let mut outcomes = self.outcomes.lock();
        outcomes.push(outcome);
        outcomes.last_failure = outcomes.count;
        if !self.is_open.swap(true, Relaxed) {
            outcomes.opened_at = outcomes.count;
        }
        outcomes.count
    }

    /// When workers contend there are plenty of successes, and leaving one out errs toward
    /// ejecting nobody.
    pub fn add_success(&self, outcome: Outcome) {
        if self.is_open.load(Relaxed)
            && let Some(mut outcomes) = self.outcomes.try_lock()
        {
            outcomes.push(outcome);
            if outcomes.count - outcomes.last_failure >= LENGTH as u64 {
                self.is_open.store(false, Relaxed);
            }
        }
    }

    pub fn peers_of(&self, backend: u64, streak: &Streak) -> Peers {
        let (own, mut theirs): (Vec<_>, Vec<_>) = {
            let outcomes = self.outcomes.lock();
            // Successes from before the trouble say nothing of how the pool does now.
            let numbers = streak.first.min(outcomes.opened_at)..=outcomes.count;
            let numbered = outcomes.latest.iter().copied().rev().zip(numbers.rev());
            numbered.partition(|(it, _)| it.backend == backend)
        };
        theirs.sort_unstable_by_key(|(it, _)| it.backend);
        let mut peers = Peers {
            had_other_streak: own
                .iter()
                .map(|(it, _)| it.failed)
                .skip_while(|failed| *failed)
                .any(|failed| failed),
            ..Peers::default()
        };
        for of_one in theirs.chunk_by(|(a, _), (b, _)| a.backend == b.backend) {
            let is_broken = of_one.len() > 1 && of_one.iter().all(|(it, _)| it.failed);
            for (outcome, number) in of_one {
                let served_since = !outcome.failed && *number > streak.first;
                peers.successes += u32::from(!outcome.failed);
                peers.failures += u32::from(outcome.failed);
                peers.failures_of_broken += u32::from(is_broken);
                peers.successes_since += u32::from(served_since);
                peers.served_same_resource |=
                    served_since && outcome.resource.is_some_and(|it| streak.includes(it));
            }
        }
        peers
    }
}

impl Outcomes {
    fn push(&mut self, outcome: Outcome) {
        if self.latest.len() == LENGTH {
            self.latest.pop_front();
        }
        self.latest.push_back(outcome);
        self.count += 1;
    }
}
