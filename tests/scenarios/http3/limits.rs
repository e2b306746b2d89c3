//! Each key of `limits`, over HTTP/3.

use super::setting::Outcome::{Closed, Reset, Status};
use super::setting::*;
use crate::affinity::setting::is_held_back;

const ENORMOUS: usize = 1 << 30;

async fn limited(origin: &Origin, limits: &str) -> Site {
    let config = Config::of(Lane::Express, [origin]);
    Site::start(config.top(format!("limits: {{{limits}}}"))).await
}

#[tokio::test]
async fn heads_and_bodies_are_bounded() {
    /// The line of QPACK for `accept-encoding: gzip, deflate, br`.
    const ONE_BYTE_FIELD: u8 = 0xdf;
    let origin = Origin::start("a");
    let limits = format!("{UNHURRIED}, header_size: 4KiB, body_size: 10000");
    let site = limited(&origin, &limits).await;
    let client = site.raw().await;
    let padded = |path, size| head("GET", path, &[("x-pad", &"x".repeat(size))]);
    let upload = |path, size| [head("POST", path, &[]), frame(DATA, pattern(size))].concat();

    assert_eq!(client.outcome(padded("/bad", 5000)).await, Status(431));
    // After the frame's type, and a length that is short enough for two bytes.
    let expanding = [&padded("/bad", 64)[3..], &[ONE_BYTE_FIELD; 200]].concat();
    assert_eq!(client.outcome(frame(HEADERS, expanding)).await, Status(431));
    assert_eq!(client.outcome(padded("/", 3000)).await, Status(200));

    let announced = head("POST", "/bad", &[("content-length", "10001")]);
    assert_eq!(client.begin(announced).await.outcome().await, Status(413));
    assert_eq!(client.outcome(upload("/bad", 10_001)).await, Status(413));
    assert_eq!(client.outcome(upload("/", 10_000)).await, Status(200));
    for failure in ["head_too_large", "body_too_large"] {
        site.until_metric("cirque_failures_total", &[failure], 2)
            .await;
    }

    // As a head, and as trailers. The payload never comes, so a server that waits for it hangs.
    for before in [Vec::new(), upload("/bad", 1)] {
        let client = site.raw().await;
        let bytes = [before, announce(HEADERS, ENORMOUS)].concat();
        let outcome = client.begin(bytes).await.outcome().await;
        let is_refused = matches!(outcome, Status(400 | 431) | Reset(_) | Closed(_));
        assert!(is_refused, "{outcome:?}");
    }
    site.assert_unharmed().await;
    assert_none_whole(&origin, "/bad");
}

#[tokio::test]
async fn clients_that_stall_or_idle_are_cut_and_one_that_waits_for_a_backend_is_not() {
    let (origin, slow) = (echoing(), Origin::start("b"));
    let config = Config::of(Lane::Express, [&origin])
        .pool("slow", [&slow])
        .route("{pool: web}")
        .route("{path: /hold, pool: slow}")
        .top("limits: {header_timeout: 1s, client_timeout: 2s}");
    let site = Site::start(config).await;
    let patient = site.connect().await;
    let mut held = patient.ask("POST", "/hold", &[], "kept").await;
    slow.until_requests(1).await;

    let raw = site.raw().await;
    let mut half_a_head = raw.begin(&head("GET", "/", &[])[..20]).await;
    let upload = [head("POST", "/bad", &[]), frame(DATA, "half")].concat();
    let mut half_a_body = raw.begin(upload).await;
    let reader = site.connect().await;
    let mut unread = reader.ask("GET", "/large", &[], "").await;
    unread.reply_head().await;
    let idle = site.dialer().pinging().client().await;
    assert_eq!(idle.get("/").await.status, 200);

    assert_eq!(half_a_head.outcome().await, Status(408));
    assert_eq!(half_a_body.outcome().await, Status(408));
    let line = site.stdout.line("GET /large").await;
    assert!(line.ends_with("failure=client_timeout"), "{line}");
    assert!(unread.rest().await.is_err());
    idle.until_closed().await;

    slow.release();
    assert_eq!(held.reply().await.text(), "kept");
    site.until_metric("cirque_failures_total", &["head_timeout"], 1)
        .await;
    site.assert_unharmed().await;
    assert_none_whole(&origin, "/bad");
}

#[tokio::test]
async fn streams_wait_their_turn_and_connections_are_counted_with_those_over_tcp() {
    let origin = Origin::start("a");
    let limits = format!("{UNHURRIED}, streams: 2, connections: 2");
    let site = limited(&origin, &limits).await;
    let (client, tcp) = (site.connect().await, site.over_tcp("h2").await);
    assert_eq!(tcp.get("/").await.status, 200);

    let first = client.ask("GET", "/hold", &[], "").await;
    let second = client.ask("GET", "/hold", &[], "").await;
    origin.until_requests(3).await;
    let mut third = Box::pin(client.get("/"));
    assert!(is_held_back(&mut third).await);
    assert_eq!(origin.requests().len(), 3);
    origin.release();
    for mut held in [first, second] {
        assert_eq!(held.reply().await.status, 200);
    }
    assert_eq!(third.await.status, 200);

    site.dialer().assert_refused().await;
    let refusals = async || {
        site.metric("cirque_failures_total", &["too_many_connections"])
            .await
    };
    eventually(async || refusals().await > 0).await;
    assert_eq!(client.get("/").await.status, 200);

    drop(client);
    eventually(async || {
        let hello = Hello::trusting(&site.authority);
        hello.connect(site.address()).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn unread_uploads_count_toward_the_memory_budget_up_to_their_window() {
    const WINDOW: u64 = 4 << 20;
    let origin = Origin::start("a");
    let config = generation(1, &origin).with("connections: {max: 1, queue_timeout: 1h}");
    let site = Site::start(config).await;
    let used = async || site.metric("cirque_memory_used_bytes", &[]).await;
    let (client, mut streams) = (site.raw().await, Vec::new());
    let _held = client.ask(head("GET", "/hold", &[])).await;
    origin.until_requests(1).await;

    for method in ["GET", "POST"].repeat(20) {
        streams.push(client.begin(head(method, "/", &[])).await);
    }

    site.until_metric("cirque_queued_requests", &[], 20).await;
    assert!(
        (WINDOW..2 * WINDOW).contains(&used().await),
        "{}",
        used().await
    );
    drop((client, streams));
    eventually(async || used().await < WINDOW / 4).await;
}

#[tokio::test]
async fn while_the_memory_budget_is_full_a_client_gets_eight_streams() {
    let origin = Origin::start("a");
    let config = generation(1, &origin).top(format!("limits: {{{UNHURRIED}, memory: 8MiB}}"));
    let site = Site::start(config.with("connections: {max: 1, queue_timeout: 1h}")).await;
    let (greedy, mut streams) = (
        [site.raw().await, site.raw().await, site.raw().await],
        Vec::new(),
    );
    for client in greedy.iter().flat_map(|it| [it; 5]) {
        streams.push(client.begin(head("POST", "/", &[])).await);
    }
    eventually(async || site.stats().await["memory"]["pressure"] == "full").await;
    let (client, mut allowed) = (site.connect().await, Vec::new());

    for _ in 0..8 {
        allowed.push(client.ask("GET", "/", &[], "").await);
    }

    let mut ninth = Box::pin(client.ask("GET", "/", &[], ""));
    assert!(is_held_back(&mut ninth).await);
    drop((greedy, streams));
    assert_eq!(ninth.await.reply().await.status, 200);
}
