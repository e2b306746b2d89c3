//! What ties a request's line in the log to its backend's.

use crate::harness::*;

#[apply(on_both_lanes)]
async fn each_request_has_an_id_of_its_own_at_the_backend_and_in_the_log(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    cirque.client().origins(2).await;

    let requests = origin.requests();
    let [first, second] = [0, 1].map(|n| requests[n].header("x-request-id").unwrap());
    assert_ne!(first, second);
    cirque.stdout.line(&format!(" id={first} ")).await;
    cirque.stdout.line(&format!(" id={second} ")).await;
}

#[apply(on_both_lanes)]
async fn a_clients_id_is_kept_only_if_it_is_harmless(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).top("access_log: {format: json}");
    let cirque = Cirque::start(config).await;
    let long = "x".repeat(129);

    for (sent, is_kept) in [
        ("job-7:a", true),
        ("a failure=\"b", false),
        (&long, false),
        ("", false),
    ] {
        cirque.get("/").header("x-request-id", sent).await;

        let request = origin.last_request();
        let id = request.header("x-request-id").unwrap();
        assert_eq!(id == sent, is_kept, "{sent}");
        cirque
            .stdout
            .line(&format!("\"request_id\":\"{id}\""))
            .await;
    }
}

#[apply(on_both_lanes)]
async fn a_retry_has_the_same_id(lane: Lane) {
    let origins: [Origin; 2] = Origin::several();
    origins
        .iter()
        .for_each(|origin| origin.handle(|_| async { None }));
    let cirque = Cirque::start(Config::of(lane, &origins)).await;

    cirque.get("/").await;

    let [a, b] = origins.each_ref().map(Origin::last_request);
    assert_eq!(a.headers["x-request-id"], b.headers["x-request-id"]);
}

#[apply(on_both_lanes)]
async fn trace_context_passes_through(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;
    let parent = "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01";

    cirque
        .get("/")
        .header("traceparent", parent)
        .header("tracestate", "a=1")
        .await;

    assert_eq!(origin.last_request().header("traceparent"), Some(parent));
    assert_eq!(origin.last_request().header("tracestate"), Some("a=1"));
}
