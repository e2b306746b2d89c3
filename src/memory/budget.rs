//! How much of the budget is in use, counted so that workers seldom write to the same memory.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use serde::Serialize;

use crate::worker::{self, PerWorker};

/// All the workers' unshared changes together stay under this fraction of the limit.
const UNSHARED_FRACTION: u64 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Pressure {
    Low,
    /// Three quarters are in use. What only saves time or bandwidth is done without.
    High,
    /// All is in use. A connection gets only what a few small requests need.
    Full,
}

/// What was refused or delayed for lack of memory.
#[derive(Clone, Copy)]
pub enum Refusal {
    Compression,
    Mirror,
    Head,
    Stream,
    /// A new HTTP/2 connection was given few streams and small windows.
    Concurrency,
    /// An HTTP/2 connection had its window for uploads narrowed.
    Upload,
}

const REFUSALS: [&str; 6] = [
    "compression",
    "mirror",
    "head",
    "stream",
    "concurrency",
    "upload",
];

#[derive(Debug, Serialize)]
pub struct Reading {
    pub limit_bytes: u64,
    pub used_bytes: u64,
    pub encoder_limit_bytes: u64,
    pub encoder_bytes: u64,
    pub pressure: Pressure,
    pub refused: BTreeMap<&'static str, u64>,
}

pub struct Budget {
    limit: AtomicU64,
    encoder_limit: AtomicU64,
    /// A worker adds its changes to `shared` once they come to this much.
    batch: AtomicU64,
    shared: AtomicI64,
    unshared: PerWorker<AtomicI64>,
    encoders: CachePadded<AtomicU64>,
    refusals: CachePadded<[AtomicU64; REFUSALS.len()]>,
}

impl Default for Budget {
    /// With no limit.
    fn default() -> Self {
        Self {
            limit: u64::MAX.into(),
            encoder_limit: u64::MAX.into(),
            batch: u64::MAX.into(),
            shared: AtomicI64::default(),
            unshared: PerWorker::default(),
            encoders: CachePadded::default(),
            refusals: CachePadded::default(),
        }
    }
}

impl Budget {
    /// Returns whether either has changed.
    pub fn set_limits(&self, limit: u64, encoders: u64) -> bool {
        let batch = limit / UNSHARED_FRACTION / worker::count() as u64;
        self.batch.store(batch, Relaxed);
        // A worker that is idle would keep a batch that is too large for a lower limit.
        self.unshared.iter().for_each(|own| self.share(own));
        let before = (
            self.limit.swap(limit, Relaxed),
            self.encoder_limit.swap(encoders, Relaxed),
        );
        before != (limit, encoders)
    }

    pub fn add(&self, change: i64) {
        let own = self.unshared.local();
        let unshared = own.fetch_add(change, Relaxed) + change;
        if unshared.unsigned_abs() >= self.batch.load(Relaxed) {
            self.share(own);
        }
    }

    fn share(&self, unshared: &AtomicI64) {
        self.shared.fetch_add(unshared.swap(0, Relaxed), Relaxed);
    }

    /// As the calling worker sees it.
    pub fn pressure(&self) -> Pressure {
        self.pressure_at(self.used_with(self.unshared.local().load(Relaxed)))
    }

    pub fn is_far_over(&self) -> bool {
        self.used_with(self.unshared.local().load(Relaxed)) / 2 >= self.limit.load(Relaxed)
    }

    fn used_with(&self, unshared: i64) -> u64 {
        u64::try_from(self.shared.load(Relaxed) + unshared).unwrap_or(0)
    }

    fn pressure_at(&self, used: u64) -> Pressure {
        match self.limit.load(Relaxed) {
            limit if used < limit / 4 * 3 => Pressure::Low,
            limit if used < limit => Pressure::High,
            _ => Pressure::Full,
        }
    }

    pub fn take_encoder(&self, size: u64) -> bool {
        let limit = self.encoder_limit.load(Relaxed);
        let fits = |used: u64| Some(used + size).filter(|&after| after <= limit);
        self.pressure() == Pressure::Low && self.encoders.try_update(Relaxed, Relaxed, fits).is_ok()
    }

    pub fn return_encoder(&self, size: u64) {
        self.encoders.fetch_sub(size, Relaxed);
    }

    pub fn encoders_are_scarce(&self) -> bool {
        self.encoders.load(Relaxed) >= self.encoder_limit.load(Relaxed) / 2
    }

    pub fn count(&self, refusal: Refusal) {
        self.refusals[refusal as usize].fetch_add(1, Relaxed);
    }

    pub fn read(&self) -> Reading {
        let used = self.used_with(self.unshared.iter().map(|own| own.load(Relaxed)).sum());
        let counts = self.refusals.iter().map(|count| count.load(Relaxed));
        Reading {
            limit_bytes: self.limit.load(Relaxed),
            used_bytes: used,
            encoder_limit_bytes: self.encoder_limit.load(Relaxed),
            encoder_bytes: self.encoders.load(Relaxed),
            pressure: self.pressure_at(used),
            refused: REFUSALS.into_iter().zip(counts).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: i64 = 1 << 20;

    fn of_64_mib() -> Budget {
        let budget = Budget::default();
        budget.set_limits(64 << 20, 8 << 20);
        budget
    }

    #[test]
    fn pressure_rises_at_three_quarters_and_at_the_limit_and_falls_again() {
        let budget = of_64_mib();
        for (change, pressure) in [
            (48 * MIB - 1, Pressure::Low),
            (1, Pressure::High),
            (16 * MIB - 1, Pressure::High),
            (1, Pressure::Full),
            (-64 * MIB, Pressure::Low),
        ] {
            budget.add(change);
            assert_eq!(budget.pressure(), pressure);
        }
        assert_eq!(budget.read().used_bytes, 0);
    }

    #[test]
    fn a_small_change_is_read_but_not_written_where_workers_share() {
        let budget = of_64_mib();
        budget.add(10_000);

        assert_eq!(budget.shared.load(Relaxed), 0);
        assert_eq!(budget.read().used_bytes, 10_000);

        budget.add(4 * MIB);
        assert_eq!(budget.shared.load(Relaxed), 4 * MIB + 10_000);
    }

    #[test]
    fn an_encoder_needs_room_in_the_encoders_part_and_low_pressure() {
        let budget = of_64_mib();
        assert!(budget.take_encoder(6 << 20));
        assert!(!budget.take_encoder(3 << 20));
        assert!(budget.take_encoder(2 << 20));

        budget.return_encoder(8 << 20);
        budget.add(48 * MIB);
        assert!(!budget.take_encoder(1));
    }
}
