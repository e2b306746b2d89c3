//! The disk tier: what outlives the process, and what must not.

use futures::future::join_all;

use super::setting::*;

const ON_DISK: &str = "hit; detail=disk";
const TAGGED: &str = "Cache-Control: max-age=3600 | Surrogate-Key: news";

fn setting(lane: Lane, fields: &str) -> (CacheDir, Origin, Config) {
    let (dir, origin) = (CacheDir::new(), Origin::start("a"));
    origin.gives(200, fields);
    let config = cached(lane, &origin).top(dir.caches("", ""));
    (dir, origin, config)
}

#[apply(on_both_lanes)]
async fn responses_outlive_a_stop_an_upgrade_and_a_crash(lane: Lane) {
    let (dir, origin, config) = setting(lane, &format!("{FRESH} | X-Own: 1 | Age: 100"));
    let first = Cirque::start(&config).await;
    first.get("/stop").await;
    first.stop().await;

    let second = Cirque::start(&config).await;
    let reply = second.get("/stop").await;
    assert_eq!(
        (
            &*reply.text(),
            &*reply.cache_status(),
            reply.header("x-own")
        ),
        ("1", ON_DISK, Some("1"))
    );
    assert!((100..160).contains(&reply.header("age").unwrap().parse().unwrap()));
    assert_eq!(second.get("/stop").await.cache_status(), "hit");
    second.get("/crash").await;
    dir.until_entries(2).await;
    second.crash().await;

    let third = Cirque::start(&config).await;
    third.get("/upgrade").await;
    let _successor = third.replace().await;
    for target in ["/stop", "/crash", "/upgrade"] {
        assert_eq!(third.get(target).await.cache_status(), ON_DISK);
    }
    assert_eq!(
        (
            origin.requests().len(),
            third.tier("disk", "hits_total").await
        ),
        (3, 3)
    );
}

#[tokio::test]
async fn variants_and_audiences_are_kept_apart_on_disk_and_no_credential_is_written() {
    let (dir, origin, _) = setting(Lane::Express, "Vary: X-Size");
    let rules = "default_ttl: 1h, key: {headers: X-Token}";
    let config = cached_with(Lane::Express, &origin, rules).top(dir.caches("", ""));
    let cirque = Cirque::start(&config).await;
    let ask = |size| {
        cirque
            .get("/")
            .header("x-size", size)
            .header("x-token", "opensesame")
    };
    ask("s").await;
    ask("l").await;

    let _successor = cirque.replace().await;

    assert_eq!(ask("s").header("cookie", "user=ann").await.text(), "3");
    assert_eq!(
        [
            ask("l").await.text(),
            ask("s").await.text(),
            ask("m").await.text()
        ],
        ["2", "1", "4"]
    );
    assert_eq!(cirque.get("/").header("x-size", "s").await.text(), "5");
    for entry in dir.entries() {
        assert!(!String::from_utf8_lossy(&std::fs::read(entry).unwrap()).contains("opensesame"));
    }
}

#[apply(on_both_lanes)]
async fn a_body_larger_than_memory_is_fetched_once_and_served_from_its_file(lane: Lane) {
    const LENGTH: usize = 3 << 20;
    let (dir, origin, config) = setting(lane, "");
    serve_sized_or_chunked(&origin, LENGTH);
    let cirque = Cirque::start(config.top(dir.caches("size: 1MiB, max_object: 100KiB", ""))).await;

    for target in ["/sized", "/chunked"] {
        let replies = join_all((0..4).map(|_| cirque.get(target).begin())).await;
        assert!(replies.iter().all(|reply| reply.body == pattern(LENGTH)));
    }
    dir.until_entries(2).await;
    for target in ["/sized", "/chunked", "/sized", "/chunked"] {
        let whole = cirque.get(target).await;
        assert!(whole.body == pattern(LENGTH) && whole.cache_status() == ON_DISK);
        let part = cirque
            .get(target)
            .header("range", "bytes=65530-2000000")
            .await;
        assert!(part.body == pattern(LENGTH)[65_530..=2_000_000]);
    }
    assert_eq!(origin.requests().len(), 2);
    cirque
        .until_metric("cirque_response_cache_bytes", &[], 0)
        .await;
}

#[tokio::test]
async fn a_validation_renews_a_file_and_keeps_its_body() {
    let (dir, origin, config) = setting(Lane::Express, "");
    Download::serve(&origin, &format!("{STALE} | ETag: \"1\""), pattern(300_000));
    let cirque = Cirque::start(config.top(dir.caches("max_object: 1KiB", ""))).await;
    cirque.get("/").await;
    dir.until_entries(1).await;

    assert_eq!(
        cirque.get("/").await.cache_status(),
        "fwd=stale; fwd-status=304; stored"
    );

    let _successor = cirque.replace().await;
    let reply = cirque.get("/").await;
    assert!(reply.body == pattern(300_000) && reply.cache_status() == ON_DISK);
}

#[tokio::test]
async fn the_directory_stays_within_its_size_and_the_index_within_its_memory() {
    for (limits, length, most) in [("size: 1MiB", 100_000, 10), ("index: 4000B", 10, 20)] {
        let (dir, origin, config) = setting(Lane::Express, "");
        origin.handle(move |_| std::future::ready(response(200, FRESH, full(pattern(length)))));
        let cirque = Cirque::start(config.top(dir.caches("", limits))).await;
        let client = cirque.client();
        for number in 0..60 {
            client.get(&format!("/{number}")).await;
        }
        drop(client);

        let _successor = cirque.replace().await;

        assert!((most - 1..=most).contains(&dir.entries().len()), "{limits}");
        assert_eq!(cirque.get("/59").await.cache_status(), ON_DISK);
    }
}

#[tokio::test]
async fn a_large_body_takes_the_place_of_the_others_only_when_it_is_asked_for_again() {
    let (dir, origin, config) = setting(Lane::Express, "");
    origin.handle(async |request| {
        let length = if request.target == "/large" {
            3 << 20
        } else {
            100_000
        };
        response(200, FRESH, full(pattern(length)))
    });
    let cirque = Cirque::start(config.top(dir.caches("max_object: 1MiB", "size: 4MiB"))).await;
    for number in 0..30 {
        cirque.get(&format!("/{number}")).await;
    }
    dir.until_entries(30).await;

    assert!(cirque.get("/large").await.body == pattern(3 << 20));
    assert_eq!(
        (cirque.has("/large").await, dir.entries().len()),
        (false, 30)
    );

    cirque.get("/large").await;
    eventually(async || cirque.has("/large").await).await;
    assert!(cirque.tier("disk", "bytes").await <= 4 << 20);
}

#[tokio::test]
async fn purges_that_overtake_writes_and_sweeps_stop_nothing() {
    let (dir, origin, config) = setting(Lane::Express, "");
    origin.handle(async |_| response(200, FRESH, full(pattern(3000))));
    let cirque = Cirque::start(config.top(dir.caches("max_object: 1KiB", ""))).await;

    let visit = async |target| {
        let client = cirque.client();
        for _ in 0..200 {
            assert!(client.get(target).await.body == pattern(3000));
            client.post(target).await;
        }
    };
    join_all(["/a", "/b", "/c"].map(visit)).await;

    dir.until_entries(0).await;
    cirque.until_tier("disk", "bytes", 0).await;
}

#[tokio::test]
async fn an_acknowledged_purge_holds_after_a_crash_and_takes_no_more() {
    for subject in [
        "url=cirque.test/a/1",
        "url=/a/1",
        "prefix=cirque.test/a/",
        "tag=news",
    ] {
        let (dir, origin, config) = setting(Lane::Express, TAGGED);
        let cirque = Cirque::start(&config).await;
        cirque.get("/a/1").await;
        origin.gives(200, FRESH);
        cirque.get("/b").await;
        dir.until_entries(2).await;
        let files = dir
            .entries()
            .into_iter()
            .map(|path| (std::fs::read(&path).unwrap(), path));
        let files: Vec<_> = files.collect();

        assert_eq!(cirque.purge(subject).await.json()["durable"], true);
        cirque.crash().await;

        // The crash may or may not have come before the sweep. If it did, the files are all there.
        let bans = std::fs::read_to_string(dir.0.path().join("v1/bans")).unwrap();
        for (bytes, path) in files.iter().filter(|_| bans.contains("unix_ms")) {
            std::fs::write(path, bytes).unwrap();
        }
        let next = Cirque::start(&config).await;
        assert_eq!(
            (next.has("/a/1").await, next.has("/b").await),
            (false, true),
            "{subject}"
        );
        dir.until_entries(1).await;
    }
}

#[tokio::test]
async fn what_is_fetched_after_a_purge_is_kept_and_a_flush_takes_everything() {
    let (dir, _origin, config) = setting(Lane::Express, TAGGED);
    let cirque = Cirque::start(&config).await;
    cirque.get("/").await;
    cirque.purge("tag=news").await;
    cirque.get("/").await;

    let _successor = cirque.replace().await;
    assert_eq!(cirque.get("/").await.text(), "2");

    cirque.flush("response").await;
    assert!(!cirque.has("/").await);
    dir.until_entries(0).await;
}

#[tokio::test]
async fn an_unsafe_request_drops_the_file_though_it_ends_in_the_process_before() {
    let (dir, origin) = (CacheDir::new(), RawOrigin::start());
    let cirque = Cirque::start(cached(Lane::Express, &origin).top(dir.caches("", ""))).await;
    let filling = cirque.get("/").begin();
    origin.answer(raw(200, FRESH, "old")).await;
    filling.await;
    let post = cirque.post("/").begin();
    let mut slow = origin.accept().await;
    let _successor = cirque.upgrade().await;
    cirque.until_tier("disk", "up", 1).await;
    eventually(async || {
        cirque.get("/").await.text() == "old" && cirque.tier("disk", "hits_total").await > 0
    })
    .await;

    slow.answer(raw(200, "", "saved")).await;
    post.await;

    eventually(async || !cirque.has("/").await).await;
}

async fn stopped_replica(redis: &Redis) -> (CacheDir, Origin, Config, Cirque) {
    let (dir, origin, config) = setting(Lane::Express, FRESH);
    let config = config.store(redis);
    let [other] = Cirque::replicas(&config.clone().top("caches: {}")).await;
    let [stopping] = Cirque::replicas(&config).await;
    stopping.get("/a").await;
    stopping.get("/b").await;
    stopping.stop().await;
    (dir, origin, config, other)
}

#[tokio::test]
async fn a_purge_that_the_fleet_made_while_it_was_stopped_holds() {
    let redis = Redis::start().await;
    let (_dir, _origin, config, other) = stopped_replica(&redis).await;

    other.purge("url=/a").await;

    let [back] = Cirque::replicas(&config).await;
    back.until_tier("disk", "up", 1).await;
    assert_eq!((back.has("/a").await, back.has("/b").await), (false, true));
}

#[tokio::test]
async fn a_gap_in_the_journal_drops_all_that_is_on_disk() {
    let redis = Redis::start().await;
    let (dir, _origin, config, other) = stopped_replica(&redis).await;

    for _ in 0..3 {
        other.purge(&["tag=other"; 100].join("&")).await;
    }

    let [back] = Cirque::replicas(&config).await;
    assert!(!back.has("/b").await);
    dir.until_entries(0).await;
}

#[tokio::test]
async fn nothing_on_disk_is_served_until_the_journal_has_been_read() {
    let redis = Redis::start().await;
    let (_dir, _origin, config, other) = stopped_replica(&redis).await;
    other.purge("url=/a").await;
    redis.freeze();

    let back =
        Cirque::start(config.top(format!("store: {{url: '{}', timeout: 100ms}}", redis.url())))
            .await;
    assert_eq!((back.has("/a").await, back.has("/b").await), (false, false));
    eventually(async || back.stats().await["response_tiers"]["disk"]["state"] == "behind").await;

    redis.thaw();
    eventually(async || back.has("/b").await).await;
    assert!(!back.has("/a").await);
}

#[tokio::test]
async fn a_second_process_does_without_the_directory_until_the_first_leaves() {
    let (dir, _origin, config) = setting(Lane::Express, FRESH);
    let first = Cirque::start(&config).await;
    first.get("/a").await;
    first.get("/b").await;
    dir.until_entries(2).await;

    let second = Cirque::start(&config).await;
    assert!(!second.has("/a").await && second.reuses("/own").await);
    assert_eq!(second.purge("url=/b").await.json()["durable"], true);
    first.crash().await;

    eventually(async || second.has("/a").await).await;
    assert!(!second.has("/b").await);
}

#[tokio::test]
async fn a_reload_cannot_move_the_directory() {
    let (dir, _origin, config) = setting(Lane::Express, FRESH);
    let cirque = Cirque::start(&config).await;

    let refusal = cirque
        .try_reload(config.top(dir.caches("", "size: 1GiB")))
        .await;

    assert!(refusal.text().contains("caches.response.disk"));
}
