//! The order in which a pool's backends are considered.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::config::{Backend, Balance};
use crate::worker::PerWorker;

/// Beyond these sizes weights are scaled down, though never below one slot for each backend.
const MAX_SCHEDULE: u64 = 1 << 17;
const MAX_RING: u64 = 1 << 20;
const RING_POINTS_PER_WEIGHT: u64 = 160;
/// After this many refusals, asking each member once is cheaper than finishing a hopeless lap.
const LONG_WALK: usize = 32;

/// Slots on a circle, as many for each backend as its weight calls for.
#[derive(Debug)]
pub struct Table {
    slots: Box<[Slot]>,
    members: Box<[usize]>,
    start: Start,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    point: u32,
    member: u32,
}

#[derive(Debug)]
enum Start {
    RoundRobin(PerWorker<AtomicUsize>),
    AtRandom,
    AtKey,
}

/// What decides where a request's walk begins.
#[derive(Clone, Copy, Default)]
pub struct Key {
    pub hash: u64,
    /// A retry takes nobody's turn, or the backend that it left would get the next request too.
    pub is_retry: bool,
}

impl Table {
    pub fn new<'a>(balance: &Balance, backends: impl Iterator<Item = &'a Backend>) -> Self {
        let backends: Vec<_> = backends.collect();
        let (mut slots, start) = match balance {
            Balance::Hash(_) => (ring(&backends), Start::AtKey),
            Balance::RoundRobin => (schedule(&backends), Start::RoundRobin(PerWorker::default())),
            _ => (schedule(&backends), Start::AtRandom),
        };
        slots.sort_unstable();
        Self {
            slots: slots.into(),
            members: (0..backends.len()).collect(),
            start,
        }
    }

    /// The same circle without the other members, so that what is left keeps its order.
    pub fn only(&self, keep: impl Fn(usize) -> bool) -> Self {
        let kept = self.slots.iter().filter(|slot| keep(slot.member as usize));
        let slots: Box<[Slot]> = kept.copied().collect();
        // Starting anywhere keeps frequent rebuilds from favouring the first backend.
        let anywhere = || AtomicUsize::new(fastrand::usize(..slots.len().max(1)));
        let start = match self.start {
            Start::RoundRobin(_) => Start::RoundRobin(PerWorker::new(anywhere)),
            Start::AtRandom => Start::AtRandom,
            Start::AtKey => Start::AtKey,
        };
        Self {
            slots,
            members: self.members.iter().copied().filter(|&m| keep(m)).collect(),
            start,
        }
    }

    pub fn size(&self) -> usize {
        self.slots.len()
    }

    pub fn find(&self, key: Key, mut accept: impl FnMut(usize) -> bool) -> Option<usize> {
        let (mut position, cursor) = match &self.start {
            Start::RoundRobin(next) if !key.is_retry => {
                (next.local().load(Relaxed), Some(next.local()))
            }
            Start::RoundRobin(_) | Start::AtRandom => (fastrand::usize(..self.size().max(1)), None),
            Start::AtKey => (
                self.slots
                    .partition_point(|slot| slot.point < key.hash as u32),
                None,
            ),
        };
        for steps in 0..self.size() {
            if steps == LONG_WALK && !self.members.iter().any(|&member| accept(member)) {
                break;
            }
            if position >= self.size() {
                position = 0;
            }
            let member = self.slots.get(position)?.member as usize;
            position += 1;
            if let Some(cursor) = cursor {
                cursor.store(position, Relaxed);
            }
            if accept(member) {
                return Some(member);
            }
        }
        None
    }
}

/// Slots for each backend: its weight times `unit`, halved as often as it takes to fit `max`.
fn counts(backends: &[&Backend], unit: u64, max: u64) -> Vec<u64> {
    let wanted = backends.iter().map(|b| u64::from(b.weight.get()) * unit);
    let divisor = wanted
        .clone()
        .sum::<u64>()
        .div_ceil(max)
        .next_power_of_two();
    wanted.map(|count| (count / divisor).max(1)).collect()
}

/// Spaces each backend's slots evenly, and staggers those of backends that weigh the same.
fn schedule(backends: &[&Backend]) -> Vec<Slot> {
    let mut peers = HashMap::<u64, Vec<u32>>::new();
    for (count, member) in counts(backends, 1, MAX_SCHEDULE).into_iter().zip(0..) {
        peers.entry(count).or_default().push(member);
    }
    let spread = |(count, members): (u64, Vec<u32>)| {
        let total = count * members.len() as u64;
        let picks = (0..total).zip(members.into_iter().cycle());
        picks.map(move |(pick, member)| Slot {
            point: (((2 * pick + 1) << 31) / total) as u32,
            member,
        })
    };
    peers.into_iter().flat_map(spread).collect()
}

/// Points depend on the name alone, so that replicas agree and other members do not matter.
fn ring(backends: &[&Backend]) -> Vec<Slot> {
    let counts = counts(backends, RING_POINTS_PER_WEIGHT, MAX_RING);
    let members = backends.iter().zip(counts).zip(0..);
    let points = members.flat_map(|((backend, count), member)| {
        (0..count).map(move |seed| Slot {
            point: xxh3_64_with_seed(backend.name.as_bytes(), seed) as u32,
            member,
        })
    });
    points.collect()
}
