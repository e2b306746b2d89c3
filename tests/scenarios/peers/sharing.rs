//! What replicas share over Redis, they share among themselves.

use futures::future::join_all;

use super::setting::*;

#[apply(on_both_lanes)]
async fn none_of_2000_sessions_is_misrouted_when_used_at_once_on_the_other_replicas(lane: Lane) {
    let (quorum, apps) = (Quorum::of(3), apps::<3>());
    let replicas: [_; 3] = quorum.replicas(&learning(lane, &apps), PATIENT).await;

    let shopper = async |first: usize| {
        let (clients, mut misrouted) = (replicas.each_ref().map(Cirque::client), 0);
        for turn in first..first + 100 {
            let session = Session::issued_in(&clients[turn % 3].post("/login").await);
            let next = |ahead: usize| clients[(turn + ahead) % 3].get("/").session(&session);
            let (one, other) = tokio::join!(next(1), next(2));
            misrouted += usize::from([one.origin(), other.origin()] != [&*session.home; 2]);
        }
        misrouted
    };

    assert_eq!(join_all((0..20).map(shopper)).await, [0; 20]);
    assert_eq!(replicas[0].stats().await["store"]["kind"], "peers");
}

#[tokio::test]
async fn a_key_brought_to_all_at_once_gets_one_backend_and_its_end_reaches_all() {
    let (quorum, apps) = (Quorum::of(3), apps::<3>());
    let config = learning(Lane::Express, &apps).affinity(ASSIGN);
    let replicas: [_; 3] = quorum.replicas(&config, PATIENT).await;
    // So that the three would choose differently.
    for (skipped, replica) in replicas.iter().enumerate() {
        replica.order(&apps[skipped], "drain").await;
    }

    for key in (0..50).map(|number| format!("key-{number}")) {
        let [a, b, c] = replicas.each_ref().map(|replica| replica.bring(&key));
        let (a, b, c) = tokio::join!(a, b, c);
        assert_eq!([&b.home, &c.home], [&a.home; 2]);
    }

    replicas[0].about(http::Method::DELETE, "key-0").await;
    for replica in &replicas {
        eventually(async || replica.about(http::Method::GET, "key-0").await.status == 404).await;
    }
}

#[tokio::test]
async fn a_purge_reaches_every_replica() {
    let (quorum, origin) = (Quorum::of(3), Origin::start("a"));
    origin.gives(200, FRESH);
    let config = cached(Lane::Express, &origin);
    let replicas: [_; 3] = quorum.replicas(&config, PATIENT).await;
    for replica in &replicas {
        assert!(replica.reuses("/page").await && replica.reuses("/other").await);
    }

    let reply = replicas[1].purge("url=/page").await;

    assert_eq!(reply.json()["shared"], true);
    for replica in &replicas {
        eventually(async || !replica.has("/page").await).await;
        assert!(replica.has("/other").await);
    }
}

#[tokio::test]
async fn replicas_take_turns_to_probe_and_all_see_a_backend_fall() {
    let (quorum, origin) = (Quorum::of(3), Origin::start("a"));
    let check = "health: {path: /healthz, interval: 100ms, timeout: 1m, share: true}";
    let config = Config::of(Lane::Express, [&origin]).with(check);
    let replicas: [_; 3] = quorum.replicas(&config, PATIENT).await;
    let heard = async || {
        let caches = join_all(replicas.iter().map(|replica| replica.cache("health"))).await;
        caches.iter().map(|cache| cache.hits).sum::<u64>()
    };

    origin.set_healthy(false);
    for replica in &replicas {
        replica.until_state(&origin, "down").await;
    }

    // A backend that is down is never trusted, so each hit is another replica's verdict.
    let before = heard().await;
    eventually(async || heard().await >= before + 10).await;
}

#[tokio::test]
async fn a_shared_rate_limit_holds_across_replicas() {
    let (quorum, origin) = (Quorum::of(3), Origin::start("a"));
    let route = "{pool: web, rate_limit: {requests: 200, per: 365d, shared: true}}";
    let config = Config::of(Lane::Express, [&origin]).route(route);
    let replicas: [_; 3] = quorum.replicas(&config, PATIENT).await;

    let flood = async |client: Client| {
        for _ in 0..200 {
            client.get("/").await;
        }
    };
    join_all(replicas.iter().map(Cirque::client).map(flood)).await;

    assert_eq!(origin.requests().len(), 200);
}
