//! What an HTTP/2 client sends, and what it gets.

use std::io::Read;

use futures::future::join_all;
use http::{Method, Response};

use super::to_both_protocols;
use crate::failures::assert_failure;
use crate::harness::*;
use crate::tls::site;

#[apply(to_both_protocols)]
async fn bodies_of_every_size_arrive_intact(origin: Origin, config: Config) {
    let cirque = Cirque::start(config).await;

    for client in [cirque.h2c().await, cirque.client()] {
        for size in [0, 1, 16_385, 65_536, 65_537, 4 << 20] {
            let sized = client.put("/").body(pattern(size)).await;
            let (pieces, body) = channel();
            pieces.send(pattern(size)).unwrap();
            drop(pieces);
            let streamed = client.put("/").streamed_body(body).await;

            assert_eq!((sized.status, streamed.status), (200, 200));
            assert!(sized.body == pattern(size), "{size} bytes with a length");
            assert!(streamed.body == pattern(size), "{size} bytes without");
        }
    }
    assert_eq!(origin.requests().len(), 24);
}

#[apply(to_both_protocols)]
async fn the_streams_of_one_connection_do_not_wait_for_each_other(origin: Origin, config: Config) {
    let cirque = Cirque::start(config).await;
    let client = cirque.h2c().await;

    let held: Vec<_> = (0..50)
        .map(|n| client.put("/hold").body(n.to_string()).begin())
        .collect();
    origin.until_requests(50).await;
    assert_eq!(client.get("/").await.status, 200);
    origin.release();

    for (n, reply) in join_all(held).await.iter().enumerate() {
        assert_eq!(reply.text(), n.to_string());
    }
}

#[apply(to_both_protocols)]
async fn a_request_is_routed_edited_and_logged_like_any_other(origin: Origin, config: Config) {
    let route = "{host: shop.test, path: /api, strip_prefix: true, pool: web}";
    let cirque = Cirque::start(config.route(route)).await;
    let client = cirque.h2c().await;

    let call = client
        .get("/api/a%20b?c=d")
        .header("host", "shop.test:8080");
    assert_eq!(
        call.header("x-forwarded-for", "192.0.2.1").await.status,
        200
    );

    let request = origin.last_request();
    assert_eq!(request.target, "/a%20b?c=d");
    assert_eq!(request.header("x-forwarded-host"), Some("shop.test:8080"));
    assert_eq!(request.header("x-forwarded-for"), Some("127.0.0.1"));
    assert_eq!(request.header("transfer-encoding"), None);
    cirque.stdout.line("\"GET /api/a%20b?c=d HTTP/2").await;
    assert_failure(
        &cirque,
        client.get("/api").await,
        404,
        "destination_not_found",
        "no_route",
    )
    .await;
}

#[tokio::test]
async fn split_cookies_reach_the_backend_as_one_line_and_a_pin_in_any_of_them_holds() {
    let origins = Origin::several::<3>();
    let config = Config::of(Lane::Express, &origins)
        .h2c()
        .with("affinity: {mode: cookie}");
    let cirque = Cirque::start(config).await;
    let client = cirque.h2c().await;
    let first = client.get("/").await;
    let pin = first
        .header("set-cookie")
        .unwrap()
        .split(';')
        .next()
        .unwrap();
    let pinned = origins
        .iter()
        .find(|origin| origin.name == first.origin())
        .unwrap();

    for cookies in [
        [pin, "a=1", "b=2"],
        ["a=1", pin, "b=2"],
        ["a=1", "b=2", pin],
    ] {
        let add = |call: Call, cookie: &&str| call.another_header("cookie", cookie);
        let reply = cookies.iter().fold(client.get("/"), add).await;

        assert_eq!(reply.origin(), first.origin());
        assert_eq!(
            pinned.last_request().header("cookie"),
            Some(&*cookies.join("; "))
        );
    }
}

#[apply(to_both_protocols)]
async fn a_response_that_has_no_body_is_given_none(origin: Origin, config: Config) {
    origin.handle(
        async |request: Received| match request.target[1..].parse().unwrap() {
            200 => Some(
                Response::builder()
                    .header("content-length", 5)
                    .body(full(""))
                    .unwrap(),
            ),
            status => respond(status, ""),
        },
    );
    let cirque = Cirque::start(config).await;

    for client in [cirque.h2c().await, cirque.client()] {
        let head = client.request(Method::HEAD, "/200").await;
        assert_eq!(
            (head.header("content-length"), head.body.len()),
            (Some("5"), 0)
        );
        for status in [204, 304, 404] {
            let reply = client.get(&format!("/{status}")).await;
            assert_eq!((reply.status, reply.body.len()), (status, 0));
        }
    }
}

#[apply(to_both_protocols)]
async fn a_response_is_compressed(origin: Origin, config: Config) {
    let text = "again and again ".repeat(20_000);
    origin.handle(async |request: Received| {
        let head = Response::builder().header("content-type", "text/plain");
        Some(head.body(full(request.body?)).unwrap())
    });
    let cirque = Cirque::start(config.route("{pool: web, compress: true}")).await;

    for client in [cirque.h2c().await, cirque.client()] {
        let reply = client
            .put("/")
            .header("accept-encoding", "gzip")
            .body(text.clone())
            .await;

        let mut decoded = String::new();
        flate2::read::GzDecoder::new(&reply.body[..])
            .read_to_string(&mut decoded)
            .unwrap();
        assert!(decoded == text);
    }
}

#[tokio::test]
async fn an_http1_backends_framing_and_interim_responses_stay_behind() {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).h2c()).await;
    let client = cirque.h2c().await;

    for response in [
        "HTTP/1.0 200 OK\r\nKeep-Alive: timeout=5\r\n\r\nok",
        "HTTP/1.1 200 OK\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
        "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nConnection: close\r\n\r\nok",
    ] {
        let reply = client.get("/").begin();
        drop(origin.answer(response).await);

        assert_eq!(reply.await.text(), "ok");
    }
}

#[tokio::test]
async fn a_body_that_breaks_off_resets_its_stream_and_no_other() {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).h2c()).await;
    let client = cirque.h2c().await;

    for response in [
        "HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\nhalf",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n",
    ] {
        let (mut stream, backend) = tokio::join!(client.get("/").stream(), origin.answer(response));
        stream.expect("half").await;
        drop(backend);

        let error = stream.finish().await.unwrap_err();
        assert!(format!("{error:?}").contains("INTERNAL_ERROR"), "{error:?}");
    }
}

#[tokio::test]
async fn an_early_refusal_reaches_a_client_in_the_middle_of_a_large_upload() {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).h2c()).await;

    let reply = cirque.h2c().await.put("/").body(pattern(64 << 20)).begin();
    let _backend = origin
        .answer("HTTP/1.1 403 Forbidden\r\nContent-Length: 2\r\n\r\nno")
        .await;

    assert_eq!(reply.await.text(), "no");
    cirque
        .until_metric("cirque_backend_in_flight", &[], 0)
        .await;
    assert_eq!(cirque.metric("cirque_backend_failures_total", &[]).await, 0);
}

#[apply(on_both_lanes)]
async fn h2c_is_off_by_default_and_leaves_http1_alone(lane: Lane) {
    let origin = Origin::start("a");
    let off = Cirque::start(Config::of(lane, [&origin])).await;
    let on = Cirque::start(Config::of(lane, [&origin]).h2c()).await;

    let preface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
    assert_eq!(off.send(preface).await.reply().await.status, 400);
    let shorter_than_the_preface = "PUT / HTTP/1.0\r\n\r\n";
    assert_eq!(
        on.send(shorter_than_the_preface).await.reply().await.status,
        200
    );
    let version = |option| format!("{option} -w %{{http_version}} http://{}/", on.address());
    assert_eq!(curl(&version("--http2-prior-knowledge")).await, "2");
    assert_eq!(curl(&version("--http2")).await, "1.1");
}

#[apply(to_both_protocols)]
async fn curl_gets_its_upload_through_when_it_expects_100_continue(origin: Origin, config: Config) {
    let cirque = Cirque::start(config).await;

    let options = "--http2-prior-knowledge -H Expect:100-continue --expect100-timeout 0.1";
    let said = curl(&format!("{options} -d hi http://{}/", cirque.address())).await;

    assert_eq!(said, "hi");
    assert_eq!(origin.requests().len(), 1);
}

#[apply(to_both_protocols)]
async fn h2load_has_every_request_answered_with_and_without_tls(origin: Origin, config: Config) {
    let (_, site) = site();

    for (scheme, config) in [
        ("http", config.clone()),
        ("https", config.tls(&[&site], "")),
    ] {
        let cirque = Cirque::start(config).await;
        let line = format!("h2load -n 600 -c 3 -m 100 {scheme}://{}/", cirque.address());
        let said = run_tool(&line, "").await;

        assert!(said.contains("Application protocol: h2"), "{said}");
        assert!(
            said.contains("600 succeeded") && said.contains("600 2xx"),
            "{said}"
        );
    }
    assert_eq!(origin.requests().len(), 1200);
}

#[tokio::test]
async fn a_stream_takes_the_express_lane_with_or_without_a_body() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).h2c()).await;
    let client = cirque.h2c().await;

    client.get("/plain").await;
    client.put("/upload").body("some").await;

    assert!(cirque.stdout.line("/plain").await.contains("lane=express"));
    assert!(cirque.stdout.line("/upload").await.contains("lane=express"));
}
