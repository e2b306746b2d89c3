//! Responses that the replicas share through Redis.

use futures::future::join_all;

use super::setting::*;

pub const FROM_REDIS: &str = "hit; detail=shared";
const TAGGED: &str = "Cache-Control: max-age=3600 | Surrogate-Key: news";

pub fn sharing(lane: Lane, origin: impl std::fmt::Display) -> Config {
    cached_with(lane, origin, "shared: true")
}

pub async fn fleet<const N: usize>(lane: Lane, fields: &str) -> (Redis, Origin, [Cirque; N]) {
    let (redis, origin) = (Redis::start().await, Origin::start("a"));
    origin.gives(200, fields);
    let replicas = Cirque::replicas(&sharing(lane, &origin).store(&redis)).await;
    (redis, origin, replicas)
}

/// The store's Redis, and then the one for responses.
pub async fn fleet_with_own_redis<const N: usize>() -> ([Redis; 2], Origin, [Cirque; N]) {
    let (store, own) = (Redis::start().await, Redis::start().await);
    let origin = Origin::start("a");
    origin.gives(200, FRESH);
    let caches = format!("caches: {{response: {{shared: {{url: '{}'}}}}}}", own.url());
    let config = sharing(Lane::Express, &origin).store(&store).top(caches);
    ([store, own], origin, Cirque::replicas(&config).await)
}

/// The keys of the URLs that have responses in Redis.
pub async fn url_keys(redis: &Redis) -> Vec<String> {
    let pattern = format!("KEYS cirque:responses:v1:{{?}}:{}", "?".repeat(32));
    redis.run(&pattern).await
}

pub async fn urls_in(redis: &Redis) -> usize {
    url_keys(redis).await.len()
}

pub async fn until_urls(redis: &Redis, count: usize) {
    eventually(async || urls_in(redis).await == count).await;
}

/// Sixty clients ask at once, and the origin answers when all have. Each body is its `X-Size`.
async fn stampede(origin: &Origin, replicas: &[Cirque; 3], fields: &'static str, sizes: [&str; 2]) {
    let gate = hold(origin, fields);
    let ask = |client: usize| {
        replicas[client % 3]
            .get("/")
            .header("x-size", sizes[client % 2])
            .begin()
    };
    let replies = join_all((0..60).map(ask));
    for replica in replicas {
        replica.until_metric("cirque_connections", &[], 20).await;
    }

    gate.cancel();

    for (client, reply) in replies.await.iter().enumerate() {
        assert_eq!(reply.text(), sizes[client % 2]);
    }
}

#[apply(on_both_lanes)]
async fn sixty_clients_of_three_replicas_cost_one_fetch(lane: Lane) {
    let (_redis, origin, replicas) = fleet(lane, "").await;

    stampede(&origin, &replicas, FRESH, ["m", "m"]).await;

    assert_eq!(origin.requests().len(), 1);
}

#[tokio::test]
async fn the_fleet_makes_one_fetch_for_each_variant() {
    let (_redis, origin, replicas) = fleet(Lane::Express, "").await;

    stampede(
        &origin,
        &replicas,
        "Cache-Control: max-age=3600 | Vary: X-Size",
        ["s", "l"],
    )
    .await;

    assert_eq!(origin.requests().len(), 2);
}

#[tokio::test]
async fn responses_are_shared_in_a_cluster_and_through_sentinel() {
    let (cluster, sentinel) = (Cluster::start().await, Sentinel::start().await);
    let origin = Origin::start("a");
    let config = || sharing(Lane::Express, &origin);
    let in_cluster = format!("store: {{cluster: {:?}, {PATIENT}}}", cluster.urls());
    for config in [
        config().top(in_cluster),
        config().store_under(&sentinel, PATIENT),
    ] {
        origin.gives(200, FRESH);
        let ([first, second], before) = (Cirque::replicas(&config).await, origin.requests().len());

        for number in 0..40 {
            let target = format!("/{number}");
            assert_eq!(
                first.get(&target).await.text(),
                second.get(&target).await.text()
            );
        }
        assert_eq!(origin.requests().len() - before, 40);
    }
}

#[apply(on_both_lanes)]
async fn what_is_one_user_s_never_reaches_redis(lane: Lane) {
    let (redis, origin, [first, second]) = fleet(lane, "").await;

    for (number, (fields, credential)) in [
        ("Cache-Control: private, max-age=3600", "x-any"),
        (
            "Cache-Control: max-age=3600 | Set-Cookie: user=ann",
            "x-any",
        ),
        (FRESH, "authorization"),
        ("Cache-Control: max-age=3600 | Vary: Cookie", "cookie"),
    ]
    .into_iter()
    .enumerate()
    {
        origin.gives(200, fields);
        let ask = |replica: &Cirque| {
            replica
                .get(&format!("/{number}"))
                .header(credential, "user=ann")
        };
        assert_ne!(
            ask(&first).await.text(),
            ask(&second).await.text(),
            "{fields}"
        );
    }
    assert_eq!(urls_in(&redis).await, 0);

    origin.gives(200, FRESH);
    let anonymous = first.get("/").await.text();
    until_urls(&redis, 1).await;
    assert_ne!(
        second.get("/").header("authorization", "ann").await.text(),
        anonymous
    );
}

#[tokio::test]
async fn no_replica_gets_a_purged_response_from_redis() {
    let (redis, origin, [first, second]) = fleet(Lane::Express, TAGGED).await;

    for subject in [
        "url=cirque.test/a",
        "url=/a",
        "prefix=/a",
        "tag=news",
        "tag=news&soft=true",
    ] {
        let old = first.get("/a").await.text();
        until_urls(&redis, 1).await;
        assert_eq!(second.purge(subject).await.json()["shared"], true);

        let [newcomer] = Cirque::replicas(&sharing(Lane::Express, &origin).store(&redis)).await;
        let new = newcomer.get("/a").await.text();
        assert_ne!(new, old, "{subject}");
        assert_eq!(second.get("/a").await.text(), new);
        eventually(async || first.get("/a").await.text() == new).await;
    }
    second.purge("url=cirque.test/a").await;
    assert_eq!(urls_in(&redis).await, 0);
}

#[tokio::test]
async fn a_purge_of_something_else_leaves_a_response_shared() {
    let (redis, _origin, [first, second]) = fleet(Lane::Express, TAGGED).await;
    first.get("/a").await;
    until_urls(&redis, 1).await;

    first.purge("tag=sport&prefix=/b").await;

    assert_eq!(second.get("/a").await.cache_status(), FROM_REDIS);
    assert_eq!(second.get("/a").await.cache_status(), "hit");
    assert_eq!(second.tier("shared", "hits_total").await, 1);
}

#[apply(on_both_lanes)]
async fn an_unsafe_request_drops_the_copy_in_redis_and_on_every_replica(lane: Lane) {
    let (redis, _origin, [first, second]) = fleet(lane, FRESH).await;
    first.get("/a").await;
    until_urls(&redis, 1).await;

    second.post("/a").await;

    assert_eq!(urls_in(&redis).await, 0);
    assert_eq!(second.get("/a").await.text(), "3");
    eventually(async || first.get("/a").await.text() != "1").await;
}

#[tokio::test]
async fn a_stale_response_is_refreshed_once_for_the_fleet() {
    let stale = "Cache-Control: max-age=3600, stale-while-revalidate=3600 | Age: 4000";
    let (_redis, origin, replicas) = fleet::<2>(Lane::Express, stale).await;
    for replica in &replicas {
        replica.get("/").await;
    }
    origin.gives(200, FRESH);
    let before = origin.requests().len();

    for replica in &replicas {
        eventually(async || replica.get("/").await.text() == (before + 1).to_string()).await;
    }

    assert_eq!(origin.requests().len(), before + 1);
}

#[tokio::test]
async fn responses_stay_within_their_budget_and_leave_room_for_pins() {
    let origin = Origin::start("a");
    origin.handle(async |_| response(200, FRESH, full(pattern(20_000))));
    for (settings, budget, most) in [("", "1MiB", 1 << 20), ("maxmemory 8mb", "1GiB", 2 << 20)] {
        let redis = Redis::with(settings).await;
        let caches = format!("caches: {{response: {{shared: {{size: {budget}}}}}}}");
        let [cirque] =
            Cirque::replicas(&sharing(Lane::Express, &origin).store(&redis).top(caches)).await;
        let client = cirque.client();

        for number in 0..400 {
            client.get(&format!("/{number}")).await;
        }

        let mut used = 0;
        for key in redis.run::<Vec<String>>("KEYS cirque:responses:*").await {
            used += redis
                .run::<Option<u64>>(&format!("MEMORY USAGE {key}"))
                .await
                .unwrap_or(0);
        }
        assert!((most / 3..=most).contains(&used), "{settings}: {used}");
    }
}

#[tokio::test]
async fn responses_may_have_a_redis_of_their_own() {
    let ([store, own], _origin, [first, second]) = fleet_with_own_redis().await;

    first.get("/").await;
    until_urls(&own, 1).await;

    assert_eq!(second.get("/").await.cache_status(), FROM_REDIS);
    assert_eq!(store.run::<Vec<String>>("KEYS *responses*").await, [""; 0]);
}
