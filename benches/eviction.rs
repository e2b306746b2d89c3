//! The hit rates of three eviction policies, on Zipf traces with and without scans.

use cirque::eviction::Bounded;
use lru::LruCache;
use tinyufo::TinyUfo;

const OBJECTS: usize = 100_000;
const REQUESTS: usize = 2_000_000;
/// Each scan asks once for twice as many new objects as the cache holds.
const BETWEEN_SCANS: usize = 50_000;

/// Returns whether the object was there, and stores it if it was not.
type Policy = Box<dyn FnMut(u64) -> bool>;

/// From 1 to 16, by the object's number alone.
fn weight(object: u64) -> u64 {
    1 + fastrand::Rng::with_seed(object).u64(..16)
}

fn least_recently_used(capacity: u64) -> Policy {
    let (mut cache, mut held) = (LruCache::unbounded(), 0);
    Box::new(move |object| {
        let is_hit = cache.put(object, ()).is_some();
        held += if is_hit { 0 } else { weight(object) };
        while held > capacity
            && let Some((oldest, ())) = cache.pop_lru()
        {
            held -= weight(oldest);
        }
        is_hit
    })
}

fn quick_cache(capacity: u64) -> Policy {
    let mut cache = Bounded::new(capacity);
    Box::new(move |object| {
        let is_hit = cache.get(&object).is_some();
        if !is_hit {
            cache.insert(object, (), weight(object));
        }
        is_hit
    })
}

fn tiny_ufo(capacity: u64) -> Policy {
    let cache = TinyUfo::new(capacity as usize, capacity as usize / 8);
    Box::new(move |object| {
        let is_hit = cache.get(&object).is_some();
        if !is_hit {
            cache.put(object, (), weight(object) as u16);
        }
        is_hit
    })
}

fn zipf(exponent: f64) -> Vec<u64> {
    let sums = (1..=OBJECTS).scan(0.0, |sum, rank| {
        *sum += (rank as f64).powf(-exponent);
        Some(*sum)
    });
    let (sums, mut random) = (Vec::from_iter(sums), fastrand::Rng::with_seed(1));
    let draw = |_| {
        let point = random.f64() * sums[OBJECTS - 1];
        sums.partition_point(|sum| *sum < point) as u64
    };
    (0..REQUESTS).map(draw).collect()
}

/// Of the trace's own requests, in percent. A scan's are never hits.
fn hit_rate(mut policy: Policy, trace: &[u64], scan: u64) -> f64 {
    let (mut hits, mut unseen) = (0, OBJECTS as u64..);
    for requests in trace.chunks(BETWEEN_SCANS) {
        hits += requests.iter().filter(|object| policy(**object)).count();
        for object in unseen.by_ref().take(scan as usize) {
            policy(object);
        }
    }
    100.0 * hits as f64 / trace.len() as f64
}

fn main() {
    println!("| Zipf exponent | Cache | Scans | LRU | `quick_cache` | TinyUFO |");
    println!("|--:|--:|---|--:|--:|--:|");
    for exponent in [0.8, 1.0] {
        let trace = zipf(exponent);
        for (percent, has_scans) in [(1, false), (1, true), (10, false), (10, true)] {
            let held = OBJECTS as u64 * percent / 100;
            let (capacity, scan) = (held * 17 / 2, if has_scans { 2 * held } else { 0 });
            let policies = [least_recently_used, quick_cache, tiny_ufo];
            let rates =
                policies.map(|new| format!("{:.1}%", hit_rate(new(capacity), &trace, scan)));
            let scans = if has_scans { "yes" } else { "no" };
            println!(
                "| {exponent} | {percent}% | {scans} | {} |",
                rates.join(" | ")
            );
        }
    }
}
