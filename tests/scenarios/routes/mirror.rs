//! Copies of requests.

use super::*;

const COPIES: &str = "cirque_mirrored_requests_total";

fn mirrored(way: Way, origin: &Origin, shadow: &Origin, settings: &str) -> Config {
    let route = format!(
        "{{pool: web, rewrite: '/v2${{request.path}}', mirror: {{pool: shadow, {settings}}}}}"
    );
    way.config([origin]).pool("shadow", [shadow]).route(route)
}

#[apply(in_every_way)]
async fn the_mirror_gets_what_the_backend_gets_unless_the_body_is_too_long(way: Way) {
    let (origin, shadow) = (Origin::start("a"), answering("b", 500, &[], "ignored"));
    let (cirque, client) = way
        .start(mirrored(way, &origin, &shadow, "body_size: 300KiB"))
        .await;
    let (sender, unsized_body) = channel();
    sender.send("in two ".into()).unwrap();
    sender.send("pieces".into()).unwrap();
    drop(sender);

    let calls = [
        client.get("/a?b"),
        client.put("/").body(pattern(300 << 10)),
        client.post("/").streamed_body(unsized_body),
    ];
    for (call, count) in calls.into_iter().zip(1..) {
        assert_eq!(call.await.origin(), "a");
        cirque.until_metric(COPIES, &["answered"], count).await;
        let [real, copy] = [&origin, &shadow].map(Origin::last_request);
        assert_eq!(real.header("x-request-id"), copy.header("x-request-id"));
        assert_eq!(
            (real.method, real.target, real.body),
            (copy.method, copy.target, copy.body)
        );
    }

    let long = pattern((300 << 10) + 1);
    assert_eq!(client.put("/").body(long.clone()).await.body, long);
    cirque.until_metric(COPIES, &["dropped"], 1).await;
    assert_eq!(cirque.metric("cirque_requests_total", &["shadow"]).await, 0);
}

#[apply(in_every_way)]
async fn a_mirror_that_hangs_or_is_down_neither_holds_up_nor_fails_a_request(way: Way) {
    let (origin, shadow) = (Origin::start("a"), Origin::start("b"));
    shadow.handle(|_| std::future::pending());
    // An eighth of the descriptors is what copies may take.
    let launch = Launch::run(mirrored(way, &origin, &shadow, "")).descriptor_limit(160);
    let (cirque, client) = way.launch(launch).await;

    assert_eq!(client.origins(200).await, "a".repeat(200));
    assert_eq!(cirque.metric(COPIES, &["dropped"]).await, 180);

    shadow.until_requests(20).await;
    shadow.kill();
    cirque.until_metric(COPIES, &["failed"], 20).await;
    assert_eq!(client.post("/").body("form").await.text(), "form");
}

#[tokio::test]
async fn only_its_share_is_copied_and_nothing_that_a_guard_refuses() {
    let (origin, shadow) = (Origin::start("a"), Origin::start("b"));
    let config = (Config::of(Lane::Express, [&origin]).pool("shadow", [&shadow]))
        .route("{pool: web, mirror: {pool: shadow, percent: 25}}")
        .route("{path: /closed, pool: web, deny: all, mirror: {pool: shadow}}");
    let cirque = Cirque::start(config).await;

    assert_eq!(cirque.get("/closed").await.status, 403);
    cirque.client().origins(400).await;

    // Six standard deviations either way.
    shadow.until_requests(48).await;
    assert!(shadow.requests().len() <= 152);
    assert!(
        shadow
            .requests()
            .iter()
            .all(|request| request.target == "/")
    );
}
