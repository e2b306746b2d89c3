//! `mode: assign`, where the client brings the key.

use std::collections::HashSet;

use futures::future::join_all;

use super::setting::*;

#[apply(on_both_lanes)]
async fn a_key_is_found_in_a_header_a_cookie_or_the_query(lane: Lane) {
    let apps = apps::<3>();
    for (source, target, header, value) in [
        ("header: X-User", "/", "x-user", "ada"),
        ("cookie: user", "/", "cookie", "theme=dark; user=ada"),
        ("query: user", "/?page=2&user=%61da", "accept", "*/*"),
    ] {
        let config = Config::of(lane, &apps).affinity(format!("mode: assign, {source}"));
        let cirque = Cirque::start(config).await;
        let client = cirque.client();

        let first = client.get(target).header(header, value).await;
        let second = client.get(target).header(header, value).await;

        assert_eq!(second.origin(), first.origin());
        let pin = cirque.about(http::Method::GET, "ada").await;
        assert_eq!(pin.json()["backend"], first.origin());
        assert_eq!(
            client
                .origins(3)
                .await
                .chars()
                .collect::<HashSet<_>>()
                .len(),
            3
        );
    }
}

#[apply(on_both_lanes)]
async fn the_request_is_held_back_until_its_pin_is_stored(lane: Lane) {
    let (redis, apps) = (Redis::start().await, apps::<1>());
    let [cirque] = Cirque::replicas(&Config::of(lane, &apps).affinity(ASSIGN).store(&redis)).await;

    redis.run::<()>("CLIENT PAUSE 60000 WRITE").await;
    let reply = cirque.get("/").header("x-session", "ada").begin();
    assert!(is_held_back(apps[0].until_requests(1)).await);
    redis.run::<()>("CLIENT UNPAUSE").await;

    assert_eq!(Some(reply.await.origin()), held(&redis, "ada").await);
}

#[apply(on_both_lanes)]
async fn replicas_that_race_to_assign_a_key_agree(lane: Lane) {
    let (redis, apps) = (Redis::start().await, apps::<3>());
    let config = Config::of(lane, &apps).affinity(ASSIGN).store(&redis);
    let replicas: [_; 3] = Cirque::replicas(&config.with("balance: random")).await;

    for key in (0..50).map(|number| format!("key-{number}")) {
        let racers = replicas.iter().cycle().take(6);
        let sessions = join_all(racers.map(|replica| replica.bring(&key))).await;

        let winner = held(&redis, &key).await.unwrap();
        assert!(sessions.iter().all(|it| it.home == winner), "{sessions:?}");
    }
    for replica in &replicas {
        replica
            .until_metric("cirque_backend_in_flight", &[], 0)
            .await;
    }
}

#[apply(on_both_lanes)]
async fn a_flood_of_keys_is_bounded_and_spares_the_pins_in_use(lane: Lane) {
    let apps = apps::<3>();
    let config = Config::of(lane, &apps).affinity(ASSIGN);
    let cirque = Cirque::start(config.top("store: {capacity: 100}")).await;
    let mut in_use = Vec::new();
    for number in 0..20 {
        in_use.push(cirque.bring(&format!("user-{number}")).await);
    }
    assert_eq!(misrouted(&cirque, &in_use).await, 0);

    let client = cirque.client();
    for number in 0..1000 {
        client
            .get("/")
            .header("x-session", &number.to_string())
            .await;
    }

    assert_eq!(misrouted(&cirque, &in_use).await, 0);
    assert_eq!(cirque.metric("cirque_store_pins", &[]).await, 100);
    assert_eq!(
        cirque.metric("cirque_store_evicted_pins_total", &[]).await,
        920
    );
    cirque.stderr.line("live pin").await;
}
