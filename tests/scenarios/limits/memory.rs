//! `limits.memory`. Resident memory is measured by `make bench-memory`, and not here.

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use h2::client::SendRequest;
use h2::{Reason, RecvStream};
use http::{Request, Response};

use crate::failures::assert_failure;
use crate::harness::*;
use crate::http2::{TO_HTTP2, to_both_protocols};
use crate::route_options::compression::{CODINGS, decoded};

const USED: &str = "cirque_memory_used_bytes";
const LIMIT: &str = "cirque_memory_limit_bytes";
const REFUSED: &str = "cirque_memory_refused_total";
const LEAST: u64 = 8 << 20;
const MAX_CONCURRENT_STREAMS: u16 = 3;
const LONG: usize = 300_000;

/// One worker sees the whole budget exactly, so a scenario knows when it is full.
fn with_least_memory(config: Config) -> Config {
    let limits = "limits: {memory: 8MiB, client_timeout: 10m, header_timeout: 10m}";
    let config = config.h2c().top("threads: 1").top(limits);
    config.route("{pool: web, compress: true}")
}

/// Bytes that do not compress, so that a response fills as much with an encoder as without.
fn noise(length: usize) -> Bytes {
    let mut random = fastrand::Rng::with_seed(1);
    (0..length).map(|_| random.u8(..)).collect()
}

/// `/N` gets a text of N bytes.
fn serve_texts(origin: &Origin) {
    let text = noise(LONG);
    origin.handle(move |request| {
        let body = full(text.slice(..request.target[1..].parse().unwrap_or(0)));
        let head = Response::builder().header("content-type", "text/plain");
        std::future::ready(head.header("etag", "\"1\"").body(body).ok())
    });
}

/// A connection whose responses stall after their first kilobytes, until they are read.
#[derive(Clone)]
struct SlowReader(SendRequest<Bytes>);

impl SlowReader {
    async fn connect(cirque: &Cirque) -> Self {
        let mut settings = h2::client::Builder::new();
        (settings.initial_window_size(4096)).initial_connection_window_size(1 << 30);
        let (sender, connection) =
            (settings.handshake(dial(cirque.address()).await).await).unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    async fn ask(&self, length: usize, coding: &str) -> Result<Response<RecvStream>, h2::Error> {
        let request = Request::get(format!("http://cirque.test/{length}"));
        let request = request.header("accept-encoding", coding).body(()).unwrap();
        let mut sender = patiently(self.0.clone().ready()).await?;
        patiently(sender.send_request(request, true)?.0).await
    }

    /// Stalls responses of this length until one is refused, which it is only by a full budget.
    async fn fill_budget(&self, length: usize) -> Vec<Response<RecvStream>> {
        let mut stalled = Vec::new();
        loop {
            match self.ask(length, "identity").await {
                Ok(response) => stalled.push(response),
                Err(error) if error.reason() == Some(Reason::REFUSED_STREAM) => return stalled,
                Err(error) => panic!("{error}"),
            }
        }
    }
}

async fn read(response: Response<RecvStream>) -> Reply {
    let ((head, mut rest), mut body) = (response.into_parts(), Vec::new());
    while let Some(piece) = patiently(rest.data()).await {
        let piece = piece.unwrap();
        rest.flow_control().release_capacity(piece.len()).unwrap();
        body.extend_from_slice(&piece);
    }
    Reply {
        status: head.status.as_u16(),
        headers: head.headers,
        body: body.into(),
    }
}

/// Responses that fill the least budget several times over, and so keep it full while they are held.
async fn hold_budget(cirque: &Cirque, config: &Config) -> Vec<Response<RecvStream>> {
    cirque
        .reload(config.clone().top("limits: {client_timeout: 10m}"))
        .await;
    let (client, mut stalled) = (SlowReader::connect(cirque).await, Vec::new());
    while cirque.metric(USED, &[]).await < 2 * LEAST {
        let more = try_join_all((0..10).map(|_| client.ask(LONG, "identity")));
        stalled.extend(more.await.unwrap());
    }
    cirque.reload(config).await;
    stalled
}

#[apply(to_both_protocols)]
async fn long_replies_go_uncompressed_while_stalled_ones_hold_the_encoders(
    origin: Origin,
    config: Config,
) {
    serve_texts(&origin);
    let cirque = Cirque::start(with_least_memory(config)).await;
    let get = |length: usize, codings| {
        let call = cirque.get(&format!("/{length}"));
        call.header("accept-encoding", codings)
    };

    for (coding, strictly) in CODINGS.map(|it| (it, format!("{it}, identity;q=0"))) {
        let (client, mut stalled) = (SlowReader::connect(&cirque).await, Vec::new());
        let refused = cirque.metric(REFUSED, &["compression"]).await;
        while cirque.metric(REFUSED, &["compression"]).await == refused {
            stalled.push(client.ask(LONG, coding).await.unwrap());
        }
        let last = read(stalled.pop().unwrap()).await;
        let strict = cirque.get(&format!("/{LONG}"));
        for plain in [last, strict.header("accept-encoding", &strictly).await] {
            assert_eq!(
                (plain.status, plain.header("content-encoding")),
                (200, None)
            );
            assert_eq!(plain.header("content-length"), Some(&*LONG.to_string()));
            assert_eq!(plain.header("etag"), Some("\"1\""));
            assert_eq!(plain.header("vary"), Some("Accept-Encoding"));
            assert!(plain.body == noise(LONG));
        }
        assert!(decoded(&get(20_000, coding).await) == noise(20_000));

        assert!(!stalled.is_empty());
        for reply in join_all(stalled.into_iter().map(read)).await {
            assert!(decoded(&reply) == noise(LONG), "{coding}");
        }
        cirque.until_metric(USED, &[], 0).await;
        assert!(decoded(&get(LONG, coding).await) == noise(LONG));
    }
    cirque
        .until_metric("cirque_memory_encoder_bytes", &[], 0)
        .await;
}

#[tokio::test]
async fn gzip_is_chosen_once_the_encoders_have_half_of_their_part() {
    let origin = Origin::start("a");
    serve_texts(&origin);
    let cirque = Cirque::start(with_least_memory(Config::of(Lane::Express, [&origin]))).await;
    let (client, mut stalled) = (SlowReader::connect(&cirque).await, Vec::new());

    for expected in ["zstd", "zstd", "gzip"] {
        let response = client.ask(LONG, "gzip, br, zstd").await.unwrap();
        assert_eq!(response.headers()["content-encoding"], expected);
        stalled.push(response);
    }
}

#[apply(to_both_protocols)]
async fn others_are_served_while_stalled_clients_hold_the_whole_budget(
    origin: Origin,
    config: Config,
) {
    serve_texts(&origin);
    let config = with_least_memory(config);
    let cirque = Cirque::start(&config).await;
    let earlier = cirque.h2c().await;
    earlier.get("/0").await;
    let stalled = hold_budget(&cirque, &config).await;
    eventually(async || cirque.stats().await["memory"]["pressure"] == "full").await;

    for client in [cirque.client(), earlier, cirque.h2c().await] {
        let short = client.get("/1000").header("accept-encoding", "gzip").await;
        assert_eq!(decoded(&short), noise(1000));
        assert!(client.get(&format!("/{LONG}")).await.body == noise(LONG));
        let upload = client.put("/0").body(pattern(LONG)).await;
        assert_eq!(upload.status, 200);
        assert!(origin.last_request().body == Some(pattern(LONG)));
    }

    let text = noise(LONG);
    for reply in join_all(stalled.into_iter().map(read)).await {
        assert!(reply.body == text);
    }
    cirque.until_metric(USED, &[], 0).await;
}

#[apply(on_both_lanes)]
async fn a_connection_that_fills_the_budget_gets_no_more_streams(lane: Lane) {
    let origin = Origin::start("a");
    serve_texts(&origin);
    let cirque = Cirque::start(with_least_memory(Config::of(lane, [&origin]))).await;
    let client = SlowReader::connect(&cirque).await;

    let stalled = client.fill_budget(LONG).await;
    assert_eq!(cirque.metric(REFUSED, &["stream"]).await, 1);

    drop(stalled);
    cirque.until_metric(USED, &[], 0).await;
    assert!(client.ask(LONG, "identity").await.is_ok());
}

#[tokio::test]
async fn a_short_reply_that_is_not_read_counts_as_a_stream_under_way() {
    let origin = Origin::start("a");
    serve_texts(&origin);
    let config = with_least_memory(Config::of(Lane::Express, [&origin]));
    let config = config.route(format!(
        "{{path: /6000, respond: {{body: {}}}}}",
        "x".repeat(6000)
    ));
    let cirque = Cirque::start(&config).await;
    let client = SlowReader::connect(&cirque).await;
    read(client.ask(0, "identity").await.unwrap()).await;
    let _held = hold_budget(&cirque, &config).await;

    let stalled = client.fill_budget(6000).await;

    assert!((1..=16).contains(&stalled.len()), "{}", stalled.len());
    for reply in join_all(stalled.into_iter().map(read)).await {
        assert_eq!(reply.body.len(), 6000);
    }
}

#[apply(on_both_lanes)]
async fn a_connection_made_while_the_budget_is_full_has_few_streams_until_it_is_not(lane: Lane) {
    let origin = Origin::start("a");
    serve_texts(&origin);
    let config = with_least_memory(Config::of(lane, [&origin]));
    let cirque = Cirque::start(&config).await;
    let stalled = hold_budget(&cirque, &config).await;

    let mut frames = Frames::connect(cirque.address()).await;
    frames.round_trip().await;
    assert_eq!(frames.settings[&MAX_CONCURRENT_STREAMS], 8);
    assert_eq!(frames.window(1), 64 << 10);
    assert_eq!(cirque.metric(REFUSED, &["concurrency"]).await, 1);

    drop(stalled);
    cirque.until_metric(USED, &[], 0).await;
    frames.get(1, b"/0");
    let heard = [frames.hear().await, frames.hear().await];
    assert!(heard.contains(&Heard::GoAway(Reason::NO_ERROR)) && heard.contains(&Heard::Ok(1)));
}

#[apply(on_both_lanes)]
async fn a_long_head_counts_and_is_refused_while_the_budget_is_full(lane: Lane) {
    let origin = Origin::start("a");
    serve_texts(&origin);
    let config = with_least_memory(Config::of(lane, [&origin]));
    let cirque = Cirque::start(&config).await;
    let head = super::head_of_size(30_000);

    let mut slow = cirque.send(&head[..20_000]).await;
    eventually(async || cirque.metric(USED, &[]).await >= 20_000).await;
    slow.send(&head[20_000..]).await;
    assert_eq!(slow.reply().await.status, 200);
    cirque.until_metric(USED, &[], 0).await;

    let _held = hold_budget(&cirque, &config).await;
    let reply = cirque.send(head).await.reply().await;
    assert_failure(&cirque, reply, 503, "proxy_internal_error", "exhausted").await;
    assert_eq!(cirque.metric(REFUSED, &["head"]).await, 1);
}

#[apply(on_both_lanes)]
async fn no_body_is_mirrored_while_the_budget_is_full(lane: Lane) {
    let (origin, shadow) = (Origin::start("a"), Origin::start("b"));
    serve_texts(&origin);
    let config = with_least_memory(Config::of(lane, [&origin]).pool("shadow", [&shadow]))
        .route("{path: /mirrored, pool: web, mirror: {pool: shadow}}");
    let cirque = Cirque::start(&config).await;
    let stalled = hold_budget(&cirque, &config).await;

    assert_eq!(cirque.post("/mirrored").body("first").await.status, 200);
    assert_eq!(cirque.metric(REFUSED, &["mirror"]).await, 1);

    drop(stalled);
    cirque.until_metric(USED, &[], 0).await;
    cirque.post("/mirrored").body("second").await;
    shadow.until_requests(1).await;
    assert_eq!(shadow.last_request().body.unwrap(), "second");
}

#[tokio::test]
async fn uploads_that_fill_the_budget_wait_and_arrive_whole() {
    let origin = Http2Origin::start();
    let config = Config::of(Lane::Express, [&origin]).with(TO_HTTP2);
    let cirque = Cirque::start(with_least_memory(config)).await;
    let (client, body) = (cirque.h2c().await, pattern(3 << 19));

    let replies = Vec::from_iter((0..12).map(|_| client.put("/").body(body.clone()).begin()));
    let asked = join_all(replies.iter().map(|_| origin.next())).await;
    eventually(async || cirque.metric(REFUSED, &["upload"]).await > 0).await;

    let body = &body;
    let answers = asked.into_iter().map(|mut asked| async move {
        assert!(asked.body().await.unwrap() == *body);
        asked.answer("ok");
    });
    join_all(answers).await;
    assert!(join_all(replies).await.iter().all(|it| it.text() == "ok"));
    cirque.until_metric(USED, &[], 0).await;
}

#[apply(on_both_lanes)]
async fn an_http_1_client_that_does_not_read_counts_until_it_leaves(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(with_least_memory(Config::of(lane, [&origin]))).await;

    let client = cirque.send(GET).await;
    let mut backend = origin.answer("HTTP/1.1 200 OK\r\n\r\n").await;
    backend.flood(1 << 30).await;
    eventually(async || cirque.metric(USED, &[]).await >= 64 << 10).await;
    client.reset();
    cirque.until_metric(USED, &[], 0).await;
}

#[apply(on_both_lanes)]
async fn all_that_is_left_of_a_reply_in_memory_counts(lane: Lane) {
    let page = format!("{{respond: {{body: {}}}}}", "x".repeat(500_000));
    let cirque = Cirque::start(Config::new(lane).h2c().route(page)).await;

    let stalled = SlowReader::connect(&cirque)
        .await
        .ask(500_000, "identity")
        .await;
    eventually(async || cirque.metric(USED, &[]).await > 400_000).await;

    assert_eq!(read(stalled.unwrap()).await.body.len(), 500_000);
    cirque.until_metric(USED, &[], 0).await;
}

#[tokio::test]
async fn a_body_that_is_kept_for_a_retry_counts() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin])).await;

    let head = "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 60000\r\n\r\n";
    let client = cirque.send(format!("{head}{}", "x".repeat(50_000))).await;
    eventually(async || cirque.metric(USED, &[]).await >= 50_000).await;
    client.reset();
    cirque.until_metric(USED, &[], 0).await;
}

#[tokio::test]
async fn the_budget_is_logged_shown_and_changed_by_a_reload() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]);
    let stating = |size| config.clone().top(format!("limits: {{memory: {size}}}"));
    let cirque = Cirque::start(&config).await;

    let line = cirque.stderr.line("memory budget: ").await;
    assert!(line.contains("drawn from the "), "{line}");
    let default = cirque.metric(LIMIT, &[]).await;
    let machine = nix::sys::sysinfo::sysinfo().unwrap().ram_total();
    assert!((LEAST..=machine / 4).contains(&default));

    cirque.reload(stating("10MiB")).await;
    cirque
        .stderr
        .line("memory budget: 10.0 MiB, from limits.memory")
        .await;
    eventually(async || cirque.stats().await["memory"]["limit_bytes"] == 10 << 20).await;

    let refusal = cirque.try_reload(stating("512KiB")).await.text();
    assert!(refusal.contains("at least 8MiB"), "{refusal}");
    assert_eq!(cirque.metric(LIMIT, &[]).await, 10 << 20);

    cirque.reload(&config).await;
    assert_eq!(cirque.metric(LIMIT, &[]).await, default);
}

#[tokio::test]
async fn uploads_that_fill_the_budget_do_not_hold_up_their_own_responses() {
    let origin = Http2Origin::start();
    let config = Config::of(Lane::Express, [&origin]).with(TO_HTTP2);
    let cirque = Cirque::start(with_least_memory(config)).await;
    let client = SlowReader::connect(&cirque).await;
    let mut uploads = Vec::new();
    for _ in 0..12 {
        let request = Request::put("http://cirque.test/").body(()).unwrap();
        let mut sender = patiently(client.0.clone().ready()).await.unwrap();
        let (response, mut body) = sender.send_request(request, false).unwrap();
        body.send_data(pattern(3 << 19), false).unwrap();
        uploads.push((response, body, origin.next().await));
    }
    eventually(async || cirque.metric(REFUSED, &["upload"]).await > 0).await;

    // It is many times the client's window, so it needs the client's frames to be read.
    let (response, _body, mut asked) = uploads.remove(0);
    let text = "x".repeat(100_000);
    asked.answer(text.clone());
    let mut body = patiently(response).await.unwrap().into_body();
    let mut length = 0;
    while length < text.len() {
        let piece = patiently(body.data()).await.unwrap().unwrap();
        body.flow_control().release_capacity(piece.len()).unwrap();
        length += piece.len();
    }

    uploads
        .iter_mut()
        .for_each(|it| it.1.send_reset(Reason::CANCEL));
    eventually(async || cirque.metric(USED, &[]).await < LEAST / 2).await;
}

#[tokio::test]
async fn uploads_are_reset_rather_than_held_far_beyond_the_budget() {
    let origin = Http2Origin::start();
    let config = Config::of(Lane::Express, [&origin]).with(TO_HTTP2);
    let cirque = Cirque::start(with_least_memory(config)).await;
    let mut uploads = Vec::new();
    for client in join_all([(); 3].map(|()| SlowReader::connect(&cirque))).await {
        for _ in 0..12 {
            let request = Request::put("http://cirque.test/").body(()).unwrap();
            let mut sender = patiently(client.0.clone().ready()).await.unwrap();
            uploads.push((
                sender.send_request(request, false).unwrap(),
                origin.next().await,
            ));
        }
    }

    for ((_, body), _) in &mut uploads {
        body.send_data(pattern(3 << 19), false).unwrap();
    }

    eventually(async || cirque.metric(REFUSED, &["stream"]).await > 0).await;
    eventually(async || cirque.metric(USED, &[]).await < 5 * LEAST / 2).await;
}
