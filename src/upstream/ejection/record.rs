//! One backend's failures in a row, and its ejections.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use crossbeam_utils::atomic::AtomicCell;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::streak::{Sessions, Streak};
use crate::config::Eject;
use crate::upstream::{Fault, Subject};

/// Doubling stops here, unless `for` is longer.
const LONGEST: Duration = Duration::from_secs(300);
/// A backend starts afresh once it has served for this long, and for as long as it was out.
const PROBATION: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct Record {
    /// Unlike a member's index, it outlasts a reload.
    pub(super) id: u64,
    /// These two repeat what is under the lock, for requests to read.
    has_streak: AtomicBool,
    ejected: AtomicCell<Option<Sessions>>,
    history: Mutex<History>,
}

#[derive(Debug, Default)]
struct History {
    streak: Option<Streak>,
    latest: Option<Ejection>,
    counts: [u64; Fault::LABELS.len()],
}

#[derive(Clone, Copy, Debug)]
pub struct Ejection {
    /// The last of the failures in a row that led to it.
    pub fault: Fault,
    pub failures: u32,
    pub duration: Duration,
    pub until: Instant,
}

impl Default for Record {
    fn default() -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            has_streak: AtomicBool::new(false),
            ejected: AtomicCell::new(None),
            history: Mutex::default(),
        }
    }
}

impl Record {
    pub fn is_ejected(&self) -> bool {
        self.ejected.load().is_some()
    }

    pub fn sheds_sessions(&self) -> bool {
        self.ejected.load() == Some(Sessions::Move)
    }

    pub fn current(&self) -> Option<Ejection> {
        self.history.lock().latest.filter(|_| self.is_ejected())
    }

    /// How often it has been ejected, by the label of the fault.
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        Fault::LABELS.into_iter().zip(self.history.lock().counts)
    }

    pub fn end_streak(&self) {
        // Reading first keeps the line shared while all goes well.
        if self.has_streak.load(Relaxed) {
            let mut history = self.history.lock();
            history.streak = None;
            self.has_streak.store(false, Relaxed);
        }
    }

    /// `number` is the failure's in the pool's window.
    pub(super) fn extend_streak(&self, number: u64, fault: Fault, subject: &Subject, now: Instant) {
        let mut history = self.history.lock();
        let streak = (history.streak).get_or_insert_with(|| Streak::new(number, fault, now));
        streak.add(fault, subject, now);
        self.has_streak.store(true, Relaxed);
    }

    /// While it is ejected and keeps its sessions, one that it has failed need not wait for a trial.
    pub fn take_trial(&self, subject: &Subject, settings: &Eject) -> bool {
        let Some(after) = settings.after.filter(|_| self.has_streak.load(Relaxed)) else {
            return false;
        };
        let after = if self.is_ejected() { 0 } else { after.get() };
        (self.history.lock().streak.as_mut()).is_some_and(|it| it.take_trial(subject, after))
    }

    pub(super) fn streak(&self) -> Option<Streak> {
        self.history.lock().streak.clone()
    }

    /// `first` is how long a first ejection lasts.
    pub(super) fn eject(&self, streak: &Streak, sessions: Sessions, first: Duration) -> Ejection {
        let (mut history, now) = (self.history.lock(), Instant::now());
        let recent = (history.latest).filter(|it| now < it.until + it.duration.max(PROBATION));
        let duration = recent.map_or(first, |it| (it.duration * 2).min(LONGEST).max(first));
        history.counts[streak.latest.index()] += 1;
        self.ejected.store(Some(sessions));
        *history.latest.insert(Ejection {
            fault: streak.latest,
            failures: streak.length,
            duration,
            until: now + duration,
        })
    }

    /// For an ejected backend that has since been shown to fail the sessions that it kept.
    pub(super) fn shed_sessions(&self) -> bool {
        let (kept, shed) = (Some(Sessions::Stay), Some(Sessions::Move));
        self.ejected.compare_exchange(kept, shed).is_ok()
    }

    pub(super) fn restore(&self) {
        self.end_streak();
        self.ejected.store(None);
    }
}
