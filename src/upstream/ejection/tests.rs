//! Pools under simulated traffic, on paused time.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, advance, pause, sleep};

use crate::upstream::selection::tests::pools;
use crate::upstream::{Dispatch, Fault, Pool, Standing, Tie};
use crate::worker::LocalRef;

const EJECT: &str = "balance: random, eject: {statuses: 5xx, for: 10s}";
const NAMES: [&str; 8] = ["a", "b", "c", "d", "e", "f", "g", "h"];

async fn pool(settings: &str, backends: &[&str]) -> Arc<Pool> {
    let [pool, _] = pools(settings, backends).await;
    pool
}

async fn attempt_on(pool: &Arc<Pool>, index: usize, resource: u64) -> Dispatch {
    let mut dispatch = Dispatch::new(LocalRef::local(pool));
    dispatch.subject.resource = Some(resource);
    dispatch.insist(index, Instant::now()).await.unwrap();
    dispatch
}

async fn answer(pool: &Arc<Pool>, index: usize, resource: u64, status: u16) {
    (attempt_on(pool, index, resource).await).answered(status, Instant::now());
}

/// Requests for a few resources. Each backend fails at its own rate.
async fn traffic(pool: &Arc<Pool>, count: usize, failure_rate: impl Fn(usize) -> f64) {
    for _ in 0..count {
        if let Ok(index) = pool.select(0, &[]) {
            let status = if fastrand::f64() < failure_rate(index) {
                503
            } else {
                200
            };
            answer(pool, index, fastrand::u64(..10), status).await;
        }
    }
}

fn ejected(pool: &Pool) -> String {
    let out = pool.members.iter().filter(|it| it.ejection().is_some());
    out.map(|it| it.name()).collect()
}

#[tokio::test]
async fn a_sick_database_behind_all_ejects_nobody_as_it_fails_or_recovers() {
    fastrand::seed(1);
    let equal = |size| Vec::from_iter((0..size).map(|number| format!("n{number}")));
    let weighted = |weight| vec![format!("a, weight: {weight}"), "b".into()];
    for backends in [
        equal(2),
        equal(3),
        equal(8),
        equal(40),
        weighted(19),
        weighted(99),
    ] {
        let pool = pool(EJECT, &Vec::from_iter(backends.iter().map(String::as_str))).await;
        for rate in [0.05, 0.2, 0.5, 0.7, 0.8, 0.9, 0.97, 1.0] {
            for rate in [rate, 0.0].repeat(3) {
                traffic(&pool, 1000, |_| rate).await;
                assert_eq!(ejected(&pool), "", "{backends:?} at {rate}");
            }
        }
    }
}

#[tokio::test]
async fn a_backend_that_fails_more_than_its_peers_is_ejected() {
    fastrand::seed(1);
    for (its_rate, their_rate, within) in [(1.0, 0.0, 30), (0.5, 0.0, 1000), (1.0, 0.2, 100)] {
        let pool = pool(EJECT, &NAMES[..3]).await;
        traffic(&pool, within, |index| {
            if index == 1 { its_rate } else { their_rate }
        })
        .await;
        assert_eq!(ejected(&pool), "b", "{its_rate} against {their_rate}");
    }
}

#[tokio::test]
async fn one_backend_of_many_is_ejected_though_its_failures_are_far_apart() {
    let names = Vec::from_iter((0..300).map(|number| format!("n{number}")));
    let pool = pool(EJECT, &Vec::from_iter(names.iter().map(String::as_str))).await;
    for turn in 0..1500 {
        let index = turn % 300;
        answer(
            &pool,
            index,
            turn as u64,
            if index == 7 { 503 } else { 200 },
        )
        .await;
    }
    assert_eq!(ejected(&pool), "n7");
}

#[tokio::test]
async fn ejections_stop_at_max_percent_and_before_the_last_backend() {
    fastrand::seed(1);
    for (percent, most) in [(0, 0), (25, 1), (50, 2), (74, 2), (100, 3)] {
        let pool = pool(
            &format!("eject: {{statuses: 5xx, max_percent: {percent}}}"),
            &NAMES[..4],
        )
        .await;
        traffic(&pool, 200, |index| f64::from(index != 0)).await;
        traffic(&pool, 200, |_| 1.0).await;
        assert_eq!(ejected(&pool).len(), most, "{percent}%");
    }
}

#[tokio::test]
async fn one_users_bad_url_is_held_against_a_backend_only_once_another_serves_it() {
    const BAD: u64 = 99;
    let pool = pool(EJECT, &NAMES[..3]).await;
    let fail_in_session = async || {
        let mut dispatch = attempt_on(&pool, 0, BAD).await;
        dispatch.subject.tie = Tie::Session(1);
        dispatch.answered(500, Instant::now());
    };
    for other in 0..20 {
        fail_in_session().await;
        answer(&pool, 1, other, 200).await;
    }
    assert_eq!(ejected(&pool), "");

    answer(&pool, 2, BAD, 200).await;
    fail_in_session().await;
    assert_eq!(ejected(&pool), "a");
}

#[tokio::test]
async fn a_url_that_outlasts_try_everywhere_ejects_nobody_though_its_last_attempt_succeeds() {
    let pool = pool(EJECT, &NAMES[..2]).await;
    for _ in 0..20 {
        attempt_on(&pool, 0, 1).await.failed(Fault::AttemptTimeout);
        let mut last = attempt_on(&pool, 1, 1).await;
        last.subject.attempt_limit = Some(Duration::from_secs(2));
        last.answered(200, Instant::now() + Duration::from_secs(3));
    }
    assert_eq!(ejected(&pool), "");
}

#[tokio::test]
async fn sessions_stay_on_a_backend_that_is_late_until_it_fails_one() {
    let pool = pool("eject: {after: 1}", &NAMES[..2]).await;
    for _ in 0..2 {
        attempt_on(&pool, 0, 1).await.failed(Fault::AttemptTimeout);
        answer(&pool, 1, 1, 200).await;
    }
    assert!(ejected(&pool) == "a" && pool.keeps_sessions_on(&pool.members[0]));

    attempt_on(&pool, 0, 1).await.failed(Fault::Timeout);
    assert!(!pool.keeps_sessions_on(&pool.members[0]));
}

#[tokio::test]
async fn a_lone_primary_gives_way_to_its_backup_and_keeps_its_sessions_until_that_does_better() {
    let pool = pool(EJECT, &["a", "b, backup: true"]).await;
    for resource in 0..5 {
        answer(&pool, 0, resource, 503).await;
    }
    assert!(ejected(&pool) == "a" && pool.keeps_sessions_on(&pool.members[0]));

    for _ in 0..3 {
        answer(&pool, 1, 1, 200).await;
    }
    answer(&pool, 0, 1, 503).await;
    assert!(!pool.keeps_sessions_on(&pool.members[0]));
}

#[tokio::test]
async fn each_ejection_soon_after_another_is_twice_as_long_and_ends_in_slow_start() {
    let pool = pool("eject: {after: 1, for: 1m}, slow_start: 10s", &NAMES[..2]).await;
    let member = &pool.members[0];
    pause();
    for (served_for, seconds) in [(0, 60), (1, 120), (100, 240), (1, 300), (1, 300), (301, 60)] {
        advance(Duration::from_secs(served_for)).await;
        attempt_on(&pool, 0, 1).await.failed(Fault::Connect);

        sleep(Duration::from_secs(seconds - 1)).await;
        assert_eq!(member.standing(), Standing::Ejected);
        sleep(Duration::from_millis(1010)).await;
        assert_eq!(member.standing(), Standing::Up);
        assert!(member.warmth(pool.settings.slow_start, Instant::now()) < 0.2);
    }
}

/// Each backend answers ten requests a second, in its own time.
async fn timed_traffic(pool: &Arc<Pool>, tenths: usize, millis: [u64; 3]) {
    for _ in 0..tenths {
        for (index, millis) in millis.into_iter().enumerate() {
            let mut dispatch = attempt_on(pool, index, 1).await;
            dispatch.answered(200, Instant::now() + Duration::from_millis(millis));
        }
        advance(Duration::from_millis(100)).await;
        pool.update_recent(Instant::now());
    }
}

#[tokio::test]
async fn slow_is_slower_than_the_pool_for_longer_than_a_pause() {
    let pool = pool("eject: {slow: true, after: 2}", &NAMES[..3]).await;
    pause();
    for (tenths, millis) in [
        (50, [1, 1, 20]),
        (3, [1, 1, 300]),
        (50, [1, 1, 1]),
        (50, [300, 300, 300]),
        (50, [300, 300, 900]),
        (300, [5, 5, 5]),
    ] {
        timed_traffic(&pool, tenths, millis).await;
        assert_eq!(ejected(&pool), "", "{millis:?}");
    }

    timed_traffic(&pool, 7, [5, 250, 5]).await;

    assert_eq!(pool.members[1].ejection().unwrap().fault, Fault::Slow);
}
