//! `when_all_down`.

use super::share;
use crate::harness::*;

const TRY: &str = "when_all_down: try";

async fn fail_probes(cirque: &Cirque, origins: &[&Origin]) {
    origins.iter().for_each(|it| it.set_healthy(false));
    for origin in origins {
        cirque.until_state(origin, "down").await;
    }
}

#[apply(on_both_lanes)]
async fn backends_that_fail_their_probes_are_tried_only_while_all_do(lane: Lane) {
    let [a, b, spare, drained] = Origin::several();
    let backends = [
        a.to_string(),
        b.to_string(),
        spare.with("backup: true"),
        drained.with("drain: true"),
    ];
    let config = Config::of(lane, backends).with(PROBED_OFTEN);
    let cirque = Cirque::start(&config).await;
    fail_probes(&cirque, &[&a, &b, &spare, &drained]).await;
    assert_eq!(cirque.get("/").await.status, 503);

    cirque.reload(config.with(TRY)).await;
    let turns = cirque.client().origins(6).await;
    assert_eq!((share(&turns, "a"), share(&turns, "b")), (3, 3));

    b.kill();
    assert_eq!(cirque.client().origins(4).await, "aaaa");
    cirque.order(&a, "disable").await;
    assert_eq!(cirque.client().origins(2).await, "cc");

    cirque.order(&a, "enable").await;
    spare.set_healthy(true);
    cirque.until_state(&spare, "up").await;
    assert_eq!(cirque.client().origins(4).await, "cccc");
}

#[apply(on_both_lanes)]
async fn a_retry_does_not_go_to_a_backend_that_is_down_while_another_is_up(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [&a, &b])
        .with(PROBED_OFTEN)
        .with(TRY)
        .with("retry_on: 503");
    let cirque = Cirque::start(config).await;
    fail_probes(&cirque, &[&b]).await;
    a.handle(async |request| match &*request.target {
        "/healthz" => respond(200, ""),
        "/busy" => respond(503, ""),
        _ => None,
    });

    assert_eq!(cirque.get("/busy").await.status, 503);
    assert_eq!(cirque.get("/dropped").await.status, 502);
    assert_eq!(b.requests().len(), 0);
}

#[apply(on_both_lanes)]
async fn one_that_also_fails_its_requests_is_ejected_from_those_that_are_tried(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [&a, &b]).with(PROBED_OFTEN).with(TRY);
    let cirque = Cirque::start(config.with("eject: {for: 1h, statuses: 5xx}")).await;
    super::answers(&b, 503);
    fail_probes(&cirque, &[&a, &b]).await;

    assert_eq!(share(&cirque.client().origins(30).await, "b"), 5);
}
