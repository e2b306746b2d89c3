//! Every pin of the fleet, whoever wrote it: what a replica goes by when the store fails or has
//! lost one. No request reads this otherwise.

mod pool;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;

use super::contract::DELETION_MEMORY;
use super::{Digest, Entry, Held, KnownPin, State, clock, shards};
use pool::{PARTS, Pin, PoolPins, Stage, second};

/// The pins of one pool.
pub struct PoolKeys {
    /// Each key is this and 32 hexadecimal digits.
    pub prefix: String,
    pub ttl: Duration,
    /// The values to expect, which a notice's digest is enough to tell apart.
    pub names: Vec<Bytes>,
    /// Whether the replicas choose a new pin's value, and so have to agree on it.
    pub assigns: bool,
}

/// Callers order the changes to one key.
pub struct Followed {
    pools: ArcSwap<Vec<Arc<PoolPins>>>,
    capacity: usize,
    /// Each of the two is bounded by itself, so that endings crowd out no session.
    live: AtomicUsize,
    others: AtomicUsize,
    scan: AtomicU16,
    /// Whether a pin has found no room, and so is still missing.
    overflowed: AtomicBool,
}

impl Followed {
    pub fn new(capacity: NonZeroUsize) -> Self {
        Self {
            pools: ArcSwap::default(),
            capacity: capacity.get(),
            live: 0.into(),
            others: 0.into(),
            scan: 0.into(),
            overflowed: false.into(),
        }
    }

    /// Follows these pools from now on, and returns whether any is new.
    pub fn configure(&self, pools: &[PoolKeys]) -> bool {
        let (old, mut has_new) = (self.pools(), false);
        let pools = pools.iter().map(|keys| {
            let kept = old.iter().find(|it| it.prefix == keys.prefix).cloned();
            has_new |= kept.is_none();
            let pool = kept.unwrap_or_else(|| Arc::new(PoolPins::new(&keys.prefix)));
            pool.configure(keys);
            pool
        });
        let pools: Vec<_> = pools.collect();
        let is_dropped = |pool: &&Arc<PoolPins>| !pools.iter().any(|it| Arc::ptr_eq(it, pool));
        for part in old.iter().filter(is_dropped).flat_map(|pool| &pool.parts) {
            let pins = std::mem::take(&mut part.lock().pins);
            pins.values().for_each(|pin| free(self.count_of(pin), 1));
        }
        self.pools.store(Arc::new(pools));
        has_new
    }

    fn pools(&self) -> Arc<Vec<Arc<PoolPins>>> {
        self.pools.load_full()
    }

    /// Each pool with the number of each of its parts, for work that must not hold up notices.
    pub fn parts(&self) -> impl Iterator<Item = (Arc<PoolPins>, usize)> + use<> {
        let pools = self.pools();
        (0..pools.len() * PARTS).map(move |at| (pools[at / PARTS].clone(), at % PARTS))
    }

    pub fn len(&self) -> usize {
        self.live.load(Relaxed) + self.others.load(Relaxed)
    }

    pub fn covers(&self, key: &str) -> bool {
        self.with(key, |_, _| ()).is_some()
    }

    /// `None` if there is no telling. A pin whose time is up is still given, with none left.
    pub fn state(&self, key: &str, shard: usize) -> Option<State> {
        self.with(key, |pool, hash| {
            let pin = pool.part(hash).pins.get(&hash).copied();
            let is_whole = pool.gaps.load(Relaxed) & shards::bit(shard) == 0;
            pin.map_or(is_whole.then_some(State::Absent), |pin| pool.state(pin))
        })?
    }

    /// What is known of the key, if `stored` is an earlier value. Every write gives a pin a whole
    /// lifetime, so of two values the earlier expires sooner.
    pub fn later_than(&self, key: &str, stored: &Entry) -> Option<State> {
        self.with(key, |pool, hash| {
            let pin = *pool.part(hash).pins.get(&hash)?;
            let beyond_lifetime = match pin.stage {
                Stage::Live if pin.name != Digest::of(&stored.value) => Duration::ZERO,
                Stage::Ended => DELETION_MEMORY.saturating_sub(pool.lifetime()),
                Stage::Live | Stage::Lapsed => return None,
            };
            let is_later = pin.time_left().saturating_sub(beyond_lifetime) > stored.ttl;
            pool.state(pin).filter(|_| is_later)
        })?
    }

    pub fn noticed(&self, key: &str, holds: Option<Digest>) {
        self.with(key, |pool, hash| {
            let held = pool.part(hash).pins.get(&hash).copied();
            let is_known = |it: &Pin| it.is_live() && Some(it.name) == holds;
            let ttl = match (holds, held.filter(is_known)) {
                // It may have been written back, which gives it no more time.
                (_, Some(known)) => known.time_left(),
                (Some(name), _) if pool.has_name(name) => pool.lifetime(),
                // Overdue at once, so that its name is read.
                (Some(_), _) => Duration::ZERO,
                (None, _) => pool.lifetime().max(DELETION_MEMORY),
            };
            self.insert(pool, hash, holds, ttl);
        });
    }

    /// Takes what the store has said. A pin that it has lost stays for as long as it was to last.
    pub fn read(&self, key: &str, state: &State) {
        self.with(key, |pool, hash| match state {
            State::Live(pin) => self.insert(pool, hash, Some(pool.learn_name(&pin.value)), pin.ttl),
            State::Deleted(ttl) => self.insert(pool, hash, None, *ttl),
            State::Absent => {
                let held = pool.part(hash).pins.get(&hash).copied();
                if let Some(mut pin) = held.filter(|it| it.time_left().is_zero()) {
                    let doubted_until = pool.doubted_until.load(Relaxed);
                    let lapses = pin.is_live() && clock::now() < doubted_until;
                    (pin.stage, pin.expires) = (Stage::Lapsed, second(doubted_until));
                    self.replace(pool, hash, lapses.then_some(pin));
                }
            }
        });
    }

    /// Notes that the store may have lost renewals. They are not announced, so any pin may have had
    /// a whole lifetime left.
    pub fn doubt_expiries(&self) {
        for pool in self.pools.load().iter() {
            (pool.doubted_until).store(clock::after(pool.lifetime()), Relaxed);
        }
    }

    /// Whether the key's pin may have been renewed beyond its known time, and then lost.
    pub fn is_expiry_doubted(&self, key: &str) -> bool {
        self.with(key, |pool, _| {
            clock::now() < pool.doubted_until.load(Relaxed)
        }) == Some(true)
    }

    /// For each prefix, how many more milliseconds that holds.
    pub fn expiry_doubts(&self) -> BTreeMap<String, u64> {
        let left = |pool: &PoolPins| clock::millis(clock::until(pool.doubted_until.load(Relaxed)));
        (self.pools().iter())
            .map(|pool| (pool.prefix.clone(), left(pool)))
            .collect()
    }

    pub fn inherit_expiry_doubts(&self, doubts: &BTreeMap<String, u64>) {
        for pool in self.pools().iter() {
            let left = Duration::from_millis(doubts.get(&pool.prefix).copied().unwrap_or(0));
            pool.doubted_until.fetch_max(clock::after(left), Relaxed);
        }
    }

    /// The keys in one part of a pool whose TTL is to be read again.
    pub fn overdue(&self, pool: &PoolPins, part: usize) -> Vec<String> {
        let mut part = pool.parts[part].lock();
        let before = part.pins.len();
        let overdue = part.overdue();
        free(&self.others, before - part.pins.len());
        overdue.into_iter().map(|hash| pool.key(hash)).collect()
    }

    /// The keys in one part of a pool that the store has not shown since the latest scan began.
    pub fn unseen(&self, pool: &PoolPins, part: usize, with_endings: bool) -> Vec<String> {
        let (part, scan) = (pool.parts[part].lock(), self.scan.load(Relaxed));
        let is_unseen = |pin: &Pin| pin.scan != scan && (pin.is_live() || with_endings);
        let unseen = part.pins.iter().filter(|(_, pin)| is_unseen(pin));
        unseen.map(|(&hash, _)| pool.key(hash)).collect()
    }

    /// Notes that changes to these shards may have gone unseen.
    pub fn missed(&self, shards: u64) {
        for pool in self.pools.load().iter() {
            pool.gaps.fetch_or(shards, Relaxed);
        }
    }

    pub fn begin_scan(&self) {
        self.scan.fetch_add(1, Relaxed);
    }

    /// Notes that no pin under this prefix is missing from these shards.
    pub fn caught_up(&self, prefix: &str, shards: u64) {
        for pool in self.pools.load().iter() {
            if pool.prefix == prefix && !self.has_overflowed() {
                pool.gaps.fetch_and(!shards, Relaxed);
            }
        }
    }

    /// For each prefix, the shards from which pins may be missing.
    pub fn gaps(&self) -> BTreeMap<String, u64> {
        let gaps = |pool: &Arc<PoolPins>| (pool.prefix.clone(), pool.gaps.load(Relaxed));
        self.pools().iter().map(gaps).collect()
    }

    pub fn is_caught_up(&self) -> bool {
        let pools = self.pools.load();
        !pools.is_empty() && pools.iter().all(|it| it.gaps.load(Relaxed) == 0)
    }

    /// How many live pins under this prefix hold one of these values. `None` if some may be missing.
    pub fn count(&self, prefix: &str, values: &[&[u8]]) -> Option<usize> {
        let (pools, wanted) = (
            self.pools(),
            Vec::from_iter(values.iter().map(|it| Digest::of(it))),
        );
        let pool = (pools.iter()).find(|it| it.prefix == prefix && it.gaps.load(Relaxed) == 0)?;
        let is_wanted = |pin: &&Pin| pin.is_live() && wanted.contains(&pin.name);
        let counts = pool
            .parts
            .iter()
            .map(|part| part.lock().pins.values().filter(is_wanted).count());
        Some(counts.sum())
    }

    pub fn has_overflowed(&self) -> bool {
        self.overflowed.load(Relaxed)
    }

    /// If pins were left out for which there may be room by now, calls `look_again` to find them.
    pub fn use_room(&self, look_again: impl FnOnce()) {
        let has_room = self.live.load(Relaxed) < self.capacity - self.capacity / 10;
        if has_room && self.has_overflowed() {
            look_again();
            self.overflowed.store(false, Relaxed);
        }
    }

    pub fn export(&self) -> Vec<KnownPin> {
        let mut exported = Vec::with_capacity(self.len());
        for pool in self.pools().iter() {
            for part in &pool.parts {
                let pins = part.lock().pins.clone();
                exported.extend(pins.into_iter().filter_map(|(hash, pin)| {
                    Some(KnownPin {
                        key: pool.key(hash),
                        value: pool.state(pin)?.live().map(|entry| entry.value),
                        ttl: match pin.stage {
                            Stage::Lapsed => Duration::ZERO,
                            Stage::Live | Stage::Ended => pin.time_left(),
                        },
                        held: Held::Followed,
                    })
                }));
            }
        }
        exported
    }

    /// Takes a pin from another process, unless this one has word of it from the store.
    pub fn inherit(&self, pin: &KnownPin) {
        self.with(&pin.key, |pool, hash| {
            if !pool.part(hash).pins.contains_key(&hash) {
                let name = pin.value.as_ref().map(|name| pool.learn_name(name));
                self.insert(pool, hash, name, pin.ttl);
            }
        });
    }

    fn with<T>(&self, key: &str, act: impl FnOnce(&PoolPins, u128) -> T) -> Option<T> {
        let pools = self.pools.load();
        let (pool, hash) = pools.iter().find_map(|it| Some((it, it.hash_in(key)?)))?;
        Some(act(pool, hash))
    }

    fn insert(&self, pool: &PoolPins, hash: u128, name: Option<Digest>, ttl: Duration) {
        let pin = Pin::new(name, ttl, self.scan.load(Relaxed));
        self.replace(pool, hash, Some(pin));
    }

    /// The pins that are here stay, so that a flood of new keys displaces no session.
    fn replace(&self, pool: &PoolPins, hash: u128, new: Option<Pin>) {
        let mut part = pool.part(hash);
        if let Some(old) = part.pins.get(&hash) {
            free(self.count_of(old), 1);
        }
        let has_room = |pin: &Pin| self.count_of(pin).load(Relaxed) < self.capacity;
        if let Some(pin) = new.filter(has_room) {
            self.count_of(&pin).fetch_add(1, Relaxed);
            part.earliest = part.earliest.min(pin.expires);
            part.pins.insert(hash, pin);
            return;
        }
        part.pins.remove(&hash);
        if new.is_some_and(|pin| pin.is_live()) {
            pool.gaps.store(shards::ALL, Relaxed);
            if !self.overflowed.swap(true, Relaxed) {
                log::warn!(
                    "the fleet has more pins than the {} that this replica may follow, so an \
                    outage can misroute some; raise `store.capacity`, or set `store.follow: false`",
                    self.capacity
                );
            }
        }
    }

    fn count_of(&self, pin: &Pin) -> &AtomicUsize {
        match pin.stage {
            Stage::Live => &self.live,
            Stage::Lapsed | Stage::Ended => &self.others,
        }
    }
}

fn free(count: &AtomicUsize, freed: usize) {
    let less = |count: usize| Some(count.saturating_sub(freed));
    let _ = count.try_update(Relaxed, Relaxed, less);
}
