//! Targets with bytes that RFC 3986 wants escaped, and that clients send bare all the same.

use crate::harness::*;
use crate::http2::TO_HTTP2;

const BARE: [u8; 5] = [b'"', b'<', b'>', b'`', 0xE9];

fn target(byte: u8) -> Vec<u8> {
    [b"/a", &[byte][..], b"b?f=", &[byte]].concat()
}

fn request_line(byte: u8) -> Vec<u8> {
    [b"GET ", &*target(byte), b" HTTP/1.1\r\n"].concat()
}

fn request(byte: u8) -> Vec<u8> {
    [&*request_line(byte), b"Host: cirque.test\r\n\r\n"].concat()
}

#[apply(on_both_lanes)]
async fn they_reach_an_http1_backend_unchanged(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    for byte in BARE {
        let mut client = cirque.send(request(byte)).await;

        let (mut backend, line) = (origin.accept().await, request_line(byte));
        assert_eq!(backend.read(line.len()).await, line);
        backend
            .answer("HTTP/1.1 204 \r\nConnection: close\r\n\r\n")
            .await;
        assert_eq!(client.reply_head().await.status, 204);
    }
}

#[apply(on_both_lanes)]
async fn they_reach_an_http2_backend_percent_encoded(lane: Lane) {
    let origin = Origin::http2("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).with(TO_HTTP2)).await;

    for byte in BARE {
        let reply = cirque.send(request(byte)).await.reply().await;

        assert_eq!(reply.status, 200, "{}", byte.escape_ascii());
        assert_eq!(
            origin.last_request().target,
            format!("/a%{byte:X}b?f=%{byte:X}")
        );
    }
}

#[apply(on_both_lanes)]
async fn from_an_http2_client_they_arrive_percent_encoded(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).h2c()).await;

    for byte in BARE {
        let mut frames = Frames::connect(cirque.address()).await;

        frames.get(1, &target(byte));

        assert_eq!(frames.hear().await, Heard::Ok(1));
        let encoded = format!("/a%{byte:X}b?f=%{byte:X}");
        assert_eq!(origin.last_request().target, encoded);
    }
}
