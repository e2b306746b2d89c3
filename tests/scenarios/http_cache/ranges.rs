//! A 206 on a route without `slice`.

use super::setting::*;

const LENGTH: usize = 300_000;

#[apply(on_both_lanes)]
async fn a_range_that_is_the_whole_is_stored_as_the_whole_in_one_fetch(lane: Lane) {
    let (origin, cirque) = site(lane, "").await;
    Download::serve(&origin, FRESH, pattern(LENGTH));

    let first = cirque.get("/").header("range", "bytes=0-").await;
    let second = cirque.get("/").await;

    assert_eq!(
        (first.status, first.header("content-range")),
        (206, Some("bytes 0-299999/300000"))
    );
    assert!(second.status == 200 && second.body == pattern(LENGTH));
    assert_eq!(origin.requests().len(), 1);
}

#[apply(on_both_lanes)]
async fn a_range_of_a_body_that_is_too_large_serves_the_ranges_within_it(lane: Lane) {
    let origin = Origin::start("a");
    Download::serve(&origin, &format!("{FRESH} | ETag: \"1\""), pattern(LENGTH));
    let config = cached(lane, &origin).top("caches: {response: {max_object: 1KiB}}");
    let cirque = Cirque::start(config).await;
    let ask = |range: &str| cirque.get("/").header("range", &format!("bytes={range}"));
    ask("-500").await;

    for (range, bytes) in [
        ("-500", 299_500..LENGTH),
        ("299600-299609", 299_600..299_610),
        ("-1", 299_999..LENGTH),
    ] {
        let reply = ask(range).await;
        assert_eq!((reply.status, &*reply.cache_status()), (206, "hit"));
        assert_eq!(reply.body, pattern(LENGTH)[bytes]);
    }
    assert!(
        ask("-1")
            .header("if-range", "\"0\"")
            .await
            .cache_status()
            .starts_with("fwd")
    );
    assert_eq!(ask("-501").await.body, pattern(LENGTH)[LENGTH - 501..]);
    assert!(cirque.get("/").await.body == pattern(LENGTH));
    cirque.purge("url=cirque.test/").await;
    assert!(ask("-1").await.cache_status().starts_with("fwd"));
}

#[apply(on_both_lanes)]
async fn the_whole_is_fetched_once_a_second_range_is_wanted(lane: Lane) {
    let (origin, cirque) = site(lane, "").await;
    Download::serve(&origin, FRESH, pattern(LENGTH));

    for range in ["bytes=0-9", "bytes=0-1", "bytes=20-29"] {
        assert_eq!(cirque.get("/").header("range", range).await.status, 206);
    }

    eventually(async || cirque.has("/").await).await;
    assert!(cirque.get("/").await.body == pattern(LENGTH));
    assert_eq!(ranges_asked(&origin), ["0-9", "20-29", "all"]);
}

#[tokio::test]
async fn a_206_whose_length_is_not_that_of_its_range_is_not_stored() {
    let (origin, cirque) = site(Lane::Express, "").await;
    origin.gives(206, &format!("{FRESH} | Content-Range: bytes 4-9/10"));

    for _ in 0..2 {
        let reply = cirque.get("/").header("range", "bytes=4-4").await;
        assert_eq!(reply.cache_status(), "fwd=uri-miss");
    }
}
