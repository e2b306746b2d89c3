//! `compress: true`

use std::io::Read;

use bytes::Bytes;
use http::{Method, Response};

use crate::harness::*;

pub const CODINGS: [&str; 3] = ["gzip", "br", "zstd"];
const TEXT: (&str, &str) = ("content-type", "text/html; charset=utf-8");

fn compressing(lane: Lane, origin: impl std::fmt::Display) -> Config {
    Config::of(lane, [origin]).route("{pool: web, compress: true}")
}

fn serve(origin: &Origin, status: u16, headers: &[(&str, &str)], body: Bytes) {
    let head = Response::builder().status(status);
    let head = headers
        .iter()
        .fold(head, |head, (name, value)| head.header(*name, *value));
    let response = head.body(body).unwrap();
    origin.handle(move |_| std::future::ready(Some(response.clone().map(full))));
}

fn decoder<'a>(coding: &str, bytes: &'a [u8]) -> Box<dyn Read + 'a> {
    match coding {
        "gzip" => Box::new(flate2::read::GzDecoder::new(bytes)),
        "br" => Box::new(brotli::Decompressor::new(bytes, 4096)),
        "zstd" => Box::new(zstd::Decoder::new(bytes).unwrap()),
        other => panic!("{other} is no coding"),
    }
}

pub fn decoded(reply: &Reply) -> Vec<u8> {
    let (coding, mut plain) = (reply.header("content-encoding").unwrap(), Vec::new());
    decoder(coding, &reply.body)
        .read_to_end(&mut plain)
        .unwrap();
    plain
}

#[apply(on_both_lanes)]
async fn each_coding_decodes_to_what_the_backend_sent(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(compressing(lane, &origin)).await;
    let client = cirque.client();

    for page in [pattern(1000), pattern(400_000)] {
        serve(
            &origin,
            200,
            &[TEXT, ("etag", "\"1\""), ("accept-ranges", "bytes")],
            page.clone(),
        );
        for coding in CODINGS {
            let reply = client.get("/").header("accept-encoding", coding).await;

            assert_eq!(reply.header("content-encoding"), Some(coding));
            assert!(decoded(&reply) == page, "{coding}");
            assert!(reply.body.len() < page.len() / 2, "{coding}");
            assert_eq!(reply.header("vary"), Some("Accept-Encoding"));
            assert_eq!(reply.header("etag"), Some("W/\"1\""));
            assert_eq!(reply.header("accept-ranges"), None);
        }
    }
    assert_eq!(origin.connections_used(), 1);
}

#[apply(on_both_lanes)]
async fn a_client_that_accepts_no_coding_gets_the_same_bytes_and_vary(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(compressing(lane, &origin)).await;

    for (stated, vary) in [
        ("Cookie", &["Cookie", "Accept-Encoding"][..]),
        ("cookie, accept-encoding", &["cookie, accept-encoding"]),
    ] {
        serve(
            &origin,
            200,
            &[TEXT, ("etag", "\"1\""), ("vary", stated)],
            pattern(1000),
        );
        let reply = cirque.get("/").header("accept-encoding", "gzip;q=0").await;

        assert_eq!(reply.body, pattern(1000));
        assert_eq!(reply.header("etag"), Some("\"1\""));
        assert_eq!(Vec::from_iter(reply.headers.get_all("vary")), vary);
    }
}

#[apply(on_both_lanes)]
async fn what_must_not_or_need_not_be_compressed_is_left_alone(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(compressing(lane, &origin).route("{path: /off, pool: web}")).await;

    for (path, status, headers, length) in [
        ("/off", 200, &[TEXT][..], 1000),
        ("/small", 200, &[TEXT], 100),
        ("/image", 200, &[("content-type", "image/png")], 1000),
        ("/untyped", 200, &[], 1000),
        (
            "/fixed",
            200,
            &[TEXT, ("cache-control", "public, No-Transform")],
            1000,
        ),
        (
            "/coded",
            200,
            &[TEXT, ("content-encoding", "deflate")],
            1000,
        ),
        (
            "/part",
            206,
            &[TEXT, ("content-range", "bytes 0-999/2000")],
            1000,
        ),
    ] {
        serve(&origin, status, headers, pattern(length));
        let reply = cirque.get(path).header("accept-encoding", "gzip").await;

        assert!(reply.body == pattern(length), "{path}");
        assert_ne!(reply.header("content-encoding"), Some("gzip"), "{path}");
    }
}

#[apply(on_both_lanes)]
async fn a_response_with_no_body_gains_none(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(compressing(lane, &origin)).await;
    let mut wire = Wire::connect(cirque.address()).await;

    for (method, status) in [
        (Method::HEAD, 200),
        (Method::GET, 304),
        (Method::GET, 204),
        (Method::HEAD, 200),
    ] {
        serve(
            &origin,
            status,
            &[TEXT],
            pattern(if status == 200 { 1000 } else { 0 }),
        );
        wire.send(format!(
            "{method} / HTTP/1.1\r\nHost: a\r\nAccept-Encoding: gzip\r\n\r\n"
        ))
        .await;

        let head = wire.reply_head().await;
        assert_eq!(
            (head.status, head.header("content-encoding")),
            (status, None)
        );
        assert_eq!(head.header("vary"), Some("Accept-Encoding"));
    }
}

#[apply(on_both_lanes)]
async fn an_http_1_0_client_gets_no_chunks(lane: Lane) {
    let origin = Origin::start("a");
    serve(&origin, 200, &[TEXT], pattern(1000));
    let cirque = Cirque::start(compressing(lane, &origin)).await;

    let request = "GET / HTTP/1.0\r\nConnection: keep-alive\r\nAccept-Encoding: gzip\r\n\r\n";
    let reply = cirque.send(request).await.reply().await;

    assert_eq!(reply.header("transfer-encoding"), None);
    assert_eq!(decoded(&reply), pattern(1000));
}

#[apply(on_both_lanes)]
async fn an_event_stream_is_never_compressed(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(compressing(lane, &origin)).await;

    let mut events = cirque
        .get("/events")
        .header("accept-encoding", "gzip, br, zstd")
        .stream()
        .await;

    assert_eq!(events.head.header("content-encoding"), None);
    origin.emit("data: 1\n\n");
    events.expect("data: 1\n\n").await;
}

#[apply(on_both_lanes)]
async fn each_piece_of_another_stream_can_be_decoded_as_it_comes(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(compressing(lane, &origin)).await;
    let head = "HTTP/1.1 200 OK\r\nContent-Type: application/x-ndjson\r\nTransfer-Encoding: chunked\r\n\r\n";

    for coding in CODINGS {
        let request = format!("GET / HTTP/1.1\r\nHost: a\r\nAccept-Encoding: {coding}\r\n\r\n");
        let mut client = cirque.send(request).await;
        let _backend = origin.answer(format!("{head}3\r\n{{}}\n\r\n")).await;

        assert_eq!(
            client.reply_head().await.header("content-encoding"),
            Some(coding)
        );
        let size = usize::from_str_radix(client.read_until("\r\n").await.trim(), 16).unwrap();
        let mut line = [0; 3];
        decoder(coding, &client.read(size).await)
            .read_exact(&mut line)
            .unwrap();
        assert_eq!(&line, b"{}\n");
    }
}

#[apply(on_both_lanes)]
async fn a_body_that_ends_with_its_connection_is_compressed_whole(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(compressing(lane, &origin)).await;

    let reply = cirque.get("/").header("accept-encoding", "gzip").begin();
    origin
        .answer("HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\n\r\nall of it")
        .await;

    assert_eq!(decoded(&reply.await), b"all of it");
}

#[apply(on_both_lanes)]
async fn a_body_that_breaks_off_is_not_passed_off_as_whole(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(compressing(lane, &origin)).await;
    let part = "HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 1000\r\n\r\nsome";

    let call = cirque.get("/").header("accept-encoding", "gzip");
    let (reply, backend) = tokio::join!(call.stream(), origin.answer(part));
    drop(backend);

    assert!(reply.finish().await.is_err());
}
