//! Sharing, when a replica or Redis fails.

use super::setting::*;
use super::shared::{
    FROM_REDIS, fleet, fleet_with_own_redis, sharing, until_urls, url_keys, urls_in,
};

async fn raw_fleet() -> (Redis, RawOrigin, [Cirque; 2]) {
    let (redis, origin) = (Redis::start().await, RawOrigin::start());
    let replicas = Cirque::replicas(&sharing(Lane::Express, &origin).store(&redis)).await;
    (redis, origin, replicas)
}

#[tokio::test]
async fn when_the_holder_of_the_lease_dies_another_takes_over() {
    let (_redis, origin, [holder, other]) = raw_fleet().await;
    let _client = holder
        .send("GET / HTTP/1.1\r\nHost: cirque.test\r\n\r\n")
        .await;
    let _unanswered = origin.accept().await;
    let waiting = other.get("/").begin();
    assert!(is_held_back(origin.accept()).await);

    holder.crash().await;

    origin.answer(raw(200, FRESH, "ok")).await;
    assert_eq!(waiting.await.text(), "ok");
}

#[tokio::test]
async fn the_others_fetch_for_themselves_what_cannot_be_shared() {
    let large = "x".repeat((1 << 20) + 1);
    for (status, fields, body) in [
        (200, "Cache-Control: private", ""),
        (500, "", ""),
        (200, FRESH, &*large),
    ] {
        let (redis, origin, [holder, other]) = raw_fleet().await;
        let first = holder.get("/").begin();
        let mut fetch = origin.accept().await;
        let second = other.get("/").begin();

        fetch.answer(raw(status, fields, body)).await;
        origin.answer(raw(200, "", "own")).await;

        assert_eq!((first.await.status, &*second.await.text()), (status, "own"));
        assert_eq!(urls_in(&redis).await, 0);
    }
}

#[tokio::test]
async fn a_fetch_that_an_unsafe_request_overtakes_is_not_shared() {
    let (redis, origin, [holder, other]) = raw_fleet().await;
    let reading = holder.get("/").begin();
    let mut slow = origin.accept().await;
    let writing = other.post("/").begin();
    origin.answer(raw(200, "", "saved")).await;
    writing.await;

    slow.answer(raw(200, FRESH, "old")).await;
    reading.await;

    let next = other.get("/").begin();
    origin.answer(raw(200, "", "new")).await;
    assert_eq!((&*next.await.text(), urls_in(&redis).await), ("new", 0));
}

#[tokio::test]
async fn while_redis_is_down_each_fetches_its_own_and_afterwards_they_share_again() {
    let (mut redis, _origin, [first, second]) = fleet(Lane::Express, FRESH).await;

    redis.stop();
    assert!(first.reuses("/").await && second.reuses("/").await);
    assert_ne!(first.get("/").await.text(), second.get("/").await.text());
    assert_eq!(first.tier("shared", "up").await, 0);

    redis.restart_empty().await;
    let mut number = 0;
    eventually(async || {
        number += 1;
        first.get(&format!("/{number}")).await;
        second
            .get(&format!("/{number}"))
            .await
            .cache_status()
            .ends_with("detail=shared")
    })
    .await;
}

#[tokio::test]
async fn a_url_that_changed_while_redis_was_out_of_reach_is_dropped_when_it_is_back() {
    let ([_store, own], _origin, [cirque]) = fleet_with_own_redis().await;
    cirque.get("/").await;
    until_urls(&own, 1).await;

    own.run::<()>("ACL SETUSER default -eval").await;
    cirque.post("/").await;
    assert_eq!(urls_in(&own).await, 1);
    own.run::<()>("ACL SETUSER default +eval").await;

    assert!(!cirque.has("/").await);
    until_urls(&own, 0).await;
}

#[tokio::test]
async fn a_value_that_is_not_a_response_is_a_miss_and_is_replaced() {
    let (redis, _origin, [first, second, third]) = fleet(Lane::Express, FRESH).await;
    first.get("/").await;
    until_urls(&redis, 1).await;
    let key = url_keys(&redis).await.remove(0);
    let variant = redis
        .run::<Vec<String>>(&format!("HKEYS {key}"))
        .await
        .remove(0);

    redis
        .run::<()>(&format!("HSET {key} {variant} nonsense-of-some-length"))
        .await;

    assert_eq!(second.get("/").await.text(), "2");
    eventually(async || {
        redis
            .run::<usize>(&format!("HSTRLEN {key} {variant}"))
            .await
            > 100
    })
    .await;
    let reply = third.get("/").await;
    assert_eq!((&*reply.text(), &*reply.cache_status()), ("2", FROM_REDIS));
}

#[tokio::test]
async fn a_purge_that_a_crash_kept_from_the_fleet_is_shared_by_the_next_process() {
    let (dir, redis, origin) = (CacheDir::new(), Redis::start().await, Origin::start("a"));
    origin.gives(200, FRESH);
    let config = sharing(Lane::Express, &origin).store(&redis);
    let with_disk = config.clone().top(dir.caches("", ""));
    let ([first], [other]) = (
        Cirque::replicas(&with_disk).await,
        Cirque::replicas(&config).await,
    );
    other.get("/").await;
    until_urls(&redis, 1).await;

    redis.run::<()>("ACL SETUSER default -eval").await;
    let answer = first.purge("url=/").await.json();
    assert_eq!(
        (&answer["shared"], &answer["durable"]),
        (&false.into(), &true.into())
    );
    first.crash().await;
    redis.run::<()>("ACL SETUSER default +eval").await;

    let [next] = Cirque::replicas(&with_disk).await;
    assert_ne!(next.get("/").await.text(), "1");
    eventually(async || other.get("/").await.text() != "1").await;
}
