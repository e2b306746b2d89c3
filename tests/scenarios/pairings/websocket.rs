//! WebSocket's two handshakes, the upgrade and the extended CONNECT of RFC 8441, and each made
//! into the other.

use http::request::Parts;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use super::*;
use crate::streams::assert_nobody_blamed;

/// The example of RFC 6455.
const KEY: &str = "dGhlIHNhbXBsZSBub25jZQ==";
const ACCEPT: &str = "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=";

const UPGRADE: [(&str, &str); 2] = [("connection", "Upgrade"), ("upgrade", "websocket")];
const VERSION: (&str, &str) = ("sec-websocket-version", "13");
const SUBPROTOCOL: (&str, &str) = ("sec-websocket-protocol", "chat");

async fn offer(pairing: Pairing, cirque: &Cirque) -> Endpoint {
    let (method, particular) = match pairing.client {
        Protocol::Http1 => (
            "GET",
            [&UPGRADE[..], &[("sec-websocket-key", KEY)]].concat(),
        ),
        Protocol::Http2 => ("CONNECT", vec![(":protocol", "websocket")]),
    };
    let fields = [particular, vec![VERSION, SUBPROTOCOL]].concat();
    pairing.request(cirque, method, &fields).await
}

async fn agree(request: &Parts, backend: &mut Endpoint) {
    if request.method == "CONNECT" {
        return backend.respond(200, &[SUBPROTOCOL]).await;
    }
    let accept = derive_accept_key(request.headers["sec-websocket-key"].as_bytes());
    let fields = [UPGRADE, [("sec-websocket-accept", &accept), SUBPROTOCOL]].concat();
    backend.respond(101, &fields).await;
}

#[apply(in_every_pairing)]
async fn each_side_sees_the_handshake_of_its_own_protocol(pairing: Pairing) {
    let (origin, cirque) = pairing.start(PLAIN_ROUTE).await;
    let mut client = offer(pairing, &cirque).await;

    let (request, mut backend) = origin.next().await;
    assert_eq!(request.headers["sec-websocket-version"], "13");
    assert_eq!(request.headers["sec-websocket-protocol"], "chat");
    if pairing.backend == Protocol::Http1 {
        assert_eq!(request.method, "GET");
        assert_eq!(request.headers["upgrade"], "websocket");
        assert_eq!(request.headers["sec-websocket-key"].len(), KEY.len());
        assert!(!request.headers.contains_key("transfer-encoding"));
    } else {
        assert_eq!(request.method, "CONNECT");
        let protocol = request.extensions.get::<h2::ext::Protocol>();
        assert_eq!(protocol.unwrap().as_str(), "websocket");
    }
    agree(&request, &mut backend).await;

    let reply = client.reply_head().await;
    let handshake = (
        reply.status,
        reply.header("upgrade"),
        reply.header("sec-websocket-accept"),
    );
    match pairing.client {
        Protocol::Http1 => assert_eq!(handshake, (101, Some("websocket"), Some(ACCEPT))),
        Protocol::Http2 => assert_eq!(handshake, (200, None, None)),
    }
    assert_eq!(reply.header("sec-websocket-protocol"), Some("chat"));

    client.send("ping").await;
    backend.expect("ping").await;
    backend.send("pong").await;
    client.expect("pong").await;
    drop((client, backend));
    let line = cirque.stdout.line("\"GET / HTTP/").await;
    assert!(line.contains("\" 101 "), "{line}");
}

#[apply(in_every_pairing)]
async fn a_close_or_a_reset_by_either_side_blames_nobody(pairing: Pairing) {
    let (origin, cirque) = pairing.start(PLAIN_ROUTE).await;

    for (client_leaves, resets) in [(true, false), (true, true), (false, false), (false, true)] {
        let mut client = offer(pairing, &cirque).await;
        let (request, mut backend) = origin.next().await;
        agree(&request, &mut backend).await;
        client.reply_head().await;

        let (mut leaving, mut staying) = if client_leaves {
            (client, backend)
        } else {
            (backend, client)
        };
        if resets {
            leaving.reset();
        } else {
            leaving.close().await;
        }
        staying.until_closed().await;
    }

    assert_nobody_blamed(&cirque, 4).await;
}

#[apply(in_every_pairing)]
async fn a_backends_refusal_passes(pairing: Pairing) {
    let (origin, cirque) = pairing.start(PLAIN_ROUTE).await;
    let mut client = offer(pairing, &cirque).await;
    let (_, mut backend) = origin.next().await;

    backend.respond(403, &[("content-length", "2")]).await;
    backend.send("no").await;
    backend.finish(&[]).await;

    assert_eq!(client.reply_head().await.status, 403);
    client.expect("no").await;
}

#[apply(on_both_lanes)]
async fn a_426_names_what_the_route_allows_unless_the_client_speaks_http2(lane: Lane) {
    let origin = RawOrigin::start();
    let config = Config::of(lane, [&origin]).h2c();
    let cirque = Cirque::start(config.route("{pool: web, cache: {default_ttl: 1h}}")).await;
    let required = "HTTP/1.1 426 Upgrade Required\r\nConnection: upgrade, close\r\n\
        Upgrade: h2c\r\nUpgrade: websocket\r\nCache-Control: max-age=60\r\nContent-Length: 0\r\n\r\n";

    // The backend is asked each time, since a stored 426 would have no `Upgrade`.
    let clients = [Client::to(cirque.address()), cirque.h2c().await];
    for (client, named) in clients.into_iter().zip([Some("websocket"), None]) {
        let reply = client.get("/").begin();
        origin.accept().await.answer(required).await;

        let reply = reply.await;
        assert_eq!(reply.status, 426);
        assert_eq!(reply.header("upgrade"), named);
    }
}

/// Over HTTP/2 a 2xx would tell the client that its WebSocket is open.
#[tokio::test]
async fn a_backend_that_ignores_an_http2_clients_handshake_gives_502() {
    let (origin, cirque) = HTTP2_TO_HTTP1.start(PLAIN_ROUTE).await;
    let mut client = offer(HTTP2_TO_HTTP1, &cirque).await;
    let (_, mut backend) = origin.next().await;

    backend.respond(200, &[("content-length", "0")]).await;

    assert_eq!(client.reply_head().await.status, 502);
}

#[tokio::test]
async fn a_connect_for_a_protocol_that_the_route_does_not_list_gets_405() {
    let (_origin, cirque) = HTTP2_TO_HTTP1.start(PLAIN_ROUTE).await;

    let mut client = HTTP2_TO_HTTP1
        .request(&cirque, "CONNECT", &[(":protocol", "tcp")])
        .await;

    assert_eq!(client.reply_head().await.status, 405);
    assert_eq!(cirque.metric("cirque_backend_requests_total", &[]).await, 0);
}

#[apply(on_both_lanes)]
async fn so_does_a_plain_connect(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).h2c()).await;
    let (mut client, connection) = h2::client::handshake(dial(cirque.address()).await)
        .await
        .unwrap();
    tokio::spawn(connection);

    let request = http::Request::connect(origin.address().to_string());
    let (response, _tunnel) = client
        .send_request(request.body(()).unwrap(), false)
        .unwrap();

    assert_eq!(patiently(response).await.unwrap().status(), 405);
    assert!(origin.requests().is_empty());
}

#[apply(in_every_pairing)]
async fn what_a_client_sends_just_before_it_closes_arrives(pairing: Pairing) {
    let (origin, cirque) = pairing.start(PLAIN_ROUTE).await;
    let mut client = offer(pairing, &cirque).await;
    let (request, mut backend) = origin.next().await;
    agree(&request, &mut backend).await;
    client.reply_head().await;

    client.send("goodbye").await;
    client.close().await;

    backend.expect("goodbye").await;
}
