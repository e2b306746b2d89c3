//! `cirque::Balancer`, as the example runs it in a stock Pingora server.

#[path = "../../../examples/pingora_server.rs"]
mod example;

use std::env;
use std::fmt::Display;

use openssl::ssl::SslVerifyMode;
use pingora::proxy::http_proxy_service;
use pingora::server::Server;
use pingora::services::background::background_service;
use tokio::net::TcpStream;

use crate::affinity::setting::{MCP, Session, apps, serving};
use crate::harness::redis::Redis;
use crate::harness::*;
use crate::tls::site;

/// This binary runs the example, so that no build of it can be out of date.
#[test]
#[ignore = "the other scenarios of this file start it as a process"]
fn the_example() {
    example::main().unwrap();
}

#[test]
#[ignore = "a scenario of this file starts it as a process"]
fn a_server_with_h2c() {
    let (balancer, service) = cirque::Balancer::load(env::var("CONFIG").unwrap()).unwrap();
    let mut server = Server::new(None).unwrap();
    server.bootstrap();
    let mut proxy = http_proxy_service(&server.configuration, balancer);
    let options = &mut proxy.app_logic_mut().unwrap().server_options;
    options.get_or_insert_default().h2c = true;
    proxy.add_tcp(&env::var("LISTEN").unwrap());
    let background = server.add_service(background_service("cirque", service));
    server.add_service(proxy).add_dependency(background);
    server.run_forever()
}

struct Example {
    process: Process,
    port: Port,
}

impl Example {
    fn spawn(server: &str, config: impl Display) -> Self {
        let port = Port::reserve();
        let launch = Launch::command(format!(
            "--ignored --nocapture --exact library::balancer::{server}"
        ));
        let process = (launch.program(&env::current_exe().unwrap()))
            .file("cirque.yaml", config.to_string())
            .env("CONFIG", "cirque.yaml")
            .env("LISTEN", port.address)
            .spawn();
        Self { process, port }
    }

    async fn start(config: impl Display) -> Self {
        Self::spawn("the_example", config).listening().await
    }

    async fn listening(self) -> Self {
        eventually(async || TcpStream::connect(self.port.address).await.is_ok()).await;
        self
    }

    fn client(&self) -> Client {
        Client::to(self.port.address)
    }

    async fn origin_of(&self, session: &str) -> String {
        let request = self.client().get("/").header("x-session", session);
        request.await.origin()
    }
}

fn pool(backends: impl IntoIterator<Item: Display>) -> Config {
    Config::empty().pool("web", backends)
}

#[test]
fn the_example_has_under_forty_lines() {
    let text = include_str!("../../../examples/pingora_server.rs");
    assert!(text.lines().count() < 40);
}

#[tokio::test]
async fn its_config_checks_health_and_shares_sessions_over_redis() {
    let ([a, b], redis) = (Origin::several(), Redis::start().await);
    let config = include_str!("../../../examples/pingora_server.yaml")
        .replace(
            "redis://127.0.0.1:6379",
            &format!("{}\n  timeout: 20s", redis.url()),
        )
        .replace("127.0.0.1:9001", &a.to_string())
        .replace("127.0.0.1:9002", &b.to_string())
        .replace("interval: 1s", "interval: 20ms, timeout: 1m");
    let (one, other) = (Example::start(&config).await, Example::start(&config).await);

    let (ada, bob) = (one.origin_of("ada").await, one.origin_of("bob").await);
    assert_ne!(ada, bob);
    for _ in 0..3 {
        assert_eq!(other.origin_of("bob").await, bob);
        assert_eq!(other.origin_of("bob").await, bob);
        assert_eq!(other.origin_of("ada").await, ada);
    }

    a.set_healthy(false);
    eventually(async || one.client().origins(4).await == "bbbb").await;
    a.set_healthy(true);
    eventually(async || one.client().origins(4).await.contains('a')).await;
}

#[tokio::test]
async fn two_of_them_share_sessions_by_hints_with_no_store() {
    let apps = apps::<3>();
    let config = pool(&apps).hinted(MCP);
    let (one, other) = (Example::start(&config).await, Example::start(&config).await);

    let session = Session::issued_in(&one.client().post("/mcp/initialize").await);

    for _ in &apps {
        let reply = other.client().get("/").session(&session).await;
        assert_eq!(reply.origin(), session.home);
    }
    let seen = serving(&apps, &session.home).last_request();
    assert_eq!(seen.header("mcp-session-id"), session.id.rsplit('.').next());
}

#[tokio::test]
async fn bodies_pass_on_pooled_connections_over_either_protocol() {
    for (origin, protocol) in [(Origin::start("a"), "http1"), (Origin::http2("a"), "http2")] {
        let config = pool([&origin]).with(format!("protocol: {protocol}"));
        let example = Example::start(config).await;
        let client = example.client();

        for size in [1, 4 << 20] {
            assert!(client.put("/").body(pattern(size)).await.body == pattern(size));
        }
        let (pieces, body) = channel();
        pieces.send("of unknown length".into()).unwrap();
        drop(pieces);
        let reply = client.post("/").streamed_body(body).await;

        assert_eq!(reply.text(), "of unknown length");
        assert_eq!(origin.connections_used(), 1);
        assert_eq!(client.origins(3).await, "aaa");
        assert!(origin.connections_used() <= 2);
        assert_eq!(
            origin.last_request().header("x-forwarded-for"),
            Some("127.0.0.1")
        );
    }
}

#[tokio::test]
async fn an_http2_clients_upload_passes_and_a_stalled_one_times_out() {
    let origin = Origin::start("a");
    let config = pool([&origin]).top("limits: {client_timeout: 2s}");
    let example = Example::spawn("a_server_with_h2c", config);
    let example = example.listening().await;
    let client = Client::h2c(example.port.address).await;

    assert_eq!(client.get("/").await.origin(), "a");
    assert!(client.put("/").body(pattern(1 << 20)).await.body == pattern(1 << 20));
    let (pieces, body) = channel();
    pieces.send("some".into()).unwrap();
    assert_eq!(client.post("/").streamed_body(body).await.status, 408);
}

#[tokio::test]
async fn pingoras_loop_retries_only_what_is_safe() {
    let [a, b] = Origin::several();
    let example = Example::start(pool([&a, &b]).with("eject: {after: 100}")).await;

    a.handle(async |_| None);
    assert_eq!(example.client().origins(4).await, "bbbb");
    let mut statuses = Vec::new();
    for _ in 0..2 {
        statuses.push(example.client().post("/").body("once").await.status);
    }
    assert!(statuses.contains(&502), "{statuses:?}");

    a.kill();
    for _ in 0..4 {
        assert_eq!(example.client().post("/").body("x").await.origin(), "b");
    }
}

#[tokio::test]
async fn routes_filters_the_cache_and_the_access_log_work() {
    let origin = Origin::start("a");
    let config = pool([&origin])
        .route("{path: /old, redirect: {to: 'https://cirque.test/new'}}")
        .route("{path: /kept, pool: web, cache: {default_ttl: 1h}}")
        .route("{path: /api, pool: web, strip_prefix: true}");
    let example = Example::start(config).await;
    let client = example.client();

    assert!(client.get("/old").await.header("location").is_some());
    assert_eq!(client.get("/elsewhere").await.status, 404);
    for _ in 0..2 {
        assert_eq!(client.get("/kept").await.status, 200);
    }
    assert_eq!(client.get("/api/users").await.status, 200);

    let targets: Vec<_> = origin.requests().into_iter().map(|it| it.target).collect();
    assert_eq!(targets, ["/kept", "/users"]);
    example.process.stdout.line("GET /api/users").await;
}

#[tokio::test]
async fn a_silent_backend_times_out() {
    let origin = Origin::start("a");
    let example = Example::start(pool([&origin]).with("timeouts: {response: 100ms}")).await;

    assert_eq!(example.client().get("/hold").await.status, 504);
    assert_eq!(origin.requests().len(), 1);
}

#[tokio::test]
async fn a_stalled_upload_is_not_the_backends_fault() {
    let origin = Origin::start("a");
    let example = Example::start(pool([&origin]).with("timeouts: {response: 100ms}")).await;
    let (pieces, body) = channel();
    pieces.send("some".into()).unwrap();

    assert_eq!(
        example.client().post("/").streamed_body(body).await.status,
        408
    );
}

#[tokio::test]
async fn a_pools_authority_and_client_certificate_are_used() {
    let (origin, authority) = (Origin::start("a"), Certificate::authority());
    let (served, own) = (
        authority.issue(&["app.test"]),
        authority.issue(&["balancer"]),
    );
    let gateway = Gateway::tls_with(origin.address(), &served, |context| {
        context.set_ca_file(authority.cert_file()).unwrap();
        context.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT);
    });
    let (gateway, identity) = (gateway.await, own.settings());
    let trusting = |authority: &Certificate| {
        let ca = authority.cert_file();
        pool([&gateway]).with(format!(
            "tls: {{ca: {ca}, server_name: app.test, {identity}}}"
        ))
    };

    let example = Example::start(trusting(&authority)).await;
    assert_eq!(example.client().get("/").await.status, 200);
    let distrustful = Example::start(trusting(&site().0)).await;
    assert_eq!(distrustful.client().get("/").await.status, 503);
}

#[tokio::test]
async fn a_request_in_flight_outlasts_a_graceful_stop() {
    let origin = Origin::start("a");
    let example = Example::start(pool([&origin])).await;
    let held = tokio::spawn(example.client().put("/hold").body("kept").into_future());
    origin.until_requests(1).await;

    example.process.signal(SIGTERM);
    eventually(async || TcpStream::connect(example.port.address).await.is_err()).await;
    origin.release();

    assert_eq!(held.await.unwrap().text(), "kept");
    example.process.stdout.line("PUT /hold").await;
}

#[tokio::test]
async fn a_key_that_it_cannot_honour_is_refused_with_its_line() {
    let plain = || pool(["127.0.0.1:1"]);
    for (config, shown) in [
        (
            plain().top("listeners: [{address: '127.0.0.1:0'}]"),
            "listeners:",
        ),
        (plain().top("admin: {address: '127.0.0.1:0'}"), "admin:"),
        (plain().top("threads: 2"), "threads:"),
        (plain().top("express: true"), "express:"),
        (plain().top("limits: {header_size: 8KiB}"), "header_size:"),
        (plain().with("timeouts: {stream_idle: 1h}"), "stream_idle:"),
        (
            plain().with("connections: {max_lifetime: 1m}"),
            "max_lifetime:",
        ),
        (plain().with("proxy_protocol: v2"), "proxy_protocol:"),
        (pool(["'https://127.0.0.1:1'"]), "tls.server_name"),
    ] {
        let example = Example::spawn("the_example", config);

        assert!(!example.process.exit().await.success());
        example.process.stderr.line(shown).await;
    }
}
