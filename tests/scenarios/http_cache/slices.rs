//! Large bodies that are fetched and kept in ranges.

use futures::future::join_all;

use super::setting::*;

const SLICE: usize = 64 * 1024;
const LENGTH: usize = 5 * SLICE + 1000;
const FIRST: &str = "Cache-Control: max-age=3600 | ETag: \"1\"";
const SECOND: &str = "Cache-Control: max-age=3600 | ETag: \"2\"";

async fn video(lane: Lane, fields: &str) -> (Origin, Download, Cirque) {
    let origin = Origin::start("a");
    let download = Download::serve(&origin, fields, pattern(LENGTH));
    let cirque = Cirque::start(cached_with(lane, &origin, "slice: 64KiB")).await;
    (origin, download, cirque)
}

fn seek(cirque: &Cirque, range: &str) -> Call {
    cirque.get("/").header("range", &format!("bytes={range}"))
}

#[apply(on_both_lanes)]
async fn a_seek_fetches_only_the_slices_that_it_reads_and_each_only_once(lane: Lane) {
    let (origin, _, cirque) = video(lane, FIRST).await;

    let first = seek(&cirque, "200000-270000").await;
    assert_eq!(
        (first.status, first.header("content-range")),
        (206, Some("bytes 200000-270000/328680"))
    );
    assert!(first.body == pattern(LENGTH)[200_000..=270_000]);
    assert_eq!(ranges_asked(&origin), ["196608-262143", "262144-327679"]);

    let last = seek(&cirque, "-10").await;
    assert_eq!(
        (&last.body[..], &*last.cache_status()),
        (&pattern(LENGTH)[LENGTH - 10..], "fwd=partial")
    );
    let wholes = join_all((0..5).map(|_| cirque.get("/").begin())).await;
    assert!(
        wholes
            .iter()
            .all(|it| it.status == 200 && it.body == pattern(LENGTH))
    );
    assert_eq!(origin.requests().len(), 6);
    assert_eq!(seek(&cirque, "999999-").await.status, 416);
    assert_eq!(
        cirque
            .get("/")
            .header("if-none-match", "\"1\"")
            .await
            .status,
        304
    );
}

#[apply(on_both_lanes)]
async fn concurrent_first_requests_of_any_kind_get_their_bytes(lane: Lane) {
    let (origin, _, cirque) = video(lane, FIRST).await;
    let asked = [
        ("-70000", LENGTH - 70_000..LENGTH),
        ("0-", 0..LENGTH),
        ("65535-65536", 65_535..65_537),
    ];

    let replies = join_all(asked.iter().map(|(range, _)| seek(&cirque, range).begin())).await;

    for (reply, (range, bytes)) in replies.iter().zip(asked) {
        assert!(reply.body == pattern(LENGTH)[bytes], "{range}");
    }
    assert_eq!(origin.requests().len(), 6);
}

#[apply(on_both_lanes)]
async fn two_versions_are_never_mixed(lane: Lane) {
    let (_origin, download, cirque) = video(lane, FIRST).await;
    let other = bytes::Bytes::from(vec![b'x'; LENGTH]);
    seek(&cirque, "0-9").await;
    download.replace(SECOND, other.clone());

    assert!(cirque.get("/").stream().await.finish().await.is_err());
    assert!(cirque.get("/").await.body == other);

    cirque.purge("url=/").await;
    seek(&cirque, "0-9").await;
    download.replace(FIRST, pattern(LENGTH));
    let unsent = seek(&cirque, "200000-").await;
    assert_eq!(unsent.header("etag"), Some("\"1\""));
    assert!(unsent.body == pattern(LENGTH)[200_000..]);
}

#[apply(on_both_lanes)]
async fn a_validation_keeps_the_slices_and_a_purge_frees_them(lane: Lane) {
    let (origin, _, cirque) = video(lane, &format!("{FIRST} | Age: 4000")).await;
    cirque.get("/").await;

    let again = cirque.get("/").await;

    assert_eq!(again.cache_status(), "fwd=stale; fwd-status=304; stored");
    assert!(again.body == pattern(LENGTH));
    assert_eq!(origin.requests().len(), 7);
    assert_eq!(cirque.purge("url=cirque.test/").await.json()["purged"], 1);
    cirque
        .until_metric("cirque_response_cache_bytes", &[], 0)
        .await;
}

#[apply(on_both_lanes)]
async fn what_cannot_be_sliced_is_served_as_on_any_route(lane: Lane) {
    let (origin, download, cirque) = video(lane, FIRST).await;
    let weak = "Cache-Control: max-age=3600 | ETag: W/\"1\"";
    let private = "Cache-Control: private | ETag: \"1\"";

    for (number, (fields, length, fetches)) in [
        (FRESH, 1000, 1),
        (private, 1000, 3),
        (FRESH, 0, 2),
        (weak, LENGTH, 2),
        (private, LENGTH, 4),
    ]
    .into_iter()
    .enumerate()
    {
        download.replace(fields, pattern(length));
        let before = origin.requests().len();
        for _ in 0..3 {
            let reply = cirque.get(&format!("/{number}")).await;
            assert!(
                reply.status == 200 && reply.body == pattern(length),
                "{number}"
            );
        }
        // One that could not be sliced is stored whole by the request after the first.
        let made = origin.requests().len() - before;
        assert!((fetches..=fetches + 1).contains(&made), "{number}: {made}");
    }
    origin.handle(async |_| response(200, FIRST, full(pattern(LENGTH))));
    let ignored = cirque
        .get("/no-ranges")
        .header("range", "bytes=70000-70009")
        .await;
    assert_eq!(
        (ignored.status, &ignored.body[..]),
        (206, &pattern(LENGTH)[70_000..70_010])
    );
}

#[tokio::test]
async fn a_slice_that_the_origin_makes_private_is_given_to_nobody_else() {
    let (_origin, download, cirque) = video(Lane::Express, FIRST).await;
    seek(&cirque, "0-9").await;
    download.replace("Cache-Control: private | ETag: \"1\"", pattern(LENGTH));

    assert_eq!(
        seek(&cirque, "200000-200009").await.cache_status(),
        "fwd=partial"
    );

    assert!(!cirque.has("/").await);
}

#[tokio::test]
async fn an_error_in_place_of_a_slice_is_passed_on_and_drops_no_other() {
    let (origin, _, cirque) = video(Lane::Express, FIRST).await;
    seek(&cirque, "0-9").await;

    for status in [429, 500] {
        origin.gives(status, "");
        assert_eq!(seek(&cirque, "200000-200009").await.status, status);
    }

    assert_eq!(seek(&cirque, "0-9").await.cache_status(), "hit");
}

#[tokio::test]
async fn slices_outlive_the_process_and_are_shared_by_the_fleet() {
    let (dir, redis, origin) = (CacheDir::new(), Redis::start().await, Origin::start("a"));
    Download::serve(&origin, FIRST, pattern(LENGTH));
    let config = cached_with(Lane::Express, &origin, "slice: 64KiB, shared: true").store(&redis);
    let with_disk = config.clone().top(dir.caches("", ""));
    let ([first], [second]) = (
        Cirque::replicas(&with_disk).await,
        Cirque::replicas(&config).await,
    );

    let replies = join_all([&first, &second].map(|it| it.get("/").begin())).await;
    assert!(replies.iter().all(|reply| reply.body == pattern(LENGTH)));
    dir.until_entries(7).await;
    first.crash().await;

    let reply = Cirque::start(&with_disk).await.get("/").await;
    assert!(reply.body == pattern(LENGTH) && reply.cache_status() == "hit; detail=disk");
    assert_eq!(origin.requests().len(), 6);
}
