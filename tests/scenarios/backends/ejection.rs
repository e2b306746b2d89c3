//! Taking a backend out for what it does to live requests.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::share;
use crate::harness::*;

#[apply(on_both_lanes)]
async fn failures_in_a_row_eject_a_backend_and_a_reload_does_not_bring_it_back(lane: Lane) {
    let [a, b] = Origin::several();
    b.handle(async |_| None);
    let config = Config::of(lane, [&a, &b]).with("eject: {after: 3, for: 1h}");
    let cirque = Cirque::start(&config).await;

    assert_eq!(cirque.client().origins(10).await, "a".repeat(10));
    cirque.reload(config).await;
    assert_eq!(cirque.client().origins(10).await, "a".repeat(10));

    assert_eq!(b.requests().len(), 3);
    assert_eq!(cirque.backend(&b).await["state"], "ejected");
    assert_eq!(cirque.metric("cirque_backend_in_service", &["b"]).await, 0);
    cirque.stderr.line("backend b of pool web is ejected").await;
}

#[apply(on_both_lanes)]
async fn an_ejected_backend_returns_when_its_time_is_up(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [&a, &b]).with("eject: {after: 1, for: 100ms}");
    let cirque = Cirque::start(config).await;
    let client = cirque.client();

    b.kill();
    assert_eq!(client.origins(2).await, "aa");
    b.restart();

    cirque.stderr.line("is no longer ejected").await;
    cirque.until_state(&b, "up").await;
    assert_eq!(share(&client.origins(4).await, "b"), 2);
}

#[apply(on_both_lanes)]
async fn responses_that_break_off_eject_a_backend(lane: Lane) {
    let (broken, spare) = (RawOrigin::start(), Origin::start("a"));
    let config = Config::of(lane, [broken.to_string(), spare.with("backup: true")]);
    let cirque = Cirque::start(config.with("eject: {after: 3, for: 1h}")).await;

    for _ in 0..3 {
        let mut client = cirque.send(GET).await;
        drop(broken.answer(OK.strip_suffix('k').unwrap()).await);
        client.rest().await;
    }

    assert_eq!(
        cirque.metric("cirque_backend_in_service", &["raw"]).await,
        0
    );
    assert_eq!(cirque.get("/").await.origin(), "a");
}

#[apply(on_both_lanes)]
async fn a_success_starts_the_count_again(lane: Lane) {
    let [flaky, spare] = Origin::several();
    let count = AtomicUsize::new(0);
    flaky.handle(move |_| {
        let fails = count.fetch_add(1, SeqCst).is_multiple_of(2);
        std::future::ready(respond(200, "").filter(|_| !fails))
    });
    let config = Config::of(lane, [flaky.to_string(), spare.with("backup: true")])
        .with("eject: {after: 2, for: 1h}")
        .with("connections: {enabled: false}");
    let cirque = Cirque::start(config).await;

    assert_eq!(cirque.client().origins(8).await, "babababa");
}

#[apply(on_both_lanes)]
async fn error_statuses_eject_nobody(lane: Lane) {
    let [a, b] = Origin::several();
    b.handle(async |_| respond(500, ""));
    let cirque = Cirque::start(Config::of(lane, [&a, &b]).with("eject: {after: 1}")).await;

    assert_eq!(share(&cirque.client().origins(10).await, "b"), 5);
}

#[apply(on_both_lanes)]
async fn the_last_backend_is_never_ejected(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [&a, &b]).with("eject: {after: 1, for: 1h}");
    let cirque = Cirque::start(config).await;
    a.kill();
    b.kill();

    for _ in 0..4 {
        assert_eq!(cirque.get("/").await.status, 502);
    }

    assert_eq!(cirque.metric("cirque_backend_in_service", &[]).await, 1);
}

#[apply(on_both_lanes)]
async fn after_0_turns_ejection_off(lane: Lane) {
    let [a, b] = Origin::several();
    b.handle(async |_| None);
    let cirque = Cirque::start(Config::of(lane, [&a, &b]).with("eject: {after: 0}")).await;

    cirque.client().origins(20).await;

    assert!(b.requests().len() >= 10);
    assert_eq!(cirque.backend(&b).await["state"], "up");
}
