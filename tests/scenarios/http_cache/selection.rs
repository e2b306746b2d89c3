//! Conditions, ranges, `HEAD` and compression, from a stored response.

use std::io::Read;

use http::Method;

use super::setting::*;

const CHANGED: &str = "Tue, 02 Jan 2024 00:00:00 GMT";
const LENGTH: usize = 300_000;

/// An origin that honours one range and one condition.
async fn download_site(lane: Lane) -> (Origin, Cirque) {
    let (origin, cirque) = site(lane, "").await;
    origin.handle(async |request| {
        let fields = format!("{FRESH} | ETag: \"1\" | Last-Modified: {CHANGED}");
        if request.header("range") == Some("bytes=0-1") {
            let fields = format!("{fields} | Content-Range: bytes 0-1/{LENGTH}");
            return response(206, &fields, full(pattern(2)));
        }
        let status = request.header("if-none-match").map_or(200, |_| 304);
        response(status, &fields, full(pattern(LENGTH)))
    });
    (origin, cirque)
}

#[apply(on_both_lanes)]
async fn conditions_are_answered_from_the_cache(lane: Lane) {
    let (origin, cirque) = download_site(lane).await;
    let client = cirque.client();
    client.get("/").await;

    for (name, value, status) in [
        ("if-none-match", "\"1\"", 304),
        ("if-none-match", "\"0\", W/\"1\"", 304),
        ("if-none-match", "*", 304),
        ("if-none-match", "\"2\"", 200),
        ("if-modified-since", CHANGED, 304),
        ("if-modified-since", "Mon, 01 Jan 2024 00:00:00 GMT", 200),
        ("if-modified-since", "lately", 200),
    ] {
        let reply = client.get("/").header(name, value).await;
        assert_eq!(
            (reply.status, reply.header("etag")),
            (status, Some("\"1\"")),
            "{value}"
        );
    }
    let both = client
        .get("/")
        .header("if-none-match", "\"2\"")
        .header("if-modified-since", CHANGED);
    assert_eq!((both.await.status, origin.requests().len()), (200, 1));
    let for_the_origin = client.get("/").header("if-match", "\"1\"").await;
    assert_eq!(for_the_origin.cache_status(), "fwd=bypass");
}

#[apply(on_both_lanes)]
async fn ranges_are_cut_from_the_stored_body(lane: Lane) {
    let (origin, cirque) = download_site(lane).await;
    let client = cirque.client();
    client.get("/").await;

    for (wanted, range) in [
        ("0-0", 0..1),
        ("70000-200000", 70_000..200_001),
        ("299990-", 299_990..LENGTH),
        ("-5", LENGTH - 5..LENGTH),
        ("-999999", 0..LENGTH),
        ("7-99999999999999999999999", 7..LENGTH),
    ] {
        let reply = client
            .get("/")
            .header("range", &format!("bytes={wanted}"))
            .await;
        let stated = format!("bytes {}-{}/{LENGTH}", range.start, range.end - 1);
        assert_eq!(
            (reply.status, reply.header("content-range")),
            (206, Some(&*stated))
        );
        assert!(reply.body == pattern(LENGTH)[range], "{wanted}");
    }
    for (wanted, version, status) in [
        ("bytes=300000-", "\"1\"", 416),
        ("bytes=-0", "\"1\"", 416),
        ("bytes=5-2", "\"1\"", 200),
        ("bytes=0-1,5-6", "\"1\"", 200),
        ("lines=1-2", "\"1\"", 200),
        ("bytes=1-2", CHANGED, 206),
        ("bytes=1-2", "\"2\"", 200),
        ("bytes=1-2", "W/\"1\"", 200),
    ] {
        let reply = client
            .get("/")
            .header("range", wanted)
            .header("if-range", version)
            .await;
        assert_eq!(reply.status, status, "{wanted} if {version}");
    }
    assert_eq!(origin.requests().len(), 1);
}

#[apply(on_both_lanes)]
async fn a_miss_for_a_304_has_the_whole_fetched(lane: Lane) {
    let (origin, cirque) = download_site(lane).await;

    assert_eq!(
        cirque
            .get("/")
            .header("if-none-match", "\"1\"")
            .await
            .status,
        304
    );

    eventually(async || cirque.has("/").await).await;
    assert!(cirque.get("/").await.body == pattern(LENGTH));
    assert_eq!(origin.requests().len(), 2);
}

#[apply(on_both_lanes)]
async fn a_whole_that_proves_too_large_is_not_fetched_after_every_304(lane: Lane) {
    let origin = Origin::start("a");
    origin.handle(async |request| {
        let status = request.header("if-none-match").map_or(200, |_| 304);
        response(
            status,
            &format!("{FRESH} | ETag: \"1\""),
            full(pattern(2048)),
        )
    });
    let config = cached(lane, &origin).top("caches: {response: {max_object: 1KiB}}");
    let cirque = Cirque::start(config).await;
    let revalidate = async || cirque.get("/").header("if-none-match", "\"1\"").await;
    revalidate().await;
    origin.until_requests(2).await;
    cirque
        .until_metric("cirque_backend_in_flight", &[], 0)
        .await;

    for _ in 0..10 {
        assert_eq!(revalidate().await.status, 304);
    }

    assert_eq!(origin.requests().len(), 12);
}

#[apply(on_both_lanes)]
async fn a_head_is_answered_from_a_get_and_never_the_reverse(lane: Lane) {
    let (origin, cirque) = download_site(lane).await;
    let client = cirque.client();

    client.request(Method::HEAD, "/").await;
    let get = client.get("/").await;
    let head = client.request(Method::HEAD, "/").await;

    assert_eq!((get.body.len(), &*head.cache_status()), (LENGTH, "hit"));
    assert_eq!(head.header("content-length"), Some("300000"));
    assert_eq!(
        (client.get("/").await.body.len(), origin.requests().len()),
        (LENGTH, 2)
    );
}

#[apply(on_both_lanes)]
async fn one_stored_body_serves_clients_with_and_without_compression(lane: Lane) {
    let origin = Origin::start("a");
    let fields = "Cache-Control: max-age=3600 | Content-Type: text/plain";
    origin.handle(async move |_| response(200, fields, full(pattern(LENGTH))));
    let route = "{pool: web, cache: {}, compress: true, response_headers: {set: {X-Edit: 'yes'}}}";
    let cirque = Cirque::start(Config::of(lane, [&origin]).route(route)).await;

    for _ in ["miss", "hit"] {
        let reply = cirque.get("/").header("accept-encoding", "gzip").await;
        let mut body = Vec::new();
        flate2::read::GzDecoder::new(&*reply.body)
            .read_to_end(&mut body)
            .unwrap();
        assert!(body == pattern(LENGTH));
        assert_eq!(reply.header("x-edit"), Some("yes"));
    }
    assert!(cirque.get("/").await.body == pattern(LENGTH));
    assert_eq!(origin.requests().len(), 1);
}
