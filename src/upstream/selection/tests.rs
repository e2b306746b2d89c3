//! Each case runs with the routing cache on and off, since turning it off may change only the cost.

use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::table::{Key, Table};
use crate::config::Config;
use crate::store::Shared;
use crate::upstream::{Dispatch, Fault, Order, Pool, Standing, Unavailable, Upstreams};
use crate::worker::LocalRef;

/// `backends` are names, each perhaps with further keys. All of them pass their first probe.
pub async fn pools(settings: &str, backends: &[&str]) -> [Arc<Pool>; 2] {
    let origin = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = origin.local_addr().unwrap();
    let backend = |keys| format!("{{address: '{address}', name: {keys}}}");
    let backends = backends.iter().map(backend).collect::<Vec<_>>().join(", ");
    let pool = async |cached| {
        let text = format!(
            "listeners: [{{address: '127.0.0.1:0'}}]
caches: {{routing: {{enabled: {cached}}}}}
pools: {{p: {{backends: [{backends}], {settings}}}}}"
        );
        let config = Config::parse(&text, Path::new("test")).unwrap();
        let store = Shared::open(&config.store, &config.caches.session).await;
        let upstreams = Upstreams::new(&config, store.unwrap());
        upstreams
            .prepare(
                &config,
                &Default::default(),
                &Vec::new(),
                &Default::default(),
            )
            .await
            .remove(0)
    };
    [pool(true).await, pool(false).await]
}

fn picks(pool: &Pool, count: u64) -> String {
    let key = |n: u64| xxhash_rust::xxh3::xxh3_64(&n.to_le_bytes());
    let pick = |n| pool.members[pool.select(key(n), &[]).unwrap()].name();
    (0..count).map(pick).collect()
}

fn share(picks: &str, name: char) -> f64 {
    picks.matches(name).count() as f64 / picks.len() as f64
}

async fn attempt(pool: &Arc<Pool>) -> Dispatch {
    let mut dispatch = Dispatch::new(LocalRef::local(pool));
    dispatch.choose(0, Instant::now()).await.unwrap();
    dispatch
}

#[tokio::test]
async fn weights_are_exact_and_interleaved() {
    for pool in pools("", &["a, weight: 5", "b", "c"]).await {
        let picks = picks(&pool, 70);
        assert_eq!(
            ['a', 'b', 'c'].map(|n| picks.matches(n).count()),
            [50, 10, 10]
        );
        assert!(!picks.contains("aaaa"), "{picks}");
    }
}

#[tokio::test]
async fn the_share_of_a_backend_that_is_out_is_spread_evenly() {
    for pool in pools("", &["a", "b", "c", "d"]).await {
        pool.order("b", Order::Disable);
        let picks = picks(&pool, 30);
        assert_eq!(
            ['a', 'b', 'c'].map(|n| picks.matches(n).count()),
            [10, 0, 10]
        );
    }
}

#[tokio::test]
async fn selection_and_standing_follow_pingoras_flag() {
    for pool in pools("", &["a", "b"]).await {
        let (a, checked) = (&pool.members[0], &pool.members[0].backends);
        for (ready, standing, its_share) in
            [(false, Standing::Down, 0.0), (true, Standing::Up, 0.5)]
        {
            // The probes still pass, so only Pingora knows of this.
            checked.backends.set_enable(&checked.keys[0], ready);
            pool.state.version.bump();

            assert_eq!(share(&picks(&pool, 10), 'a'), its_share);
            assert_eq!((a.standing(), a.read_health().up), (standing, ready));
            a.note_readiness();
            assert_eq!(a.standing(), standing);
        }
    }
}

#[tokio::test]
async fn random_follows_the_weights() {
    fastrand::seed(1);
    for pool in pools("balance: random", &["a, weight: 3", "b"]).await {
        assert!((0.70..0.80).contains(&share(&picks(&pool, 4000), 'a')));
    }
}

#[tokio::test]
async fn hash_moves_only_the_keys_of_a_backend_that_is_out() {
    let [cached, uncached] = pools("balance: hash", &["a", "b", "c, weight: 2"]).await;
    let before = picks(&cached, 2000);
    assert_eq!(picks(&uncached, 2000), before);
    assert!((0.42..0.58).contains(&share(&before, 'c')));

    cached.order("a", Order::Drain);
    uncached.order("a", Order::Drain);
    let after = picks(&cached, 2000);
    assert_eq!(picks(&uncached, 2000), after);
    assert!(
        before
            .chars()
            .zip(after.chars())
            .all(|(old, new)| (old == 'a') == (old != new))
    );
}

#[tokio::test]
async fn a_backup_serves_when_every_primary_is_out_or_has_been_tried() {
    for pool in pools("", &["a", "b, backup: true", "c, drain: true"]).await {
        assert_eq!(picks(&pool, 3), "aaa");
        assert_eq!(pool.select(0, &[0]), Ok(1));
        pool.order("a", Order::Drain);
        assert_eq!(picks(&pool, 3), "bbb");
        pool.order("b", Order::Disable);
        assert_eq!(pool.select(0, &[]), Err(Unavailable::NoneAlive));
    }
}

#[tokio::test]
async fn least_requests_avoids_the_busy_backend() {
    fastrand::seed(1);
    for pool in pools("balance: least_requests", &["a", "b", "c"]).await {
        let busy = attempt(&pool).await;
        let name = busy.member().unwrap().name().to_owned();
        assert!(!picks(&pool, 200).contains(&name));
        drop(busy);
        assert!(picks(&pool, 200).contains(&name));
    }
}

#[tokio::test]
async fn peak_ewma_avoids_the_slow_backend() {
    for pool in pools("balance: peak_ewma", &["a", "b", "c"]).await {
        let mut slow = attempt(&pool).await;
        slow.answered(200, Instant::now() + Duration::from_secs(1));
        let name = slow.member().unwrap().name().to_owned();
        drop(slow);
        assert!(!picks(&pool, 200).contains(&name));
    }
}

#[tokio::test]
async fn a_fast_failure_counts_against_a_backend_until_it_recovers() {
    for method in ["least_requests", "peak_ewma"] {
        fastrand::seed(1);
        for pool in pools(&format!("balance: {method}"), &["a", "b", "c"]).await {
            let share_of_a = async |status_of_a, millis_of_a| {
                let mut turns = 0;
                for _ in 0..1000 {
                    let mut dispatch = attempt(&pool).await;
                    let is_a = dispatch.chosen() == Some(0);
                    let (status, millis) = if is_a {
                        (status_of_a, millis_of_a)
                    } else {
                        (200, 50)
                    };
                    dispatch.answered(status, Instant::now() + Duration::from_millis(millis));
                    turns += u32::from(is_a);
                }
                turns
            };
            assert!(share_of_a(503, 0).await < 50, "{method}");
            share_of_a(200, 0).await;
            assert!(share_of_a(200, 0).await > 250, "{method}");
        }
    }
}

#[tokio::test]
async fn slow_start_raises_a_restored_backends_share_over_time() {
    fastrand::seed(1);
    let pools = pools("slow_start: 100s", &["a", "b"]).await;
    tokio::time::pause();
    for pool in pools {
        assert_eq!(share(&picks(&pool, 100), 'a'), 0.5);
        pool.order("a", Order::Disable);
        pool.order("a", Order::Enable);
        assert!((0.05..0.15).contains(&share(&picks(&pool, 2000), 'a')));
        tokio::time::advance(Duration::from_secs(50)).await;
        assert!((0.28..0.38).contains(&share(&picks(&pool, 2000), 'a')));
        tokio::time::advance(Duration::from_secs(50)).await;
        assert_eq!(share(&picks(&pool, 100), 'a'), 0.5);
    }
}

#[tokio::test]
async fn the_last_backend_is_never_ejected_and_an_ejected_one_is_a_last_resort() {
    for pool in pools("eject: {after: 1}", &["a", "b"]).await {
        for _ in 0..4 {
            attempt(&pool).await.failed(Fault::Connect);
        }
        let is = |standing| pool.members.iter().find(|m| m.standing() == standing);
        let (up, ejected) = (is(Standing::Up).unwrap(), is(Standing::Ejected).unwrap());
        pool.order(up.name(), Order::Disable);
        assert_eq!(picks(&pool, 1), ejected.name());
    }
}

#[tokio::test]
async fn a_full_primary_makes_requests_wait_instead_of_spilling_to_a_backup() {
    for pool in pools("connections: {max: 1}", &["a", "b, backup: true"]).await {
        let _first = attempt(&pool).await;
        assert_eq!(pool.select(0, &[]), Err(Unavailable::Busy));
    }
}

#[tokio::test]
async fn a_search_that_nobody_passes_does_not_go_round_the_ring() {
    let [pool, _] = pools("balance: hash", &["a, weight: 100", "b, weight: 100", "c"]).await;
    let ring = Table::new(&pool.settings.balance, pool.settings.backends.iter());
    let mut asked = 0;

    let found = ring.find(Key::default(), |_| {
        asked += 1;
        false
    });

    assert_eq!(found, None);
    assert!(asked < 100, "{asked} of {}", ring.size());
    assert_eq!(ring.find(Key::default(), |member| member == 2), Some(2));
}
