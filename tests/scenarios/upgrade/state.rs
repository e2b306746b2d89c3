//! What the successor is told.

use std::cell::Cell;

use crate::harness::*;

/// Each origin issues the id that the request's path names.
fn learning(lane: Lane, origins: &[Origin]) -> Config {
    for origin in origins {
        origin.handle(|request| async move {
            let head = http::Response::builder();
            let head = match request.target.strip_prefix("/login/") {
                Some(id) => head.header("x-session", id),
                None => head,
            };
            head.body(full("")).ok()
        });
    }
    Config::of(lane, origins)
        .top("shutdown_timeout: 10m")
        .top("store: {timeout: 20s}")
        .with("affinity: {mode: learn, header: X-Session}")
}

async fn log_in(client: Client, id: &str) -> String {
    client.get(&format!("/login/{id}")).await.origin()
}

/// Asks several times, since a balanced request may find the right backend by chance.
async fn assert_pinned(cirque: &Cirque, id: &str, home: &str) {
    for _ in 0..3 {
        let reply = cirque.get("/").header("x-session", id).await;
        assert_eq!(reply.origin(), home, "session {id}");
    }
}

#[apply(on_both_lanes)]
async fn health_verdicts_and_orders_are_handed_over(lane: Lane) {
    let [a, b, c, d] = Origin::several();
    let health = "health: {path: /healthz, interval: 20ms, timeout: 1m, rise: 100000, fall: 1}";
    let cirque = Cirque::start(Config::of(lane, [&a, &b, &c, &d]).with(health)).await;
    b.set_healthy(false);
    cirque.until_metric("cirque_backend_up", &["b"], 0).await;
    b.set_healthy(true);
    cirque.order(&c, "drain").await;
    cirque.order(&d, "disable").await;

    let successor = cirque.replace().await;
    assert_eq!(cirque.client().origins(4).await, "aaaa");

    let _third = cirque.upgrade_again(&successor).await;
    successor.until_gone().await;
    assert_eq!(cirque.client().origins(4).await, "aaaa");
    cirque.order(&c, "enable").await;
    assert!(cirque.client().origins(4).await.contains('c'));
}

#[apply(on_both_lanes)]
async fn sessions_opened_before_and_all_through_an_upgrade_keep_their_backends(lane: Lane) {
    let origins: [Origin; 3] = Origin::several();
    let cirque = Cirque::start(learning(lane, &origins)).await;
    let is_over = Cell::new(false);
    let sessions = async {
        let mut homes = Vec::new();
        while !is_over.get() {
            let id = homes.len().to_string();
            let home = log_in(cirque.client(), &id).await;
            assert_pinned(&cirque, &id, &home).await;
            homes.push(home);
        }
        homes
    };
    let upgrade = async {
        eventually(async || origins.iter().all(|origin| origin.requests().len() > 3)).await;
        let successor = cirque.replace().await;
        is_over.set(true);
        successor
    };

    let (homes, _successor) = tokio::join!(sessions, upgrade);

    for (id, home) in homes.iter().enumerate() {
        assert_pinned(&cirque, &id.to_string(), home).await;
    }
}

#[apply(on_both_lanes)]
async fn a_session_opened_in_either_process_is_known_to_the_other(lane: Lane) {
    let origins: [Origin; 3] = Origin::several();
    let cirque = Cirque::start(learning(lane, &origins)).await;
    let [opener, user, another_user] = [(); 3].map(|()| cirque.client());
    for client in [&opener, &user, &another_user] {
        client.get("/").await;
    }
    let _successor = cirque.upgrade().await;

    let home = log_in(opener, "old").await;
    assert_pinned(&cirque, "old", &home).await;

    let home = log_in(cirque.client(), "new").await;
    for old in [user, another_user] {
        assert_eq!(old.get("/").header("x-session", "new").await.origin(), home);
    }
}

#[tokio::test]
async fn a_session_reaches_the_newest_process_through_one_that_has_drained() {
    let origins: [Origin; 3] = Origin::several();
    let cirque = Cirque::start(learning(Lane::Express, &origins)).await;
    let opener = cirque.client();
    opener.get("/").await;
    let second = cirque.upgrade().await;
    let _third = cirque.upgrade_again(&second).await;
    cirque.stderr.line(" stopped").await;

    let home = log_in(opener, "late").await;

    assert_pinned(&cirque, "late", &home).await;
}
