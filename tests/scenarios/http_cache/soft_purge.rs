//! A purge that makes responses stale, and leaves them to be validated or to stand in.

use super::setting::*;

const TAGGED: &str = "Cache-Control: max-age=3600 | ETag: \"1\" | Surrogate-Key: news";

#[apply(on_both_lanes)]
async fn a_softly_purged_response_is_validated_and_not_fetched_again(lane: Lane) {
    let (origin, cirque) = site(lane, "").await;
    Download::serve(&origin, TAGGED, pattern(100));

    for subject in ["url=cirque.test/a", "url=/a", "prefix=/", "tag=news"] {
        cirque.get("/a").await;
        assert_eq!(
            cirque.purge(&format!("{subject}&soft=true")).await.json()["purged"],
            1
        );

        let status = cirque.get("/a").await.cache_status();
        assert_eq!(status, "fwd=stale; fwd-status=304; stored", "{subject}");
        assert!(cirque.has("/a").await);
    }
    assert_eq!(cirque.purge("url=/a&soft=maybe").await.status, 400);
    assert_eq!(cirque.purge("soft=true").await.status, 400);
}

#[tokio::test]
async fn it_is_served_while_it_is_refreshed_on_every_replica() {
    let (redis, origin) = (Redis::start().await, Origin::start("a"));
    origin.gives(200, TAGGED);
    let config = cached_with(Lane::Express, &origin, "stale_while_revalidate: 1h").store(&redis);
    let [first, second] = Cirque::replicas(&config).await;
    second.get("/").await;

    first.purge("soft=true&tag=news").await;

    eventually(async || {
        let reply = second.get("/").await;
        assert_eq!(reply.cache_status(), "hit");
        reply.text() != "1"
    })
    .await;
}

#[tokio::test]
async fn it_holds_on_disk_after_a_crash_and_still_stands_in_for_an_error() {
    let (dir, origin) = (CacheDir::new(), Origin::start("a"));
    origin.gives(200, TAGGED);
    let config = cached_with(Lane::Express, &origin, "stale_if_error: 1h").top(dir.caches("", ""));
    let cirque = Cirque::start(&config).await;
    cirque.get("/").await;
    dir.until_entries(1).await;

    cirque.purge("tag=news&soft=true").await;
    cirque.crash().await;

    origin.gives(503, "");
    let reply = Cirque::start(&config).await.get("/").await;
    assert_eq!(
        (&*reply.text(), &*reply.cache_status()),
        ("1", "fwd=stale; fwd-status=503")
    );
}
