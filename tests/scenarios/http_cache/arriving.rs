//! Clients that read a body while it is being fetched.

use std::pin::Pin;

use futures::future::join_all;
use openssl::ssl::{Ssl, SslContext, SslMethod};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio_openssl::SslStream;

use super::setting::*;

const CHUNKED: &str =
    "HTTP/1.1 200 OK\r\nCache-Control: max-age=3600\r\nTransfer-Encoding: chunked\r\n\r\n";

fn chunk(bytes: &[u8]) -> Vec<u8> {
    [format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()
}

#[apply(on_both_lanes)]
async fn those_who_wait_and_those_who_come_later_get_each_piece_as_it_arrives(lane: Lane) {
    let sized = raw(200, FRESH, "first half, second half");
    let sized = (
        sized.replace("second half", "").into_bytes(),
        b"second half".to_vec(),
    );
    let unknown_length = (
        [CHUNKED.as_bytes(), &chunk(b"first half, ")].concat(),
        [chunk(b"second half"), chunk(b"")].concat(),
    );
    for (start, end) in [sized, unknown_length] {
        let origin = RawOrigin::start();
        let cirque = Cirque::start(cached(lane, &origin)).await;
        let waiting = tokio::spawn(join_all([(); 3].map(|()| cirque.get("/").stream())));
        cirque.until_metric("cirque_connections", &[], 3).await;

        let mut fetch = origin.answer(start).await;
        let mut clients = waiting.await.unwrap();
        clients.push(cirque.get("/").stream().await);
        for client in &mut clients {
            client.expect("first half, ").await;
        }
        fetch.send(end).await;

        for mut client in clients {
            client.expect("second half").await;
            client.finish().await.unwrap();
        }
        assert_eq!(cirque.get("/").await.text(), "first half, second half");
    }
}

#[apply(on_both_lanes)]
async fn a_body_that_is_cut_off_is_cut_off_for_all_and_is_not_stored(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(cached(lane, &origin)).await;
    let first = tokio::spawn(cirque.get("/").stream());
    let fetch = origin
        .answer([CHUNKED.as_bytes(), &chunk(b"half")].concat())
        .await;
    let clients = [first.await.unwrap(), cirque.get("/").stream().await];

    drop(fetch);

    for client in clients {
        assert!(client.finish().await.is_err());
    }
    assert!(!cirque.has("/").await);
    assert_eq!(cirque.not_stored("incomplete").await, 1);
}

#[apply(on_both_lanes)]
async fn a_body_that_outgrows_the_cache_still_reaches_all_who_began_on_it(lane: Lane) {
    let (origin, body) = (RawOrigin::start(), pattern(5 << 20));
    let config = cached(lane, &origin).top("caches: {response: {max_object: 1MiB}}");
    let cirque = Cirque::start(config).await;
    let first = tokio::spawn(cirque.get("/").stream());
    let mut fetch = origin
        .answer([CHUNKED.as_bytes(), &chunk(&body[..10])].concat())
        .await;
    let clients = [first.await.unwrap(), cirque.get("/").stream().await];

    let rest = [chunk(&body[10..]), chunk(b"")].concat();
    let ((), replies) = tokio::join!(fetch.send(rest), join_all(clients.map(|it| it.finish())));

    assert!(replies.into_iter().all(|reply| reply.unwrap().body == body));
    assert!(!cirque.has("/").await);
    cirque
        .until_metric("cirque_response_cache_bytes", &[], 0)
        .await;
}

#[apply(on_both_lanes)]
async fn after_a_purge_nobody_begins_on_a_body_that_is_arriving(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(cached(lane, &origin)).await;
    let first = tokio::spawn(cirque.get("/").stream());
    let mut fetch = origin
        .answer([CHUNKED.as_bytes(), &chunk(b"old")].concat())
        .await;
    let first = first.await.unwrap();

    cirque.purge("url=/").await;

    let second = cirque.get("/").begin();
    origin.answer(raw(200, FRESH, "new")).await;
    assert_eq!(second.await.text(), "new");
    fetch.send(chunk(b"")).await;
    assert_eq!(first.finish().await.unwrap().text(), "old");
    assert_eq!(cirque.get("/").await.text(), "new");
}

#[apply(on_both_lanes)]
async fn a_range_near_what_has_arrived_is_cut_from_it_and_a_far_one_is_forwarded(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(cached(lane, &origin)).await;
    let first = tokio::spawn(cirque.get("/").stream());
    let head = format!("HTTP/1.1 200 OK\r\n{FRESH}\r\nContent-Length: 9000000\r\n\r\n0123456789");
    let (_fetch, _first) = (origin.answer(head).await, first.await);

    assert_eq!(
        cirque.get("/").header("range", "bytes=2-4").await.text(),
        "234"
    );

    let far = cirque.get("/").header("range", "bytes=-3").begin();
    origin
        .answer(raw(
            206,
            "Content-Range: bytes 8999997-8999999/9000000",
            "end",
        ))
        .await;
    let far = far.await;
    assert_eq!((&*far.text(), &*far.cache_status()), ("end", "fwd=partial"));
}

#[apply(on_both_lanes)]
async fn a_body_that_a_close_ends_is_stored_over_tls_only_after_a_closure_alert(lane: Lane) {
    let authority = Certificate::authority();
    let mut context = SslContext::builder(SslMethod::tls_server()).unwrap();
    authority.issue(&["127.0.0.1"]).present_in(&mut context);
    let (context, listener) = (
        context.build(),
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let backend = format!("'https://{}'", listener.local_addr().unwrap());
    let answer = async |socket, context: SslContext| {
        let mut stream = SslStream::new(Ssl::new(&context).unwrap(), socket).unwrap();
        Pin::new(&mut stream).accept().await.ok()?;
        let mut head = [0; 4096];
        let length = stream.read(&mut head).await.ok()?;
        stream
            .write_all(format!("HTTP/1.1 200 OK\r\n{FRESH}\r\n\r\nbody").as_bytes())
            .await
            .ok()?;
        match head[..length].starts_with(b"GET /alert") {
            true => stream.shutdown().await.ok(),
            false => None,
        }
    };
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(answer(socket, context.clone()));
        }
    });
    let trust = format!("tls: {{ca: {}}}", authority.cert_file());
    let cirque = Cirque::start(cached(lane, backend).with(trust)).await;

    for (target, is_stored) in [("/alert", true), ("/silent", false)] {
        assert_eq!(cirque.get(target).await.text(), "body");
        assert_eq!(cirque.has(target).await, is_stored, "{target}");
    }
}

#[apply(on_both_lanes)]
async fn a_refresh_in_the_background_leaves_the_stale_response_until_it_is_whole(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(cached_with(lane, &origin, "stale_while_revalidate: 1h")).await;
    let filling = cirque.get("/").begin();
    origin.answer(raw(200, STALE, "old")).await;
    filling.await;

    cirque.get("/").await;
    let refresh = origin
        .answer([CHUNKED.as_bytes(), &chunk(b"half")].concat())
        .await;
    cirque
        .until_metric("cirque_backend_responses_total", &["raw", "2xx"], 2)
        .await;
    assert_eq!(cirque.get("/").await.text(), "old");
    drop(refresh);
    eventually(async || cirque.not_stored("incomplete").await == 1).await;

    assert_eq!(cirque.get("/").await.text(), "old");
    origin.answer(raw(200, FRESH, "new")).await;
    eventually(async || cirque.get("/").await.text() == "new").await;
}
