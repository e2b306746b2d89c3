//! Probes, and what follows from their verdicts.

use std::convert::Infallible;

use http::Response;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;

use super::share;
use crate::harness::*;

#[apply(on_both_lanes)]
async fn a_tcp_check_takes_a_backend_out_and_brings_it_back(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [&a, &b]).with("health: {interval: 20ms, timeout: 1m}");
    let cirque = Cirque::start(config).await;
    let client = cirque.client();

    b.kill();
    cirque.until_state(&b, "down").await;
    assert_eq!(client.origins(4).await, "aaaa");
    assert_eq!(cirque.metric("cirque_retries_total", &[]).await, 0);
    assert_eq!(cirque.metric("cirque_backend_up", &["b"]).await, 0);
    cirque
        .stderr
        .line(&format!("{} is down", b.address()))
        .await;

    b.restart();
    cirque.until_state(&b, "up").await;
    assert_eq!(share(&client.origins(4).await, "b"), 2);
    assert_eq!(b.probes().len(), 0);
}

#[tokio::test]
async fn an_http_check_judges_by_status_and_body() {
    for (check, status, body, state) in [
        ("", 204, "", "up"),
        ("", 302, "", "up"),
        ("", 404, "", "down"),
        ("status: [204, 4xx]", 404, "", "up"),
        ("status: [204, 4xx]", 200, "", "down"),
        ("body_contains: fine", 200, "all is fine here", "up"),
        ("body_contains: fine", 200, "on fire", "down"),
    ] {
        let origin = Origin::start("a");
        origin.handle(move |_| async move { respond(status, body) });
        let health = format!("health: {{path: '/up?deep', host: app.test, timeout: 1m, {check}}}");
        let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).with(health)).await;

        let backend = cirque.backend(&origin).await;
        assert_eq!(backend["state"], state, "{check} {status} {body}");
        assert_eq!(origin.probes()[0].target, "/up?deep");
        assert_eq!(origin.probes()[0].header("host"), Some("app.test"));
    }
}

#[tokio::test]
async fn only_rise_passes_or_fall_failures_in_a_row_change_the_verdict() {
    let origin = RawOrigin::start();
    let health = "health: {path: /, interval: 1ms, timeout: 1m, rise: 2, fall: 3}";
    let process = Launch::run(Config::of(Lane::Express, [&origin]).with(health)).spawn();
    let mut prober = origin.answer(OK).await;
    let cirque = Cirque::ready(process).await;
    prober.head().await;

    let statuses = [500, 500, 200, 500, 500, 500, 200, 500, 200, 200];
    let verdicts = [1, 1, 1, 1, 1, 0, 0, 0, 0, 1];
    for (step, (status, up)) in statuses.into_iter().zip(verdicts).enumerate() {
        let response = format!("HTTP/1.1 {status} Any\r\nConnection: close\r\n\r\n");
        prober.send(response).await;
        drop(prober);
        // The next probe shows that this one has been judged.
        prober = origin.accept().await;
        prober.head().await;

        assert_eq!(cirque.metric("cirque_backend_up", &[]).await, up, "{step}");
    }
}

#[apply(on_both_lanes)]
async fn the_first_probes_run_together_and_end_before_any_request_is_served(lane: Lane) {
    let origins = Origin::several::<20>();
    let [front, admin] = [Port::reserve(), Port::reserve()];
    let config = Config::of(lane, &origins)
        .with("health: {path: /hold, interval: 1h, timeout: 1h}")
        .top(format!("listeners: [{{address: '{}'}}]", front.address))
        .top(format!("admin: {{address: '{}'}}", admin.address));
    let _process = Launch::run(config).spawn();
    let admin = Client::to(admin.address);

    eventually(async || origins.iter().all(|origin| origin.probes().len() == 1)).await;
    let early = Client::to(front.address).get("/").begin();
    origins[1..].iter().for_each(Origin::release);
    assert_eq!(admin.get("/healthz").await.status, 200);
    assert_eq!(admin.get("/readyz").await.status, 503);
    assert!(origins.iter().all(|origin| origin.requests().is_empty()));

    origins[0].release();
    assert_eq!(early.await.status, 200);
    eventually(async || admin.get("/readyz").await.status == 200).await;
}

#[apply(on_both_lanes)]
async fn a_backend_that_is_dead_at_start_is_never_tried(lane: Lane) {
    let (alive, dead) = (Origin::start("a"), Origin::dead("b"));
    let cirque = Cirque::start(Config::of(lane, [&alive, &dead]).with("retries: 0")).await;

    assert_eq!(cirque.client().origins(4).await, "aaaa");
}

#[apply(on_both_lanes)]
async fn a_failed_backend_gets_no_request_through_50_reloads_under_load(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [&a, &b]).with(PROBED_OFTEN);
    let cirque = Cirque::start(&config).await;
    b.set_healthy(false);
    cirque.until_state(&b, "down").await;

    let mut load = Load::on(&cirque).await;
    for round in 0..50 {
        // Every tenth changes the check, whose verdicts then start afresh.
        let health = PROBED_OFTEN.replace("20ms", &format!("{}ms", 20 + round / 10));
        cirque.reload(config.clone().with(health)).await;
        load.more_replies(2).await;
    }
    load.finish().await;

    assert_eq!(b.requests().len(), 0);
}

#[apply(on_both_lanes)]
async fn a_backend_added_by_a_reload_gets_nothing_until_a_probe_passes(lane: Lane) {
    let [a, b] = Origin::several();
    b.set_healthy(false);
    let config = Config::of(lane, [&a]).with(PROBED_OFTEN);
    let cirque = Cirque::start(&config).await;
    let mut load = Load::on(&cirque).await;

    cirque.reload(config.backends([&a, &b])).await;
    b.more_probes(2).await;
    load.more_replies(20).await;
    assert_eq!(b.requests().len(), 0);

    b.set_healthy(true);
    b.until_requests(1).await;
    load.finish().await;
}

#[apply(on_both_lanes)]
async fn a_probe_whose_body_never_ends_fails_at_its_timeout(lane: Lane) {
    let [silent, gushing] = Origin::several();
    gushing.handle(async |_| {
        let piece = pattern(1 << 16);
        let frame = move || Ok::<_, Infallible>(Frame::data(piece.clone()));
        let endless = StreamBody::new(futures::stream::repeat_with(frame));
        Some(Response::new(endless.boxed()))
    });
    let health = "health: {path: /events, interval: 1h, timeout: 100ms}";
    let cirque = Cirque::start(Config::of(lane, [&silent, &gushing]).with(health)).await;

    for origin in [&silent, &gushing] {
        let backend = cirque.backend(origin).await;
        assert_eq!(backend["state"], "down");
        let error = backend["health"]["error"].as_str().unwrap();
        assert!(error.contains("timed out"), "{error}");
        eventually(async || origin.connections_open() == 0).await;
    }
    assert_eq!(cirque.get("/").await.status, 503);
}

#[apply(on_both_lanes)]
async fn a_probe_whose_body_never_ends_holds_up_no_other(lane: Lane) {
    let [stuck, other] = Origin::several();
    let cirque = Cirque::start(Config::of(lane, [&stuck, &other]).with(PROBED_OFTEN)).await;

    stuck.handle(async |_| {
        let endless = StreamBody::new(futures::stream::pending());
        Some(Response::new(endless.boxed()))
    });
    let probes = stuck.probes().len();
    eventually(async || stuck.probes().len() > probes).await;
    other.more_probes(3).await;
    other.set_healthy(false);

    cirque.until_state(&other, "down").await;
    assert_eq!(stuck.probes().len(), probes + 1);
}
