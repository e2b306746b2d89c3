//! A backend that passes its probes and fails requests: what it is sent, and what the operator sees.

use std::time::Duration;

use serde_json::json;

use super::{answers, hangs, in_order, share};
use crate::harness::*;

const FRESH_STATS: &str = "caches: {stats: {enabled: false}}";

async fn status_of(cirque: &Cirque) -> String {
    let command = Command::new("status").with([
        "--admin",
        &cirque.admin().address.to_string(),
        "--timeout",
        "1m",
    ]);
    command.run().await.text()
}

#[apply(on_both_lanes)]
async fn listed_statuses_eject_a_backend_and_every_page_says_why(lane: Lane) {
    let [a, b, c] = Origin::several();
    answers(&b, 503);
    let config = Config::of(lane, [&a, &b, &c])
        .with("eject: {after: 3, for: 1h, statuses: 5xx}")
        .top(FRESH_STATS);
    let cirque = Cirque::start(config).await;

    assert_eq!(share(&cirque.client().origins(30).await, "b"), 3);

    let why = "for 1h after 3 failures in a row, the last a 503";
    let backend = cirque.backend(&b).await;
    assert_eq!(backend["ejection"]["reason"], "status");
    assert_eq!(backend["ejections"]["status"], 1);
    assert_eq!(
        backend["responses"],
        json!({"1xx": 0, "2xx": 0, "3xx": 0, "4xx": 0, "5xx": 3})
    );
    let reason = "it kept answering 503, so it is left out for 1h";
    assert_eq!(backend["reason"], reason);
    cirque
        .stderr
        .line(&format!("backend b of pool web is ejected {why}"))
        .await;
    for (metric, labels, value) in [
        ("cirque_backend_ejected", &["b"][..], 1),
        ("cirque_backend_ejections_total", &["b", "status"], 1),
        ("cirque_backend_failures_total", &["b"], 3),
        ("cirque_backend_responses_total", &["2xx"], 27),
        ("cirque_backend_response_seconds_count", &["b"], 3),
    ] {
        assert_eq!(cirque.metric(metric, labels).await, value, "{metric}");
    }
    let report = status_of(&cirque).await;
    assert!(
        report.contains(reason)
            && report.contains("warning: backend b of pool web is ejected (status)"),
        "{report}"
    );
}

#[tokio::test]
async fn a_backend_that_answers_5xx_is_shown_as_failing_until_it_recovers() {
    let [a, b] = Origin::several();
    answers(&b, 500);
    let cirque = Cirque::start(Config::of(Lane::Express, [&a, &b]).top(FRESH_STATS)).await;
    let warning = async |origin| cirque.backend(origin).await["recent"]["warning"].clone();

    cirque.client().origins(8).await;

    eventually(async || warning(&b).await == "failing").await;
    assert_eq!(warning(&a).await, json!(null));
    let report = status_of(&cirque).await;
    assert!(
        report.contains("warning: backend b of pool web is failing"),
        "{report}"
    );
    assert!(
        report.contains("of its recent requests failed or got a 5xx"),
        "{report}"
    );

    answers(&b, 200);
    eventually(async || {
        cirque.client().origins(8).await;
        warning(&b).await != "failing"
    })
    .await;
}

#[apply(on_both_lanes)]
async fn a_backend_that_hangs_is_ejected_and_no_client_sees_it(lane: Lane) {
    let [a, b] = Origin::several();
    hangs(&b);
    let config = Config::of(lane, [&a, &b])
        .with("timeouts: {try: 1s}")
        .with("eject: {after: 2, for: 1h}");
    let cirque = Cirque::start(config).await;

    eventually(async || {
        assert_eq!(cirque.client().origins(2).await, "aa");
        cirque.backend(&b).await["ejection"]["reason"] == "timeout"
    })
    .await;
}

#[apply(on_both_lanes)]
async fn a_slow_backend_is_ejected_and_keeps_its_sessions(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [&a, &b])
        .with("eject: {after: 2, for: 1h, slow: true}")
        .with("affinity: {mode: cookie}");
    let cirque = Cirque::start(config).await;
    let client = cirque.client();
    let replies = [client.get("/").await, client.get("/").await];
    let of_b = replies.iter().find(|it| it.origin() == "b").unwrap();
    let cookie = of_b
        .header("set-cookie")
        .unwrap()
        .split(';')
        .next()
        .unwrap();

    b.handle(async |_| {
        tokio::time::sleep(Duration::from_secs(1)).await;
        respond(200, "")
    });
    eventually(async || {
        client.origins(2).await;
        cirque.backend(&b).await["ejection"]["reason"] == "slow"
    })
    .await;

    assert_eq!(client.origins(4).await, "aaaa");
    assert_eq!(client.get("/").header("cookie", cookie).await.origin(), "b");
}

#[apply(on_both_lanes)]
async fn load_aware_balancing_gives_a_backend_that_fails_fast_little(lane: Lane) {
    for method in ["least_requests", "peak_ewma"] {
        let [a, b, c] = Origin::several();
        answers(&b, 503);
        let config = Config::of(lane, [&a, &b, &c]).with(format!("balance: {method}"));
        let cirque = Cirque::start(config).await;

        let turns = cirque.client().origins(300).await;

        assert!(share(&turns, "b") < 60, "{method}: {turns}");
    }
}

#[apply(on_both_lanes)]
async fn a_backend_that_hangs_is_ejected_though_its_clients_give_up_first(lane: Lane) {
    let [a, b] = Origin::several();
    hangs(&b);
    let config = Config::of(lane, [&a, &b])
        .top("threads: 1")
        .with("timeouts: {try: 500ms, response: 10m}")
        .with("eject: {after: 2, for: 1h}");
    let cirque = Cirque::start(config).await;

    eventually(async || {
        let mut client = cirque.send("POST / HTTP/1.1\r\nHost: h\r\n\r\n").await;
        let _ = tokio::time::timeout(Duration::from_secs(1), client.reply()).await;
        cirque.backend(&b).await["ejection"]["reason"] == "timeout"
    })
    .await;
}

#[apply(on_both_lanes)]
async fn streams_that_stay_open_count_as_successes(lane: Lane) {
    let [a, b] = Origin::several();
    answers(&b, 503);
    let config = Config::of(lane, [&a, &b]).with("eject: {for: 1h, statuses: 5xx}");
    let cirque = Cirque::start(config.top("threads: 1")).await;

    let mut streams = Vec::new();
    for _ in 0..20 {
        streams.push(cirque.get("/events").stream().await);
    }

    assert_eq!(b.requests().len(), 5);
}

#[apply(on_both_lanes)]
async fn a_lone_client_that_hashes_to_a_broken_backend_is_tried_on_another(lane: Lane) {
    let origins = Origin::several::<3>();
    let cirque = Cirque::start(Config::of(lane, &origins).with("balance: hash")).await;
    let home = cirque.get("/").await.origin();
    let broken = origins.iter().find(|it| it.name == home).unwrap();
    broken.handle(async |_| None);

    for _ in 0..5 {
        assert_eq!(cirque.post("/hook").body("event").await.status, 502);
    }

    assert_eq!(cirque.post("/hook").body("event").await.status, 200);
    cirque.until_state(broken, "ejected").await;
}

#[apply(on_both_lanes)]
async fn a_lone_primary_is_ejected_for_one_url_only_if_its_backup_serves_that(lane: Lane) {
    let [a, b] = Origin::several();
    let config = in_order(lane, &a, &b).with("eject: {after: 3, for: 1h, statuses: 5xx}");
    let cirque = Cirque::start(config).await;
    let client = cirque.client();
    let fail = async |times| {
        answers(&a, 500);
        for _ in 0..times {
            assert_eq!(client.get("/bad").await.status, 500);
        }
    };

    fail(3).await;
    answers(&a, 200);
    assert_eq!(client.get("/good").await.text(), "200 from a");

    fail(3).await;
    assert_eq!(client.get("/bad").await.origin(), "b");
    cirque.until_state(&a, "ejected").await;
}

#[apply(on_both_lanes)]
async fn a_url_that_fails_on_the_backup_too_leaves_a_lone_primary_in_service(lane: Lane) {
    let [a, b] = Origin::several();
    answers(&a, 500);
    answers(&b, 500);
    let config = in_order(lane, &a, &b).with("eject: {after: 3, for: 1h, statuses: 5xx}");
    let cirque = Cirque::start(config).await;

    for _ in 0..20 {
        assert_eq!(cirque.get("/bad").await.status, 500);
    }

    assert_eq!((a.requests().len(), b.requests().len()), (15, 5));
    assert_eq!(cirque.backend(&a).await["state"], "up");
}

#[apply(on_both_lanes)]
async fn a_retry_takes_nobodys_turn(lane: Lane) {
    let [a, b] = Origin::several();
    answers(&b, 503);
    let cirque = Cirque::start(Config::of(lane, [&a, &b]).with("retry_on: 503")).await;

    assert_eq!(cirque.client().origins(10).await, "a".repeat(10));

    assert_eq!(b.requests().len(), 5);
}
