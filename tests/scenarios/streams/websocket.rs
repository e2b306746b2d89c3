//! WebSocket, with tungstenite at both ends.

use std::net::SocketAddr;

use futures::{SinkExt, StreamExt};
use tokio::net::TcpListener;
use tokio::time::sleep;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, accept_async, client_async};

use super::{A_LONG_SILENCE, impatient};
use crate::harness::*;
use crate::http2::TO_HTTP2;
use crate::tls::site;

const UPGRADE: &str = "Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n";

pub async fn echoing() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(echo(socket));
        }
    });
    address
}

/// Lets the message `quiet` pass without an answer.
async fn echo(socket: impl Transport) -> Result<(), Error> {
    let mut socket = accept_async(socket).await?;
    while let Some(message) = socket.next().await.transpose()? {
        if (message.is_text() || message.is_binary()) && message != "quiet".into() {
            socket.send(message).await?;
        }
    }
    Ok(())
}

async fn open<T: Transport>(transport: T) -> WebSocketStream<T> {
    let opened = patiently(client_async("ws://cirque.test/live", transport)).await;
    opened.unwrap().0
}

async fn answer_to(socket: &mut WebSocketStream<impl Transport>, message: Message) -> Message {
    patiently(socket.send(message)).await.unwrap();
    patiently(socket.next()).await.unwrap().unwrap()
}

async fn assert_converses(mut socket: WebSocketStream<impl Transport>) {
    for message in [Message::text("hi"), Message::binary(pattern(4 << 20))] {
        assert!(answer_to(&mut socket, message.clone()).await == message);
    }
    assert_eq!(
        answer_to(&mut socket, Message::Ping("?".into())).await,
        Message::Pong("?".into())
    );
    let (code, reason) = (4000.into(), "done".into());
    let close = Message::Close(Some(CloseFrame { code, reason }));
    assert_eq!(answer_to(&mut socket, close.clone()).await, close);
    assert!(patiently(socket.next()).await.is_none());
}

#[apply(on_both_lanes)]
async fn messages_pings_and_the_close_pass_with_tls_on_both_sides(lane: Lane) {
    let (authority, site) = site();
    let gateway = Gateway::tls(echoing().await, &site).await;
    let config = Config::of(lane, [&gateway])
        .tls(&[&site], "")
        .route("{pool: web, compress: true}");
    let cirque =
        Cirque::start(config.with(format!("tls: {{ca: {}}}", authority.cert_file()))).await;

    let stream = Hello::trusting(&authority)
        .connect(cirque.address())
        .await
        .unwrap();
    assert_converses(open(stream).await).await;

    let line = cirque.stdout.line("\"GET /live HTTP/1.1\" 101 ").await;
    assert!(line.ends_with("failure=-"), "{line}");
}

#[apply(on_both_lanes)]
async fn it_outlives_the_ordinary_timeouts_and_body_size(lane: Lane) {
    let cirque = Cirque::start(impatient(Config::of(lane, [echoing().await]))).await;
    let socket = open(dial(cirque.address()).await).await;

    sleep(A_LONG_SILENCE).await;

    assert_converses(socket).await;
}

#[apply(on_both_lanes)]
async fn it_is_cut_only_when_both_sides_are_silent_for_stream_idle(lane: Lane) {
    let config = Config::of(lane, [echoing().await]).with("timeouts: {stream_idle: 2s}");
    let cirque = Cirque::start(config).await;
    let mut socket = open(dial(cirque.address()).await).await;

    for _ in 0..30 {
        sleep(A_LONG_SILENCE / 20).await;
        socket.send("quiet".into()).await.unwrap();
    }
    assert_eq!(answer_to(&mut socket, "hi".into()).await, "hi".into());

    assert!(patiently(socket.next()).await.unwrap().is_err());
    cirque
        .until_metric("cirque_backend_in_flight", &[], 0)
        .await;
    assert_eq!(cirque.metric("cirque_backend_failures_total", &[]).await, 0);
}

#[apply(on_both_lanes)]
async fn a_backends_refusal_reaches_the_client_and_opens_no_tunnel(lane: Lane) {
    let origin = Origin::start("a");
    origin.handle(async |_| respond(403, "no"));
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    let refused = patiently(client_async(
        "ws://cirque.test/",
        dial(cirque.address()).await,
    ))
    .await;
    assert!(matches!(refused, Err(Error::Http(response)) if response.status() == 403));

    let mut client = cirque
        .send(format!("GET / HTTP/1.1\r\nHost: h\r\n{UPGRADE}{GET}"))
        .await;
    assert_eq!(client.reply().await.status, 403);
    assert_eq!(client.rest().await, "");
    assert_eq!(origin.requests().len(), 2);
}

#[apply(on_both_lanes)]
async fn what_a_client_sends_ahead_is_held_until_the_backend_agrees(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    let mut client = cirque
        .send(format!("GET / HTTP/1.1\r\nHost: h\r\n{UPGRADE}early"))
        .await;
    let mut backend = origin
        .answer(format!("HTTP/1.1 101 Switching Protocols\r\n{UPGRADE}"))
        .await;

    assert_eq!(client.reply_head().await.status, 101);
    assert_eq!(backend.read(5).await, "early");
}

#[tokio::test]
async fn the_sample_serves_a_websocket_and_events() {
    let origin = Origin::start("a");
    let backends = [
        ("127.0.0.1:8001", origin.address()),
        ("127.0.0.1:8002", echoing().await),
    ];
    let cirque = Cirque::ready(Launch::sample("streams.yaml", &backends).spawn()).await;

    assert_converses(open(dial(cirque.address()).await).await).await;
    let mut events = cirque.get("/events").stream().await;
    origin.emit("data: 1\n\n");
    events.expect("data: 1\n\n").await;
}

#[apply(on_both_lanes)]
async fn an_http2_backend_is_not_asked_to_upgrade_and_may_not(lane: Lane) {
    let origin = Http2Origin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin]).with(TO_HTTP2)).await;

    let request = format!("GET / HTTP/1.1\r\nHost: h\r\n{UPGRADE}");
    let mut client = cirque.send(request).await;
    let mut asked = origin.next().await;
    assert!(!asked.request.headers().contains_key("upgrade"));
    let switching = http::Response::builder().status(101).body(()).unwrap();
    asked.respond.send_informational(switching).unwrap();

    assert_eq!(client.reply().await.status, 502);
}
