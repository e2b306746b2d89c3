//! What HTTP/2 can carry but an HTTP/1 backend could read in two ways.

use h2::Reason;

use crate::harness::*;

const SMUGGLED: &str = "GET /smuggled HTTP/1.1\r\nHost: h\r\n\r\n";

async fn in_front_of(origin: impl std::fmt::Display) -> (Cirque, Frames) {
    let cirque = Cirque::start(Config::of(Lane::Express, [origin]).h2c()).await;
    let frames = Frames::connect(cirque.address()).await;
    (cirque, frames)
}

#[tokio::test]
async fn an_ambiguous_or_invalid_head_never_reaches_a_backend() {
    let origin = Origin::start("a");
    let (cirque, mut valid) = in_front_of(&origin).await;

    for fields in [
        &[("transfer-encoding", "chunked")][..],
        &[("Transfer-Encoding", "chunked")],
        &[("transfer-encoding ", "chunked")],
        &[("content-length", "0"), ("content-length", "5")],
        &[("content-length", "5"), ("content-length", "5")],
        &[("content-length", "5, 5")],
        &[("content-length", "+5")],
        &[("content-length", "")],
        &[("connection", "x-forwarded-for")],
        &[("upgrade", "websocket")],
        &[("te", "chunked")],
        &[("x", "1\r\ntransfer-encoding: chunked")],
        &[("x", "1\ny: 2")],
        &[("x", "1\0")],
        &[("x: 1\r\ny", "2")],
        &[("host", "other.test")],
        &[(":method", "GET /smuggled HTTP/1.1\r\nx:")],
        &[(":path", "/ HTTP/1.1\r\nx: 1")],
        &[(":path", "/a b")],
        &[(":path", "http://other.test/")],
        &[(":path", "relative")],
        &[(":path", "")],
        &[(":path", "/a"), (":path", "/b")],
        &[(":authority", "user@cirque.test")],
        &[(":authority", "cirque.test\r\nx: 1")],
    ] {
        let mut frames = Frames::connect(cirque.address()).await;
        frames.head(1, fields, false);
        frames.data(1, "hello", true);

        let heard = frames.hear().await;
        let refused = matches!(
            heard,
            Heard::BadRequest(1) | Heard::Reset(1, _) | Heard::GoAway(_)
        );
        assert!(refused, "{fields:?}: {heard:?}");
    }

    valid.head(1, &[("content-length", "5")], false);
    valid.data(1, "hello", true);
    assert_eq!(valid.hear().await, Heard::Ok(1));
    assert_eq!(origin.requests().len(), 1, "{:?}", origin.requests());
}

#[tokio::test]
async fn a_body_that_differs_from_its_length_is_never_whole_nor_a_second_request() {
    let origin = Origin::start("a");
    let (cirque, mut frames) = in_front_of(&origin).await;

    for (stream, length) in [(1, "0"), (3, "1"), (5, "100")] {
        frames.head(stream, &[("content-length", length)], false);
        frames.data(stream, SMUGGLED, true);
        assert_eq!(
            frames.hear().await,
            Heard::Reset(stream, Reason::PROTOCOL_ERROR)
        );
    }
    frames.head(7, &[("content-length", "5")], true);
    assert_eq!(frames.hear().await, Heard::Reset(7, Reason::PROTOCOL_ERROR));

    frames.head(9, &[(":path", "/valid")], true);
    assert_eq!(frames.hear().await, Heard::Ok(9));
    cirque
        .until_metric("cirque_backend_in_flight", &[], 0)
        .await;
    let whole = origin
        .requests()
        .into_iter()
        .filter(|request| request.body.is_some());
    assert_eq!(
        whole.map(|request| request.target).collect::<Vec<_>>(),
        ["/valid"]
    );
}

#[tokio::test]
async fn an_upload_that_falls_short_or_is_cancelled_is_not_ended_for_the_backend() {
    let origin = RawOrigin::start();
    let (_cirque, mut frames) = in_front_of(&origin).await;

    for (stream, fields) in [(1, &[("content-length", "8")][..]), (3, &[])] {
        frames.head(stream, fields, false);
        frames.data(stream, "half", false);
        frames.flush().await;
        let mut backend = origin.accept().await;
        backend.read_until("half").await;
        match fields {
            [] => frames.cancel(stream),
            _ => frames.data(stream, "", true),
        }
        frames.flush().await;

        assert_eq!(backend.rest().await.trim_ascii(), b"");
    }
}

#[tokio::test]
async fn a_body_without_a_length_is_sent_in_chunks_and_without_its_trailers() {
    let origin = RawOrigin::start();
    let (_cirque, mut frames) = in_front_of(&origin).await;

    frames.head(1, &[(":method", "GET")], false);
    frames.data(1, "", false);
    frames.data(1, SMUGGLED, false);
    frames.trailers(1, &[("x-forwarded-for", "192.0.2.1")]);
    frames.flush().await;

    let mut backend = origin.accept().await;
    let head = backend.head().await.to_lowercase();
    assert!(head.contains("\r\nhost: cirque.test\r\n"), "{head}");
    assert!(
        head.contains("\r\ntransfer-encoding: chunked\r\n"),
        "{head}"
    );
    let chunks = format!("{:x}\r\n{SMUGGLED}\r\n0\r\n\r\n", SMUGGLED.len());
    assert_eq!(backend.read(chunks.len()).await, chunks);
    backend.send(OK).await;
    assert_eq!(frames.hear().await, Heard::Ok(1));
}

#[tokio::test]
async fn a_client_that_keeps_sending_invalid_requests_is_disconnected() {
    let origin = Origin::start("a");
    let (_cirque, mut frames) = in_front_of(&origin).await;

    for stream in (1..100).step_by(2) {
        frames.head(stream, &[("host", "other.test")], true);
    }

    while frames.hear().await != Heard::GoAway(Reason::ENHANCE_YOUR_CALM) {}
    frames.wire.rest().await;
    assert!(origin.requests().is_empty());
}

#[tokio::test]
async fn ordinary_bad_requests_do_not_end_a_connection_that_others_share() {
    let origin = Origin::start("a");
    let (_cirque, mut frames) = in_front_of(&origin).await;

    for stream in (1..100).step_by(2) {
        frames.head(stream, &[(":authority", "a,b")], true);
        assert_eq!(frames.hear().await, Heard::BadRequest(stream));
    }
    frames.get(101, b"/");

    assert_eq!(frames.hear().await, Heard::Ok(101));
}
