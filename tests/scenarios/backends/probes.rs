//! Where a probe goes, and what it asks.

use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tonic::codegen::Service;
use tonic_health::ServingStatus;
use tonic_health::server::{HealthReporter, health_reporter};

use crate::harness::*;

const OFTEN: &str = "interval: 20ms, timeout: 1m, rise: 1, fall: 1";

/// tonic's own health service.
fn grpc_health(port: &Port) -> HealthReporter {
    let ((reporter, server), listener) = (health_reporter(), port.listen(128));
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let server = server.clone();
            let service = hyper::service::service_fn(move |call| server.clone().call(call));
            let http2 = http2::Builder::new(TokioExecutor::new());
            tokio::spawn(http2.serve_connection(TokioIo::new(socket), service));
        }
    });
    reporter
}

#[tokio::test]
async fn a_probe_goes_to_its_own_port_with_its_method_and_headers() {
    let [app, agent] = Origin::several();
    let port = agent.address().port();
    let headers = "{Authorization: Bearer sesame, X-Tag: [one, two]}";
    let health = format!(
        "health: {{port: {port}, path: /healthz, method: post, headers: {headers}, {OFTEN}}}"
    );
    let cirque = Cirque::start(Config::of(Lane::Express, [&app]).with(health)).await;

    let probe = agent.probes().remove(0);
    assert_eq!(probe.method, "POST");
    assert_eq!(probe.header("host"), Some(&*agent.address().to_string()));
    assert_eq!(probe.header("authorization"), Some("Bearer sesame"));
    assert_eq!(probe.header("content-length"), Some("0"));
    assert_eq!(probe.headers.get_all("x-tag").iter().count(), 2);
    assert_eq!(cirque.get("/").await.origin(), "a");

    agent.set_healthy(false);
    let line = cirque
        .stderr
        .line(&format!("backend {} is down", app.address()))
        .await;
    assert!(line.ends_with("it is a of pool web"), "{line}");
    assert_eq!(app.probes().len(), 0);
}

#[tokio::test]
async fn a_head_probe_expects_no_body_and_headers_replace_the_usual_ones() {
    let origin = Origin::start("a");
    origin.handle(async |_| respond(200, "a body that a HEAD does not get"));
    let health = format!(
        "health: {{path: /, method: HEAD, headers: {{host: app.test, User-Agent: me}}, {OFTEN}}}"
    );
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).with(health)).await;

    origin.until_requests(3).await;

    let probe = origin.last_request();
    assert_eq!(
        (probe.header("host"), probe.header("user-agent")),
        (Some("app.test"), Some("me"))
    );
    assert_eq!(origin.connections_used(), 1);
    assert_eq!(cirque.backend(&origin).await["state"], "up");
}

#[tokio::test]
async fn the_probes_port_may_speak_plain_http1_beside_a_backend_with_tls_and_http2() {
    let (app, agent, authority) = (
        Origin::http2("a"),
        Origin::start("b"),
        Certificate::authority(),
    );
    let gateway = Gateway::tls(app.address(), &authority.issue(&["127.0.0.1"])).await;
    let port = agent.address().port();
    let config = Config::of(Lane::Express, [&gateway])
        .with("protocol: http2")
        .with(format!("tls: {{ca: {}}}", authority.cert_file()))
        .with(format!(
            "health: {{port: {port}, path: /, protocol: http1, tls: false, {OFTEN}}}"
        ));
    let cirque = Cirque::start(config).await;

    assert_eq!(cirque.get("/").await.origin(), "a");
    assert!(!agent.probes().is_empty());
}

#[tokio::test]
async fn a_grpc_probe_follows_the_status_of_its_service() {
    let (origin, port) = (Origin::start("a"), Port::reserve());
    let (reporter, service) = (grpc_health(&port), "shop.".repeat(40));
    let with = |grpc: &str| {
        let health = format!(
            "health: {{grpc: {grpc}, port: {}, {OFTEN}}}",
            port.address.port()
        );
        Config::of(Lane::Express, [&origin])
            .with(health)
            .top("caches: {stats: {enabled: false}}")
    };
    let cirque = Cirque::start(with("{}")).await;
    let until_down = async |why: &str| {
        let reason = format!("its probe failed: {why}");
        eventually(async || cirque.backend(&origin).await["reason"] == reason).await;
    };
    assert_eq!(cirque.backend(&origin).await["state"], "up");

    cirque
        .reload(with(&format!("{{service: {service}}}")))
        .await;
    until_down("the server does not know the service").await;
    reporter
        .set_service_status(&service, ServingStatus::Serving)
        .await;
    cirque.until_state(&origin, "up").await;
    for status in [ServingStatus::NotServing, ServingStatus::Unknown] {
        reporter.set_service_status(&service, status).await;
        until_down("the service is not serving").await;
        reporter
            .set_service_status(&service, ServingStatus::Serving)
            .await;
        cirque.until_state(&origin, "up").await;
    }
}

#[tokio::test]
async fn a_server_that_answers_200_and_is_not_grpc_fails_a_grpc_probe() {
    let origin = Origin::http2("a");
    let config = Config::of(Lane::Express, [&origin]).with("health: {grpc: {}, timeout: 1m}");
    let cirque = Cirque::start(config).await;

    cirque
        .stderr
        .line("not one of gRPC's health protocol")
        .await;
    assert_eq!(origin.probes()[0].target, "/grpc.health.v1.Health/Check");
}
