//! Each failure has one status, one `Proxy-Status`, one log field and one metric label.

use crate::harness::*;

/// Checks the reply, and that this was the only failure so far.
pub async fn assert_failure(cirque: &Cirque, reply: Reply, status: u16, error: &str, label: &str) {
    let proxy_status = format!("cirque; error={error}");
    assert_eq!(reply.status, status, "{reply:?}");
    assert_eq!(reply.header("proxy-status"), Some(&*proxy_status));
    assert_recorded(cirque, status, label).await;
}

pub async fn assert_recorded(cirque: &Cirque, status: u16, label: &str) {
    let line = cirque.stdout.line(&format!(" failure={label}")).await;
    assert!(line.contains(&format!("\" {status} ")), "{line}");
    assert_eq!(cirque.metric("cirque_failures_total", &[label]).await, 1);
    assert_eq!(cirque.metric("cirque_failures_total", &[]).await, 1);
}

#[apply(on_both_lanes)]
async fn no_route(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).route("{path: /api, pool: web}");
    let cirque = Cirque::start(config).await;
    let client = cirque.client();

    let reply = client.get("/").await;

    assert_failure(&cirque, reply, 404, "destination_not_found", "no_route").await;
    assert_eq!(client.get("/api").await.status, 200);
}

#[apply(on_both_lanes)]
async fn no_backend(lane: Lane) {
    let origin = Origin::dead("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    let reply = cirque.get("/").await;

    assert_failure(&cirque, reply, 503, "destination_unavailable", "no_backend").await;
}

#[apply(on_both_lanes)]
async fn connect_failed(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;
    origin.kill();

    let reply = cirque.get("/").await;

    assert_failure(&cirque, reply, 502, "connection_refused", "connect_failed").await;
}

#[apply(on_both_lanes)]
async fn connect_timeout(lane: Lane) {
    // The first probe fills the backlog, and from then on the kernel ignores connects.
    let port = Port::reserve();
    let _listener = port.listen(0);
    let config = Config::of(lane, [port.address]).with("timeouts: {connect: 50ms}");
    let cirque = Cirque::start(config).await;

    let reply = cirque.get("/").await;

    assert_failure(&cirque, reply, 504, "connection_timeout", "connect_timeout").await;
}

#[apply(on_both_lanes)]
async fn backend_closed(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    let reply = cirque.get("/").begin();
    drop(origin.answer("HTTP/1.1 200 OK\r\nContent-").await);

    let reply = reply.await;
    assert_failure(
        &cirque,
        reply,
        502,
        "connection_terminated",
        "backend_closed",
    )
    .await;
}

#[apply(on_both_lanes)]
async fn bad_response(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    let reply = cirque.get("/").begin();
    let _backend = origin.answer("nonsense\r\n\r\n").await;

    let reply = reply.await;
    assert_failure(&cirque, reply, 502, "http_protocol_error", "bad_response").await;
}

#[apply(on_both_lanes)]
async fn response_timeout(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).with("timeouts: {response: 50ms}");
    let cirque = Cirque::start(config).await;

    let reply = cirque.get("/hold").await;

    assert_failure(
        &cirque,
        reply,
        504,
        "http_response_timeout",
        "response_timeout",
    )
    .await;
}

#[apply(on_both_lanes)]
async fn client_closed(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    let client = cirque.send(GET).await;
    let mut backend = origin.accept().await;
    backend.head().await;
    drop(client);

    assert_recorded(&cirque, 499, "client_closed").await;
    assert_eq!(backend.rest().await, "");
}

#[apply(on_both_lanes)]
async fn tunnel_refused(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    let request = format!(
        "CONNECT {0} HTTP/1.1\r\nHost: {0}\r\n\r\n",
        origin.address()
    );
    let reply = cirque.send(request).await.reply().await;

    assert!(reply.header("allow").unwrap().contains("GET"));
    assert_failure(&cirque, reply, 405, "http_request_denied", "tunnel_refused").await;
}

#[apply(on_both_lanes)]
async fn bad_request(lane: Lane) {
    let heads = [
        "nonsense",
        "GET / HTTP/1.1",
        "GET / HTTP/1.1\r\nHost: a\r\nHost: b",
        "GET / HTTP/1.1\r\nHost: a/b",
        "GET / HTTP/1.1\r\nHost : a",
        "GET / HTTP/1.1\r\nHost: a\r\nA: b\r\n folded",
        "GET / HTTP/1.1\r\nHost: a\r\nA: b\0c",
        "GET /a b HTTP/1.1\r\nHost: a",
        "GET http://b.test/ HTTP/1.1\r\nHost: a.test",
    ];
    assert_refused(lane, heads.map(String::from), "bad_request").await;
}

#[apply(on_both_lanes)]
async fn ambiguous_framing(lane: Lane) {
    let framings = [
        "Content-Length: 5\r\nTransfer-Encoding: chunked",
        "Content-Length: 5\r\nContent-Length: 6",
        "Content-Length: -1",
        "Content-Length: 0x5",
        "Transfer-Encoding: gzip",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\n\r\nzz",
    ];
    let heads = framings.map(|framing| format!("POST / HTTP/1.1\r\nHost: a\r\n{framing}"));
    assert_refused(lane, heads, "ambiguous_framing").await;
}

/// Each head gets 400, and neither it nor a request behind it reaches a backend.
async fn assert_refused<const N: usize>(lane: Lane, heads: [String; N], label: &str) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    for (index, head) in heads.iter().enumerate() {
        let mut client = cirque.send(format!("{head}\r\n\r\n{GET}")).await;
        let reply = client.reply().await;

        assert_eq!(reply.status, 400, "{head:?}");
        assert_eq!(client.rest().await, "", "{head:?}");
        if index == 0 {
            assert_failure(&cirque, reply, 400, "http_request_error", label).await;
        }
    }
    assert_eq!(
        cirque.metric("cirque_failures_total", &[label]).await,
        N as u64
    );
    assert_eq!(origin.requests().len(), 0);
}

#[apply(on_both_lanes)]
async fn exhausted(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).top("limits: {header_timeout: 1h}");
    let cirque = Cirque::ready(Launch::run(config).descriptor_limit(64).spawn()).await;
    let mut first = Wire::connect(cirque.address()).await;
    let mut crowd = Vec::new();
    for _ in 0..64 {
        crowd.push(Wire::connect(cirque.address()).await);
    }
    cirque.stderr.line("cannot accept connections").await;

    first.send(GET).await;
    let reply = first.reply().await;
    drop(crowd);

    let error = Some("cirque; error=proxy_internal_error");
    assert_eq!((reply.status, reply.header("proxy-status")), (503, error));
    // The crowd's refusals are failures too, so `assert_failure` would not find this one alone.
    let line = cirque.stdout.line(" failure=exhausted").await;
    assert!(line.contains("\" 503 "), "{line}");
    cirque
        .until_metric("cirque_failures_total", &["exhausted"], 1)
        .await;
    eventually(async || cirque.get("/").await.status == 200).await;
    assert_eq!(cirque.metric("cirque_backend_failures_total", &[]).await, 0);
}

#[apply(on_both_lanes)]
async fn the_reply_to_a_failed_head_request_has_no_body(lane: Lane) {
    let origin = Origin::dead("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    let mut client = cirque.send(GET.replace("GET", "HEAD") + GET).await;

    assert_eq!(client.reply_head().await.status, 503);
    assert!(client.reply().await.text().contains("no backend is alive"));
}

#[apply(on_both_lanes)]
async fn a_backends_own_error_is_passed_on_and_is_no_failure(lane: Lane) {
    let origin = Origin::start("a");
    origin.handle(async |_| respond(503, "mine"));
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    let reply = cirque.get("/").await;

    assert_eq!((reply.status, reply.text()), (503, "mine".into()));
    assert_eq!(reply.header("proxy-status"), None);
    assert!(cirque.stdout.line("GET /").await.ends_with("failure=-"));
}
