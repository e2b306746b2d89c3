//! What the caches have in common: a warm start, the flush, and their lines in the log.

use futures::future::join_all;

use crate::harness::*;

const CACHES: [&str; 4] = ["health", "routing", "stats", "connection"];

fn with_an_http_check(origin: &Origin) -> Config {
    Config::of(Lane::Express, [origin]).with("health: {path: /, interval: 1h, timeout: 1m}")
}

#[tokio::test]
async fn each_holds_an_entry_when_serving_begins_and_one_flush_reaches_them_all() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(with_an_http_check(&origin)).await;
    for cache in CACHES {
        assert_eq!(cirque.cache(cache).await.size, 1, "{cache}");
    }

    let reply = cirque.admin().post("/cache/flush").await;

    for cache in CACHES {
        assert!(
            reply.json()["flushed"]
                .as_array()
                .unwrap()
                .contains(&cache.into())
        );
        assert_eq!(cirque.cache(cache).await.evictions, 1, "{cache}");
        let summary = format!("{cache} cache evicted 1 ");
        assert!(cirque.stderr.line(&summary).await.contains("INFO"));
    }
    assert_eq!(cirque.get("/").await.status, 200);
}

#[tokio::test]
async fn a_flush_of_an_unknown_cache_names_the_known_and_empties_none() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(with_an_http_check(&origin)).await;

    let reply = cirque.admin().post("/cache/flush?cache=helth").await;

    assert_eq!(reply.status, 400);
    assert!(reply.text().contains(&CACHES.join(", ")));
    for query in ["name=stats", "stats", "cache=stats&cache=health"] {
        let reply = cirque.admin().post(&format!("/cache/flush?{query}")).await;
        assert_eq!(reply.status, 400, "{query}");
    }
    assert_eq!(cirque.metric("cache_eviction_total", &[]).await, 0);
}

#[tokio::test]
async fn their_settings_are_logged_at_start_and_their_lookups_are_not() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin])
        .with("connections: {max_idle: 7}")
        .top("caches: {health: {ttl: 9s}, stats: {enabled: false}}");
    let cirque = Cirque::start(config).await;

    cirque.client().origins(2).await;
    cirque.signal(SIGTERM);
    cirque.exit().await;

    for settings in [
        "health cache: enabled true, ttl 9s",
        "routing cache: enabled true, ttl 2s",
        "stats cache: enabled false",
        "connection cache of pool web: enabled true, max_idle 7, idle_timeout 60s",
    ] {
        assert!(cirque.stderr.line(settings).await.contains("INFO"));
    }
    assert_eq!(cirque.stderr.matching("cache hit"), [""; 0]);
    assert_eq!(cirque.stderr.matching("cache miss"), [""; 0]);
}

#[apply(on_both_lanes)]
async fn hits_misses_and_invalidations_are_logged_at_debug(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).with(PROBED_OFTEN);
    let launch = Launch::run(config.top("caches: {stats: {ttl: 1h}}"));
    let cirque = Cirque::ready(launch.arguments("--log-level debug").spawn()).await;
    let client = cirque.client();

    cirque.stats().await;
    client.get("/").header("authorization", "secret").await;
    cirque.stderr.line("health cache hit").await;
    origin.handle(async |request| respond(200, "").filter(|_| request.is_probe()));
    client.post("/").await;
    cirque.order(&origin, "drain").await;
    client.get("/").await;
    cirque.stats().await;

    for cache in CACHES {
        for event in ["hit", "miss"] {
            let line = cirque.stderr.line(&format!("{cache} cache {event}")).await;
            assert!(line.contains("DEBUG"), "{line}");
        }
    }
    for cache in ["health", "routing", "stats"] {
        let line = cirque
            .stderr
            .line(&format!("{cache} cache invalidated"))
            .await;
        assert!(line.contains("DEBUG"), "{line}");
    }
    assert_eq!(cirque.stderr.matching("secret"), [""; 0]);
}

#[tokio::test]
async fn evictions_are_summarised_in_time_and_not_logged_one_by_one() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]).with("connections: {max_idle: 2}");
    let cirque = Cirque::start(config).await;

    let burst = [(); 20].map(|()| cirque.get("/hold").begin());
    origin.until_requests(20).await;
    origin.release();
    join_all(burst).await;

    let summaries = || cirque.stderr.matching("connection cache evicted");
    let count = |line: &String| line.rsplit(' ').nth(1).unwrap().parse::<u32>().unwrap();
    eventually(async || summaries().iter().map(count).sum::<u32>() == 18).await;
    assert!(summaries().len() <= 2, "{:?}", summaries());
}
