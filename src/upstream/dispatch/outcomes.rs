//! What the end of an attempt says of its backend: to the counters, to balancing and to ejection.

use std::time::Duration;

use tokio::time::Instant;

use super::Dispatch;
use crate::config::Balance;
use crate::upstream::{Fault, Member};

/// What a failure counts as in `peak_ewma`, where failing fast must not look like being fast.
const FAILURE_LATENCY: Duration = Duration::from_secs(1);
/// A client that leaves sooner has more likely changed its mind than lost its patience.
const LEAST_PATIENCE: Duration = Duration::from_secs(1);

/// A response that is counted for ejection once its body is over, since that may yet break off.
#[derive(Clone, Copy, PartialEq)]
pub enum Answer {
    None,
    Good,
    /// It does not count toward ejection, and is no sign of health either.
    Neutral,
}

impl Dispatch {
    /// The backend of the attempt under way, and how long that has taken.
    fn attempt(&self, now: Instant) -> Option<(&Member, Duration)> {
        Some((self.member()?, now - self.began?))
    }

    /// Takes note of the attempt's final head.
    pub fn answered(&mut self, status: u16, now: Instant) {
        let Some((member, latency)) = self.attempt(now) else {
            return;
        };
        let (eject, retry_on) = (&self.pool.settings.eject, &self.pool.settings.retry_on);
        member.state.answered(status, latency);
        let is_failure = eject.statuses.contains(status) || retry_on.statuses.contains(status);
        let is_error = is_failure || status >= 500;
        if is_failure {
            member.state.failed();
        }
        self.observe(member, latency, is_error, now);
        let fault = match is_error {
            true => (eject.statuses.contains(status)).then_some(Fault::Status(status)),
            false => (eject.slow && self.is_slow(latency)).then_some(Fault::Slow),
        };
        fault.inspect(|fault| self.pool.count_fault(member, *fault, &self.subject, now));
        self.answer = match fault {
            Some(_) => Answer::None,
            None if is_error || self.is_late(latency) => Answer::Neutral,
            None => Answer::Good,
        };
    }

    /// For TCP, where a connection is all the answer that there is.
    pub fn connected(&mut self, now: Instant) {
        if let Some((member, latency)) = self.attempt(now) {
            self.observe(member, latency, false, now);
            self.answer = Answer::Good;
            self.count_answer();
        }
    }

    /// Counts the response for ejection, once. For a stream that may last for hours, call it with the head.
    pub fn count_answer(&mut self) {
        match (
            std::mem::replace(&mut self.answer, Answer::None),
            self.member(),
        ) {
            (Answer::Good, Some(member)) => {
                (self.pool).count_success(member, &self.subject, &self.failed_on);
            }
            (Answer::Neutral, Some(member)) => member.state.ejection.end_streak(),
            (Answer::None, _) | (_, None) => {}
        }
    }

    /// Ends the attempt, and holds the fault against its backend.
    pub fn failed(&mut self, fault: Fault) {
        self.answer = Answer::None;
        let now = Instant::now();
        if let Some((member, took)) = self.attempt(now) {
            member.state.failed();
            member.health.doubt();
            self.observe(member, FAILURE_LATENCY.max(took), true, now);
            self.pool.count_fault(member, fault, &self.subject, now);
        }
        self.move_on();
    }

    /// The client has left before any head. Clients often give up sooner than `timeouts.response`,
    /// and a backend that hangs would then never be seen to fail.
    pub fn abandoned(&mut self) {
        let now = Instant::now();
        if let Some((member, waited)) = self.attempt(now) {
            let is_late = !self.subject.has_long_body && self.is_late(waited);
            let is_slow = waited >= LEAST_PATIENCE && self.is_slow(waited);
            if is_late || is_slow {
                self.observe(member, waited, true, now);
            }
            if is_late || (is_slow && self.pool.settings.eject.slow) {
                let fault = if is_late {
                    Fault::AttemptTimeout
                } else {
                    Fault::Slow
                };
                self.pool.count_fault(member, fault, &self.subject, now);
            }
        }
        self.end_attempt();
    }

    fn is_slow(&self, latency: Duration) -> bool {
        !self.subject.has_long_body && self.pool.is_slow(latency)
    }

    fn is_late(&self, latency: Duration) -> bool {
        self.subject.attempt_limit.is_some_and(|it| latency > it)
    }

    fn observe(&self, member: &Member, latency: Duration, is_error: bool, now: Instant) {
        if is_error {
            member.state.erred();
        }
        let balance = &self.pool.settings.balance;
        if balance.is_load_aware() {
            let averages = member.state.averages.local();
            averages.failure_rate.observe(is_error, now);
            if matches!(balance, Balance::PeakEwma) {
                averages.latency.observe(latency, now);
            }
        }
    }
}
