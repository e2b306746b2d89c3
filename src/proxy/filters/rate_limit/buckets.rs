//! Each client's recent use of a limit, in a table of fixed greatest size.

use std::collections::HashMap;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::allowance::Share;
use crate::config::RateLimit;

const SHARDS: usize = 64;
/// Just fills a map of 4,096 slots.
const PER_SHARD: usize = 3584;

type Shard = HashMap<u128, Bucket, ahash::RandomState>;

pub struct Buckets(Box<[CachePadded<Mutex<Shard>>]>);

pub struct Bucket {
    /// When all that the client has used will have been earned back.
    even_at: Instant,
    pub share: Share,
}

impl Bucket {
    /// The generic cell rate algorithm: a token bucket that is kept as one instant.
    pub fn take(&mut self, limit: &RateLimit, now: Instant) -> Result<(), Duration> {
        let price = limit.per / limit.requests.get();
        let debt = self.even_at.saturating_duration_since(now);
        match debt.checked_sub(price * (limit.burst.get() - 1)) {
            Some(wait) if !wait.is_zero() => Err(wait),
            _ => {
                self.even_at = now + debt + price;
                Ok(())
            }
        }
    }
}

impl Default for Buckets {
    fn default() -> Self {
        Self((0..SHARDS).map(|_| CachePadded::default()).collect())
    }
}

impl Buckets {
    pub fn with<T>(&self, key: u128, now: Instant, visit: impl FnOnce(&mut Bucket) -> T) -> T {
        let mut shard = self.0[key as usize % SHARDS].lock();
        if shard.len() >= PER_SHARD && !shard.contains_key(&key) {
            forget_the_lighter_half(&mut shard);
        }
        visit(shard.entry(key).or_insert_with(|| Bucket {
            even_at: now,
            share: Share::default(),
        }))
    }
}

/// Those who owe most are kept, so that a flood of new keys does not free them.
fn forget_the_lighter_half(shard: &mut Shard) {
    let mut all: Vec<_> = shard.drain().collect();
    all.select_nth_unstable_by_key(PER_SHARD / 2, |(_, bucket)| bucket.even_at);
    shard.extend(all.drain(PER_SHARD / 2..));
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU32;

    use super::*;

    const LIMIT: RateLimit = RateLimit {
        requests: NonZeroU32::new(2).unwrap(),
        per: Duration::from_secs(2),
        burst: NonZeroU32::new(3).unwrap(),
        header: None,
        shared: false,
        scope: Vec::new(),
    };

    #[test]
    fn a_burst_is_allowed_at_once_and_then_the_rate() {
        let (buckets, start, second) = (Buckets::default(), Instant::now(), Duration::from_secs(1));
        let take = |now| buckets.with(1, now, |bucket| bucket.take(&LIMIT, now));
        assert_eq!([start; 4].map(take), [Ok(()), Ok(()), Ok(()), Err(second)]);
        assert_eq!([start + second; 2].map(take), [Ok(()), Err(second)]);
    }

    #[test]
    fn a_flood_of_keys_neither_grows_the_table_nor_frees_a_heavy_user() {
        let (buckets, now) = (Buckets::default(), Instant::now());
        let take = |key| buckets.with(key * SHARDS as u128, now, |bucket| bucket.take(&LIMIT, now));
        while take(0).is_ok() {}
        (1..10 * PER_SHARD as u128).try_for_each(take).unwrap();

        assert!(buckets.0[0].lock().len() <= PER_SHARD);
        assert!(take(0).is_err());
    }
}
