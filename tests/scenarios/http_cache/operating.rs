//! The cache's size, its switch, its reports, and reloads.

use super::setting::*;

#[tokio::test]
async fn responses_go_when_the_size_is_reached_and_a_popular_one_stays() {
    const SIZE: u64 = 1 << 20;
    let origin = Origin::start("a");
    origin.handle(async |_| response(200, FRESH, full(pattern(50_000))));
    let config = cached(Lane::Express, &origin).top("caches: {response: {size: 1MiB}}");
    let cirque = Cirque::start(config).await;
    let client = cirque.client();

    for number in 0..200 {
        client.get("/popular").await;
        client.get(&format!("/{number}")).await;
    }

    let bytes = cirque.metric("cirque_response_cache_bytes", &[]).await;
    assert!((SIZE * 2 / 3..=SIZE * 3 / 4).contains(&bytes), "{bytes}");
    assert_eq!(origin.requests().len(), 201);
    assert_eq!(
        (cirque.has("/100").await, cirque.has("/199").await),
        (false, true)
    );
    let cache = cirque.cache("response").await;
    assert_eq!(cache.size + cache.evictions, 201);
}

#[tokio::test]
async fn a_scan_does_not_flush_what_has_been_used_twice() {
    let origin = Origin::start("a");
    origin.handle(async |_| response(200, FRESH, full(pattern(10_000))));
    let config = cached(Lane::Express, &origin).top("caches: {response: {size: 1MiB}}");
    let cirque = Cirque::start(config).await;
    let client = cirque.client();
    let scan = async |name: &str| {
        for number in 0..300 {
            client.get(&format!("/{name}/{number}")).await;
        }
    };
    scan("earlier").await;
    for number in 0..30 {
        assert!(cirque.reuses(&format!("/page/{number}")).await);
    }

    scan("later").await;

    for number in 0..30 {
        assert!(cirque.has(&format!("/page/{number}")).await, "{number}");
    }
}

#[tokio::test]
async fn each_reason_for_not_storing_is_counted() {
    let (origin, cirque) = site(Lane::Express, "").await;
    for (fields, asked_with, reason) in [
        ("Cache-Control: no-store", "x-any", "no_store"),
        ("Cache-Control: private, max-age=9", "x-any", "private"),
        (
            "Cache-Control: max-age=9 | Set-Cookie: a=1",
            "x-any",
            "set_cookie",
        ),
        ("Cache-Control: max-age=9 | Vary: *", "x-any", "vary"),
        ("Cache-Control: max-age=9", "authorization", "credentials"),
        ("ETag: \"1\"", "cookie", "cookie"),
        ("", "x-any", "no_lifetime"),
    ] {
        origin.gives(200, fields);
        cirque.get("/").header(asked_with, "a=1").await;

        assert_eq!(cirque.not_stored(reason).await, 1, "{reason}");
    }
    eventually(async || cirque.stats().await["responses_not_stored"]["private"] == 1).await;
}

#[apply(on_both_lanes)]
async fn an_interim_response_goes_to_the_client_whose_fetch_it_is_and_is_not_stored(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(cached(lane, &origin)).await;
    let mut client = cirque.send(GET).await;

    let hints = "HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n";
    let mut fetch = origin.answer(hints).await;
    let early = client.reply_head().await;
    fetch.send(raw(200, FRESH, "page")).await;

    assert_eq!(
        (early.status, early.header("link")),
        (103, Some("</a.css>; rel=preload"))
    );
    assert_eq!(client.reply().await.cache_status(), "fwd=uri-miss; stored");
    client.send(GET).await;
    let hit = client.reply().await;
    assert_eq!(
        (hit.status, hit.header("link"), &*hit.cache_status()),
        (200, None, "hit")
    );
}

#[tokio::test]
async fn a_body_weighs_what_the_allocator_takes_for_it() {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(cached(Lane::Express, &origin)).await;

    let asking = cirque.get("/").begin();
    origin.answer(raw(200, FRESH, &"x".repeat(8193))).await;
    asking.await;

    assert!(cirque.metric("cirque_response_cache_bytes", &[]).await > 10_240);
}

#[apply(on_both_lanes)]
async fn it_is_counted_logged_and_flushed(lane: Lane) {
    let (_origin, cirque) = site(lane, FRESH).await;

    for _ in 0..4 {
        cirque.get("/").await;
    }

    let cache = cirque.cache("response").await;
    assert_eq!(
        (cache.hits, cache.misses, cache.size, cache.hit_rate),
        (3, 1, 1, 0.75)
    );
    cirque
        .stderr
        .line("response cache: enabled true, size 256.0 MiB")
        .await;
    cirque.stdout.line("backend=a cache=uri-miss").await;
    cirque
        .stdout
        .line(&format!("backend=- cache=hit lane={}", lane.label()))
        .await;
    cirque.flush("response").await;
    cirque
        .until_metric("cirque_response_cache_bytes", &[], 0)
        .await;
    assert!(!cirque.has("/").await);
}

#[tokio::test]
async fn a_reload_keeps_what_still_applies() {
    let (origin, cirque) = site(Lane::Express, FRESH).await;
    let routed = |route: &str| Config::of(Lane::Express, [&origin]).route(route);
    cirque.get("/").await;

    cirque
        .reload(routed("{pool: web, cache: {default_ttl: 1s}}").with("retries: 1"))
        .await;
    assert!(cirque.has("/").await);

    cirque
        .reload(routed(
            "{pool: web, cache: {}, request_headers: {set: {X-Tenant: b}}}",
        ))
        .await;
    assert!(!cirque.has("/").await);

    cirque
        .reload(cached(Lane::Express, &origin).top("caches: {response: {size: 100B}}"))
        .await;
    assert_eq!(cirque.cache("response").await.size, 0);
    assert!(!cirque.reuses("/").await);
}

#[apply(on_both_lanes)]
async fn nothing_is_cached_off_a_cached_route_or_with_the_switch_off(lane: Lane) {
    let origin = Origin::start("a");
    origin.gives(200, FRESH);
    let config = cached(lane, &origin).route("{path: /live, pool: web}");
    let cirque = Cirque::start(&config).await;
    assert_eq!(
        (cirque.reuses("/").await, cirque.reuses("/live").await),
        (true, false)
    );

    cirque
        .reload(config.top("caches: {response: {enabled: false}}"))
        .await;

    assert!(!cirque.reuses("/").await);
    assert_eq!(cirque.get("/").await.header("cache-status"), None);
    assert_eq!(cirque.cache("response").await.size, 0);
}

#[apply(on_both_lanes)]
async fn a_fetch_is_retried_and_timed_like_any_request(lane: Lane) {
    let [dead, live] = Origin::several();
    let config = cached(lane, &live).backends([&dead, &live]);
    let cirque = Cirque::start(&config).await;
    dead.kill();

    for _ in 0..2 {
        assert_eq!(cirque.get("/").await.origin(), "b");
    }
    cirque
        .reload(cached(lane, &live).with("timeouts: {response: 100ms}"))
        .await;
    assert_eq!(cirque.get("/hold").await.status, 504);
    cirque
        .until_metric("cirque_backend_in_flight", &[], 0)
        .await;
}

#[tokio::test]
async fn http2_is_cached_on_either_side() {
    let (origin, inner) = (
        Origin::start("a"),
        "listeners: [{address: '127.0.0.1:0', h2c: true}]",
    );
    origin.handle(async |_| response(200, FRESH, full(pattern(300_000))));
    let inner = Cirque::start(cached(Lane::Express, &origin).top(inner)).await;
    let backend = format!("'{}'", inner.address());
    let outer = Cirque::start(cached(Lane::Express, backend).with("protocol: http2")).await;

    for (flushes, statuses) in [
        (false, ["fwd", "fwd"]),
        (true, ["fwd", "hit"]),
        (false, ["hit", "fwd"]),
    ] {
        let reply = outer.get("/").await;

        assert!(reply.body == pattern(300_000));
        let reported = reply.headers.get_all("cache-status").iter();
        let reported: Vec<_> = reported
            .map(|status| &status.to_str().unwrap()[8..11])
            .collect();
        assert_eq!(reported, statuses);
        if flushes {
            outer.flush("response").await;
        }
    }
}

#[tokio::test]
async fn a_popular_response_changes_for_every_worker_at_once() {
    let (origin, cirque) = site(Lane::Express, FRESH).await;
    let workers = [cirque.client(), cirque.client()];
    let all_get = async |body: &str| {
        for client in workers.iter().cycle().take(8) {
            assert_eq!(client.get("/").await.text(), body);
        }
    };
    all_get("1").await;

    cirque.get("/").header("cache-control", "no-cache").await;
    all_get("2").await;
    cirque.purge("prefix=/").await;
    all_get("3").await;
    cirque.post("/").await;
    all_get("5").await;

    origin.gives(200, "Cache-Control: no-store");
    workers[0]
        .get("/")
        .header("cache-control", "no-cache")
        .await;
    cirque
        .until_metric("cirque_response_cache_bytes", &[], 0)
        .await;
}
