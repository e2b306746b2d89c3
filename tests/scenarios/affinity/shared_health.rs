//! `health.share`: replicas take turns to probe.

use std::time::Duration;

use tokio::time::sleep;

use super::setting::*;

fn sharing(lane: Lane, origins: &[Origin], redis: &Redis, interval: &str) -> Config {
    let check = format!("path: /healthz, interval: {interval}, timeout: 1m, share: true");
    let config = Config::of(lane, origins).store(redis);
    config.with(format!("health: {{{check}, rise: 2, fall: 2}}"))
}

/// The probes of three replicas, in the time that one alone takes to send `count`.
async fn probes_of_three_while_one_sends(count: usize, cache: &str) -> usize {
    let (redis, [of_one, of_three]) = (Redis::start().await, Origin::several());
    let config = |origin| {
        let config = sharing(Lane::Express, std::slice::from_ref(origin), &redis, "100ms");
        config.top(format!("caches: {{health: {{{cache}}}}}"))
    };
    let _three: [_; 3] = Cirque::replicas(&config(&of_three)).await;
    let _one: [_; 1] = Cirque::replicas(&config(&of_one)).await;
    // Enough for a verdict to be stable.
    of_one.more_probes(12).await;

    let before = of_three.probes().len();
    of_one.more_probes(count).await;
    of_three.probes().len() - before
}

#[tokio::test]
async fn three_replicas_send_at_most_half_as_many_probes_again_as_one() {
    let probes = probes_of_three_while_one_sends(30, "enabled: false").await;

    println!("three replicas sent {probes} probes while one sent 30");
    assert!((15..=45).contains(&probes), "{probes}");
}

#[tokio::test]
async fn so_they_do_when_the_health_cache_has_lengthened_the_period() {
    let probes = probes_of_three_while_one_sends(12, "ttl: 5s").await;

    println!("three replicas sent {probes} probes while one sent 12");
    assert!((6..=18).contains(&probes), "{probes}");
}

#[tokio::test]
async fn every_replica_sees_a_backend_fall_and_rise_and_the_last_one_left_goes_on_probing() {
    let (redis, origins) = (Redis::start().await, Origin::several::<1>());
    let replicas: [_; 3] =
        Cirque::replicas(&sharing(Lane::Express, &origins, &redis, "50ms")).await;

    for (healthy, state) in [(false, "down"), (true, "up")] {
        origins[0].set_healthy(healthy);
        for replica in &replicas {
            replica.until_state(&origins[0], state).await;
        }
    }

    let [first, second, last] = replicas;
    tokio::join!(first.crash(), second.crash());
    origins[0].set_healthy(false);
    last.until_state(&origins[0], "down").await;
}

#[tokio::test]
async fn with_the_store_down_each_probes_alone() {
    let (mut redis, origins) = (Redis::start().await, Origin::several::<1>());
    let replicas: [_; 3] =
        Cirque::replicas(&sharing(Lane::Express, &origins, &redis, "50ms")).await;

    redis.stop();
    origins[0].set_healthy(false);

    for replica in &replicas {
        let failures = || replica.metric("cirque_backend_probe_failures_total", &[]);
        eventually(async || failures().await >= 5).await;
        replica.until_state(&origins[0], "down").await;
    }
}

#[apply(on_both_lanes)]
async fn a_replicas_own_failures_eject_a_backend_for_that_replica_alone(lane: Lane) {
    let (redis, origins) = (Redis::start().await, Origin::several::<2>());
    let config = sharing(lane, &origins, &redis, "50ms").with("eject: {after: 1, for: 1h}");
    let [first, second] = Cirque::replicas(&config).await;
    origins[0].handle(async |request| respond(200, "").filter(|_| request.is_probe()));

    first.client().origins(2).await;
    origins[0].more_probes(3).await;

    assert_eq!(first.backend(&origins[0]).await["state"], "ejected");
    assert_eq!(second.backend(&origins[0]).await["state"], "up");
}

/// Plays a replica that always has the turn, and always reports this.
async fn report_forever(redis: &Redis, error: &str) {
    let outcomes = async || {
        redis
            .run::<Vec<String>>("KEYS cirque:health:v1:*:outcome")
            .await
    };
    let outcome = loop {
        if let Some(key) = outcomes().await.pop() {
            break key;
        }
    };
    let turn = outcome.replace(":outcome", ":turn");
    for id in 0_u64.. {
        let report = format!(r#"v1:{{"id":{id},"error":{error}}}"#);
        redis
            .run::<()>(&format!("MSET {turn} v1:1 {outcome} {report}"))
            .await;
        sleep(Duration::from_millis(5)).await;
    }
}

async fn while_another_reports(error: &str, redis: &Redis, scenario: impl Future<Output = ()>) {
    tokio::select! {
        () = report_forever(redis, error) => {}
        () = scenario => {}
    }
}

/// Waits for this many more checks that needed no probe.
async fn more_hearsay(cirque: &Cirque, count: u64) {
    let wanted = cirque.cache("health").await.hits + count;
    eventually(async || cirque.cache("health").await.hits >= wanted).await;
}

#[tokio::test]
async fn a_replica_that_cannot_reach_a_backend_neither_takes_nor_keeps_it_down_for_others() {
    let (redis, origins) = (Redis::start().await, Origin::several::<1>());
    let [cirque] = Cirque::replicas(&sharing(Lane::Express, &origins, &redis, "50ms")).await;

    while_another_reports(r#""unreachable""#, &redis, async {
        origins[0].more_probes(5).await;
        assert_eq!(cirque.stderr.matching("is down"), [""; 0]);

        origins[0].set_healthy(false);
        cirque.until_state(&origins[0], "down").await;
        more_hearsay(&cirque, 2).await;
        origins[0].set_healthy(true);
        cirque.until_state(&origins[0], "up").await;
    })
    .await;
}

#[tokio::test]
async fn a_failed_request_has_a_trusted_backend_probed_whoever_has_the_turn() {
    let (redis, origins) = (Redis::start().await, Origin::several::<1>());
    let [cirque] = Cirque::replicas(&sharing(Lane::Express, &origins, &redis, "50ms")).await;
    origins[0].handle(async |request| respond(200, "").filter(|_| request.is_probe()));

    while_another_reports("null", &redis, async {
        // On a busy machine, fifteen checks may hear too few reports for it to be trusted.
        eventually(async || {
            more_hearsay(&cirque, 15).await;
            let before = origins[0].probes().len();
            assert_eq!(cirque.post("/").await.status, 502);
            more_hearsay(&cirque, 2).await;
            origins[0].probes().len() > before
        })
        .await;
    })
    .await;
}
