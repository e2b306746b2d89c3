//! 1xx responses, and `Expect`.

use super::*;

const HINT: &str = "</style.css>; rel=preload";
const EXPECTING: Fields = &[("expect", "100-continue"), ("content-length", "5")];

async fn assert_hints_come_first(pairing: Pairing, route: &str) -> Cirque {
    let (origin, cirque) = pairing.start(route).await;
    let mut client = pairing.request(&cirque, "GET", &[]).await;
    let (_, mut backend) = origin.next().await;

    backend.respond(103, &[("link", HINT)]).await;
    let hints = client.reply_head().await;
    assert_eq!((hints.status, hints.header("link")), (103, Some(HINT)));

    backend
        .respond(200, &[("cache-control", "max-age=3600")])
        .await;
    backend.send("page").await;
    backend.finish(&[]).await;
    let reply = client.reply_head().await;
    assert_eq!((reply.status, reply.header("link")), (200, None));
    client.expect("page").await;
    assert!(client.trailers().await.is_empty());
    cirque
}

#[apply(in_every_pairing)]
async fn early_hints_arrive_before_the_response_exists(pairing: Pairing) {
    assert_hints_come_first(pairing, PLAIN_ROUTE).await;
}

#[apply(in_every_pairing)]
async fn early_hints_pass_on_a_cache_miss_and_are_not_stored(pairing: Pairing) {
    let cirque = assert_hints_come_first(pairing, "{pool: web, cache: {}}").await;

    let mut next = pairing.request(&cirque, "GET", &[]).await;

    assert_eq!(next.reply_head().await.status, 200);
    next.expect("page").await;
}

#[apply(in_every_pairing)]
async fn a_client_that_expects_a_100_gets_one(pairing: Pairing) {
    let (origin, cirque) = pairing.start(PLAIN_ROUTE).await;
    let mut client = pairing.request(&cirque, "PUT", EXPECTING).await;
    let (request, mut backend) = origin.next().await;

    // Few HTTP/2 servers send a 100, so Cirque answers for them.
    if pairing.backend == Protocol::Http1 {
        assert_eq!(request.headers["expect"], "100-continue");
        backend.respond(100, &[]).await;
    }
    assert_eq!(client.reply_head().await.status, 100);

    client.send("hello").await;
    client.finish(&[]).await;
    backend.expect("hello").await;
    backend.respond(201, &[]).await;
    assert_eq!(client.reply_head().await.status, 201);
}

#[tokio::test]
async fn an_http1_backend_may_refuse_in_place_of_the_100() {
    for pairing in [HTTP1_TO_HTTP1, HTTP2_TO_HTTP1] {
        let (origin, cirque) = pairing.start(PLAIN_ROUTE).await;
        let mut client = pairing.request(&cirque, "PUT", EXPECTING).await;
        let (_, mut backend) = origin.next().await;

        backend.respond(401, &[("content-length", "0")]).await;

        assert_eq!(client.reply_head().await.status, 401);
    }
}

#[apply(on_both_lanes)]
async fn an_http_1_0_clients_expectation_is_not_forwarded(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    let request = "PUT / HTTP/1.0\r\nExpect: 100-continue\r\nContent-Length: 5\r\n\r\nhello";
    let reply = cirque.send(request).await.reply().await;

    assert_eq!((reply.status, &*reply.text()), (200, "hello"));
    assert_eq!(origin.last_request().header("expect"), None);
}
