//! Trailers, and the fields that announce and invite them.

use super::*;

const ANNOUNCED: Fields = &[("trailer", "x-sum")];
const ANNOUNCED_WITH_LENGTH: Fields = &[("trailer", "x-sum"), ("content-length", "4")];
const SUM: (&str, &str) = ("x-sum", "1");

/// Sends a body that ends in these trailers, and gives those that arrive.
async fn pass(from: &mut Endpoint, to: &mut Endpoint, trailers: Fields<'_>) -> Vec<String> {
    from.send("body").await;
    from.finish(trailers).await;
    to.expect("body").await;
    to.trailers().await
}

#[apply(in_every_pairing)]
async fn they_pass_both_ways_with_the_field_that_announces_them(pairing: Pairing) {
    let (origin, cirque) = pairing.start(PLAIN_ROUTE).await;

    let mut client = pairing.request(&cirque, "POST", ANNOUNCED).await;
    let (request, mut backend) = origin.next().await;
    assert_eq!(pass(&mut client, &mut backend, &[SUM]).await, ["x-sum: 1"]);
    assert_eq!(request.headers["trailer"], "x-sum");

    backend.respond(200, ANNOUNCED).await;
    assert_eq!(client.reply_head().await.header("trailer"), Some("x-sum"));
    assert_eq!(pass(&mut backend, &mut client, &[SUM]).await, ["x-sum: 1"]);
}

#[apply(in_every_pairing)]
async fn they_pass_unannounced_and_after_an_empty_body(pairing: Pairing) {
    let (origin, cirque) = pairing.start(PLAIN_ROUTE).await;

    let mut client = pairing.request(&cirque, "POST", &[]).await;
    let (_, mut backend) = origin.next().await;
    client.finish(&[SUM, ("x-sum", "2")]).await;
    assert_eq!(backend.trailers().await, ["x-sum: 1", "x-sum: 2"]);

    backend.respond(200, &[]).await;
    backend.finish(&[SUM]).await;
    assert_eq!(client.reply_head().await.status, 200);
    assert_eq!(client.trailers().await, ["x-sum: 1"]);
}

#[apply(in_every_pairing)]
async fn the_backend_learns_that_the_client_takes_them(pairing: Pairing) {
    let (origin, cirque) = pairing.start(PLAIN_ROUTE).await;

    let _client = pairing.request(&cirque, "GET", &[("te", "trailers")]).await;

    let (request, _backend) = origin.next().await;
    assert_eq!(request.headers["te"], "trailers");
    if pairing.backend == Protocol::Http1 {
        assert_eq!(request.headers["connection"], "TE");
    }
}

#[apply(in_every_pairing)]
async fn those_that_could_pass_for_a_guarded_header_are_dropped(pairing: Pairing) {
    let edits = "{set: {X-Set: a}, remove: [X-Removed]}";
    let route = format!("{{pool: web, request_headers: {edits}, response_headers: {edits}}}");
    let (origin, cirque) = pairing.start(&route).await;
    let either_way = [
        SUM,
        ("content-length", "4"),
        ("x-set", "b"),
        ("x-removed", "b"),
    ];
    let claims = [
        ("host", "other.test"),
        ("authorization", "Bearer a"),
        ("cookie", "a=1"),
        ("forwarded", "for=192.0.2.66"),
        ("x-forwarded-for", "192.0.2.66"),
        ("x-forwarded-proto", "https"),
        ("x-real-ip", "192.0.2.66"),
    ];

    let mut client = pairing.request(&cirque, "POST", &[]).await;
    let (_, mut backend) = origin.next().await;
    let trailers = [&either_way[..], &claims].concat();
    assert_eq!(
        pass(&mut client, &mut backend, &trailers).await,
        ["x-sum: 1"]
    );

    backend.respond(200, &[]).await;
    client.reply_head().await;
    // gRPC's trailing metadata may have any name.
    let trailers = [&[("authorization", "a")], &either_way[..]].concat();
    assert_eq!(
        pass(&mut backend, &mut client, &trailers).await,
        ["authorization: a", "x-sum: 1"]
    );
}

#[tokio::test]
async fn an_http2_request_that_announces_them_gives_up_its_length_for_chunks() {
    let (origin, cirque) = HTTP2_TO_HTTP1.start(PLAIN_ROUTE).await;

    let mut client = HTTP2_TO_HTTP1
        .request(&cirque, "POST", ANNOUNCED_WITH_LENGTH)
        .await;

    let (request, mut backend) = origin.next().await;
    assert_eq!(request.headers["transfer-encoding"], "chunked");
    assert_eq!(pass(&mut client, &mut backend, &[SUM]).await, ["x-sum: 1"]);
}

#[tokio::test]
async fn so_does_an_http2_response() {
    let (origin, cirque) = HTTP1_TO_HTTP2.start(PLAIN_ROUTE).await;
    let mut client = HTTP1_TO_HTTP2.request(&cirque, "GET", &[]).await;
    let (_, mut backend) = origin.next().await;

    backend.respond(200, ANNOUNCED_WITH_LENGTH).await;

    let reply = client.reply_head().await;
    assert_eq!(reply.header("transfer-encoding"), Some("chunked"));
    assert_eq!(pass(&mut backend, &mut client, &[SUM]).await, ["x-sum: 1"]);
}

#[tokio::test]
async fn an_http2_response_keeps_its_length_where_it_can() {
    for (client, fields) in [
        (Protocol::Http2, ANNOUNCED_WITH_LENGTH),
        (Protocol::Http2, &[("content-length", "0")]),
        (Protocol::Http1, &[("content-length", "0")]),
    ] {
        let pairing = Pairing {
            client,
            ..HTTP1_TO_HTTP2
        };
        let (origin, cirque) = pairing.start(PLAIN_ROUTE).await;
        let mut client = pairing.request(&cirque, "GET", &[]).await;
        let (_, mut backend) = origin.next().await;

        backend.respond(200, fields).await;

        let length = fields.last().unwrap().1;
        assert_eq!(
            client.reply_head().await.header("content-length"),
            Some(length)
        );
        if pairing.client == Protocol::Http2 {
            backend.send("x".repeat(length.parse().unwrap())).await;
            backend.finish(&[SUM]).await;
            while client.piece().await.is_some() {}
            assert_eq!(client.trailers().await, ["x-sum: 1"]);
        }
    }
}

#[tokio::test]
async fn a_digest_of_a_body_that_is_compressed_is_dropped() {
    let (origin, cirque) = HTTP2_TO_HTTP1.start("{pool: web, compress: true}").await;
    let gzip = [("accept-encoding", "gzip")];
    let mut client = HTTP2_TO_HTTP1.request(&cirque, "GET", &gzip).await;
    let (_, mut backend) = origin.next().await;

    backend
        .respond(200, &[("content-type", "text/plain")])
        .await;
    backend.send("text").await;
    backend
        .finish(&[("content-digest", "md5=:AA==:"), SUM])
        .await;

    assert_eq!(
        client.reply_head().await.header("content-encoding"),
        Some("gzip")
    );
    while client.piece().await.is_some() {}
    assert_eq!(client.trailers().await, ["x-sum: 1"]);
}
