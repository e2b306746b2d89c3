//! Requests and responses of every shape, and those that end early.

use h3::error::StreamError;

use super::setting::*;
use crate::http2::TO_HTTP2;

#[tokio::test]
async fn bodies_of_every_size_pass_both_ways_with_and_without_a_length() {
    let origin = echoing();
    let site = Site::start(Config::of(Lane::Express, [&origin])).await;
    let client = site.connect().await;

    for size in [0, 1, 1200, 65_536, 65_537, LARGE] {
        let (body, length) = (pattern(size), size.to_string());
        let sized = [("content-length", &*length)];

        let mut exchange = client.ask("POST", "/", &sized, body.clone()).await;
        let reply = exchange.reply().await;
        assert!(reply.status == 200 && reply.body == body, "{size}");
        assert_eq!(reply.header("content-length"), Some(&*length));
        let request = origin.last_request();
        assert_eq!(request.header("content-length"), Some(&*length));

        let mut exchange = client.ask("PUT", "/chunked", &[], body.clone()).await;
        let reply = exchange.reply().await;
        assert!(reply.status == 200 && reply.body == body, "{size}");
        assert_eq!(reply.header("transfer-encoding"), None);
    }

    let reply = client.ask("HEAD", "/large", &[], "").await.reply().await;
    assert_eq!(reply.header("content-length"), Some(&*LARGE.to_string()));
    assert_eq!((reply.status, reply.body.len()), (200, 0));
    assert_eq!(origin.last_request().header("transfer-encoding"), None);
}

#[tokio::test]
async fn interim_responses_and_trailers_pass_with_either_kind_of_backend() {
    const HINT: &str = "</style.css>; rel=preload";
    for protocol in [Protocol::Http1, Protocol::Http2] {
        let origin = ScriptedOrigin::start(protocol);
        let site = Site::start(match protocol {
            Protocol::Http1 => Config::of(Lane::Express, [&origin]),
            Protocol::Http2 => Config::of(Lane::Express, [&origin]).with(TO_HTTP2),
        })
        .await;
        let client = site.connect().await;

        let expecting = [("expect", "100-continue")];
        let mut exchange = client.begin("POST", "/", &expecting).await;
        let (_, mut backend) = origin.next().await;
        // For an HTTP/2 backend, Cirque sends it.
        if protocol == Protocol::Http1 {
            backend.respond(100, &[]).await;
        }
        assert_eq!(exchange.reply_head().await.status, 100);

        exchange.send("up").await;
        exchange.finish(&[("x-sum", "1"), ("cookie", "a=1")]).await;
        backend.expect("up").await;
        assert_eq!(backend.trailers().await, ["x-sum: 1"]);

        backend.respond(103, &[("link", HINT)]).await;
        let hints = exchange.reply_head().await;
        assert_eq!((hints.status, hints.header("link")), (103, Some(HINT)));

        backend.respond(200, &[]).await;
        backend.send("down").await;
        backend.finish(&[("x-sum", "2")]).await;
        let reply = exchange.reply().await;
        assert_eq!((reply.status, &*reply.text()), (200, "down"));
        assert_eq!(exchange.trailers().await["x-sum"], "2");
    }
}

#[tokio::test]
async fn events_and_grpc_messages_pass_as_they_come() {
    let (origin, grpc) = (Origin::start("a"), GrpcOrigin::start("b"));
    let config = Config::of(Lane::Express, [&origin])
        .pool("grpc", [&grpc])
        .with(TO_HTTP2)
        .route("{pool: web}")
        .route("{path: /test.Echo, pool: grpc}");
    let site = Site::start(config).await;
    let client = site.connect().await;

    let mut events = client.ask("GET", "/events", &[], "").await;
    assert_eq!(events.reply_head().await.status, 200);
    for event in ["data: 1\n\n", "data: 2\n\n"] {
        origin.emit(event);
        events.expect(event).await;
    }

    let fields = [("content-type", "application/grpc"), ("te", "trailers")];
    let mut call = client.begin("POST", "/test.Echo/Say", &fields).await;
    call.send("\0\0\0\0\x03one").await;
    assert_eq!(call.reply_head().await.status, 200);
    call.expect("\0\0\0\0\x06b: one").await;
    call.send("\0\0\0\0\x03two").await;
    call.finish(&[]).await;
    assert_eq!(call.rest().await.unwrap(), "\0\0\0\0\x06b: two");
    assert_eq!(call.trailers().await["grpc-status"], "0");
}

#[tokio::test]
async fn a_client_that_gives_up_ends_the_backends_request() {
    let origin = RawOrigin::start();
    let config = Config::of(Lane::Express, [&origin]).with("timeouts: {response: 1h}");
    let site = Site::start(config.top(format!("limits: {{{UNHURRIED}}}"))).await;
    let client = site.raw().await;

    let mut stream = client.ask(head("GET", "/stopped", &[])).await;
    let mut backend = origin.answer("").await;
    stream.stop_reading();
    assert_eq!(backend.rest().await, "");
    site.logged("GET /stopped", 499).await;

    let upload = [head("POST", "/reset", &[]), frame(DATA, "half")].concat();
    let mut stream = client.begin(upload).await;
    let mut backend = origin.accept().await;
    backend.read_until("half").await;
    stream.reset();
    assert!(!backend.rest().await.contains(&b'0'), "a last chunk came");
    site.logged("POST /reset", 499).await;

    let _stream = client.ask(head("GET", "/closed", &[])).await;
    let mut backend = origin.answer("").await;
    drop(client);
    assert_eq!(backend.rest().await, "");
    site.logged("GET /closed", 499).await;
}

#[tokio::test]
async fn a_backend_that_dies_in_a_body_resets_that_stream_only() {
    let origin = RawOrigin::start();
    let site = Site::start(Config::of(Lane::Express, [&origin])).await;
    let client = site.connect().await;

    for half in [
        "HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\nhalf",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n",
    ] {
        let mut exchange = client.ask("GET", "/", &[], "").await;
        let mut backend = origin.answer(half).await;
        exchange.reply_head().await;
        exchange.expect("half").await;

        backend.half_close().await;

        let rest = exchange.rest().await;
        let is_reset = matches!(rest, Err(StreamError::RemoteTerminate { .. }));
        assert!(is_reset, "{rest:?}");
    }
    let (reply, _backend) = tokio::join!(client.get("/"), origin.answer(OK));
    assert_eq!(reply.text(), "ok");
}
