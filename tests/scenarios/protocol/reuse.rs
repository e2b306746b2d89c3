//! What one client does with a backend's connection never reaches the next client.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::harness::*;
use crate::http_cache::setting::{FRESH, response};
use crate::http2::to_both_protocols;

/// Answers as IIS does: any credentials sign in their connection, for as long as it lasts.
fn sign_in_connections(origin: &Origin) {
    let signed_in = Arc::new(Mutex::new(HashSet::new()));
    origin.handle(move |request| {
        let mut signed_in = signed_in.lock();
        signed_in.extend(request.header("authorization").map(|_| request.connection));
        std::future::ready(match signed_in.contains(&request.connection) {
            true => response(200, FRESH, full("private")),
            false => respond(401, ""),
        })
    });
}

#[apply(on_both_lanes)]
async fn a_body_that_ends_in_an_empty_data_frame_has_one_last_chunk(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin]).h2c().top("threads: 1")).await;
    let mut frames = Frames::connect(cirque.address()).await;

    frames.head(1, &[], false);
    frames.data(1, "hello", false);
    frames.flush().await;
    let mut backend = origin.accept().await;
    backend.read_until("5\r\nhello\r\n").await;
    frames.data(1, "", true);
    frames.flush().await;
    assert_eq!(backend.read(5).await, "0\r\n\r\n");
    backend.send(OK).await;
    assert_eq!(frames.hear().await, Heard::Ok(1));
    cirque.stdout.line("POST /").await;

    let _next = cirque.send(GET).await;
    assert!(backend.head().await.starts_with("GET / HTTP/1.1\r\n"));
}

#[apply(on_both_lanes)]
async fn a_connection_whose_request_was_not_sent_whole_is_not_used_again(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin]).h2c()).await;
    let mut frames = Frames::connect(cirque.address()).await;

    frames.head(1, &[], false);
    frames.flush().await;
    let mut backend = origin.answer(OK).await;
    assert_eq!(frames.hear().await, Heard::Ok(1));
    frames.cancel(1);
    frames.flush().await;

    assert_eq!(backend.rest().await, "");
}

#[apply(to_both_protocols)]
async fn a_connection_that_is_signed_in_serves_no_other_client(origin: Origin, config: Config) {
    sign_in_connections(&origin);
    let cirque = Cirque::start(config.top("threads: 1")).await;

    for credentials in ["NTLM TlRMTVNTUAAB", "negotiate YIIFmw=="] {
        for user in [cirque.client(), cirque.h2c().await] {
            let signing_in = user.get("/").header("authorization", credentials);
            assert_eq!(signing_in.await.status, 200);

            assert_eq!(cirque.get("/").await.status, 401);
        }
    }
}

#[apply(on_both_lanes)]
async fn a_client_keeps_the_connection_that_it_signed_in_until_it_leaves(lane: Lane) {
    let origins = Origin::several::<3>();
    origins.iter().for_each(sign_in_connections);
    let cirque = Cirque::start(Config::of(lane, &origins)).await;
    let user = cirque.client();

    let first = user.get("/").header("authorization", "NTLM a").await;
    for _ in &origins {
        let reply = user.post("/").body("more").await;
        assert_eq!((reply.status, reply.origin()), (200, first.origin()));
    }
    drop(user);

    eventually(async || origins.iter().all(|each| each.connections_open() == 0)).await;
}

#[apply(on_both_lanes)]
async fn what_a_signed_in_connection_gets_is_not_cached_for_others(lane: Lane) {
    let origin = Origin::start("a");
    sign_in_connections(&origin);
    let cirque = Cirque::start(Config::of(lane, [&origin]).route("{pool: web, cache: {}}")).await;
    let user = cirque.client();

    user.get("/").header("authorization", "NTLM a").await;
    assert_eq!(user.get("/mail").await.text(), "private");

    assert_eq!(cirque.get("/mail").await.status, 401);
}

#[apply(on_both_lanes)]
async fn credentials_that_a_route_adds_sign_in_no_shared_connection(lane: Lane) {
    let origin = Origin::start("a");
    sign_in_connections(&origin);
    let config = Config::of(lane, [&origin])
        .top("threads: 1")
        .route("{pool: web}")
        .route("{path: /staff, pool: web, request_headers: {set: {Authorization: Negotiate a}}}");
    let cirque = Cirque::start(config).await;

    assert_eq!(cirque.get("/staff").await.status, 200);

    assert_eq!(cirque.get("/").await.status, 401);
}
