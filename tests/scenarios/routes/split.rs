//! Dividing a route's requests between pools.

use super::*;
use crate::affinity::setting::{
    ASSIGN, COOKIE, LEARN, MCP, Redis, Session, apps, misrouted, open_many,
};

fn divided(base: Config, [a, b]: &[Origin; 2], affinity: &str, weights: &str) -> Config {
    let config = base
        .pool("old", [a])
        .affinity(affinity)
        .pool("new", [b])
        .affinity(affinity);
    config.route(format!("{{split: {weights}}}"))
}

#[apply(in_every_way)]
async fn requests_are_divided_by_weight_among_the_pools_that_are_alive(way: Way) {
    let [a, b, unused] = Origin::several();
    let config = (way
        .config([&a])
        .pool("canary", [&b])
        .with(PROBED_OFTEN)
        .pool("off", [&unused]))
    .route("{split: {web: 75, canary: 25, off: 0}}");
    let (cirque, client) = way.start(config).await;

    // Six standard deviations either way.
    let to_canary = client.origins(400).await.matches('b').count();
    assert!((48..=152).contains(&to_canary), "{to_canary}");
    assert!(unused.requests().is_empty());

    b.set_healthy(false);
    cirque
        .until_metric("cirque_backend_up", &["canary"], 0)
        .await;
    assert_eq!(client.origins(40).await, "a".repeat(40));
}

#[apply(on_both_lanes)]
async fn a_session_keeps_its_pool_on_every_replica_whatever_the_weights_become(lane: Lane) {
    let (apps, redis) = (apps(), Redis::start().await);
    for (mode, login) in [(COOKIE, "/"), (LEARN, "/login"), (MCP, "/mcp/initialize")] {
        let config = |weights| divided(Config::new(lane).store(&redis), &apps, mode, weights);
        let [first, second] = Cirque::replicas(&config("{old: 1, new: 1}")).await;
        let sessions = open_many(&first, login, 40).await;
        assert!(
            ["a", "b"]
                .iter()
                .all(|home| sessions.iter().any(|it| it.home == *home))
        );

        assert_eq!(misrouted(&second, &sessions).await, 0, "{mode}");
        first.reload(config("{old: 0, new: 1}")).await;
        assert_eq!(misrouted(&first, &sessions).await, 0, "{mode}");
        assert_eq!(first.open(login).await.home, "b");
    }
}

#[tokio::test]
async fn replicas_that_share_nothing_agree_on_the_pool_of_a_new_key() {
    let apps = apps();
    let config = divided(
        Config::new(Lane::Express),
        &apps,
        ASSIGN,
        "{old: 1, new: 1}",
    );
    let (first, second) = (Cirque::start(&config).await, Cirque::start(&config).await);

    let mut sessions: Vec<Session> = Vec::new();
    for key in 0..40 {
        sessions.push(first.bring(&format!("key-{key}")).await);
    }

    assert!(
        ["a", "b"]
            .iter()
            .all(|home| sessions.iter().any(|it| it.home == *home))
    );
    assert_eq!(misrouted(&second, &sessions).await, 0);
}

#[tokio::test]
async fn a_cookie_for_a_backend_that_has_gone_stays_in_its_pool() {
    let [a, b, c] = apps();
    let base = || Config::new(Lane::Express);
    let before = [a, b];
    let cirque = Cirque::start(divided(base(), &before, COOKIE, "{old: 0, new: 1}")).await;
    let session = cirque.open("/").await;

    let [a, _] = before;
    let after = [a, c];
    cirque
        .reload(divided(base(), &after, COOKIE, "{old: 1, new: 0}"))
        .await;

    assert_eq!(cirque.get("/").session(&session).await.origin(), "c");
}
