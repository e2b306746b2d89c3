//! What ends an open connection and what does not: orders, probes, reloads, signals and upgrades.

use std::time::{Duration, Instant};

use tokio::net::TcpStream;

use super::setting::*;

const CLOSING: &str = "tcp: {pool: web, close_on_down: true}";
const PATIENT: &str = "shutdown_timeout: 1h";

/// Two listeners to one pool, of which the first has `close_on_down`.
fn closing_and_keeping(a: &Greeter, b: &Greeter) -> Config {
    relaying_to([a.to_string(), b.with("backup: true")])
        .with(DIALLED_OFTEN)
        .top(listeners([CLOSING, TO_WEB]))
}

async fn assert_only_the_first_listener_closes(cirque: &Cirque, loss: impl Future) {
    let closed = greeted_by('a', cirque.listeners[0]).await;
    let mut kept = greeted_by('a', cirque.listeners[1]).await;

    loss.await;

    assert_closed_for("closed_on_down", cirque, closed).await;
    cirque.stdout.line("failure=closed_on_down").await;
    assert_eq!(greetings(cirque, 1).await, "b");
    assert_echoes(&mut kept, 1).await;
}

#[tokio::test]
async fn close_on_down_closes_the_connections_of_a_backend_that_fails_its_probes() {
    let [a, b] = Greeter::several();
    let cirque = Cirque::start(closing_and_keeping(&a, &b)).await;

    assert_only_the_first_listener_closes(&cirque, async { a.stop_listening() }).await;
}

#[tokio::test]
async fn close_on_down_closes_the_connections_of_a_backend_that_is_disabled() {
    let [a, b] = Greeter::several();
    let cirque = Cirque::start(closing_and_keeping(&a, &b)).await;

    assert_only_the_first_listener_closes(&cirque, order(&cirque, 'a', "disable")).await;
}

#[tokio::test]
async fn close_on_down_closes_the_connections_of_a_backend_that_a_reload_removes() {
    let [a, b] = Greeter::several();
    let config = closing_and_keeping(&a, &b);
    let cirque = Cirque::start(&config).await;

    assert_only_the_first_listener_closes(&cirque, cirque.reload(config.backends([&b]))).await;
}

#[tokio::test]
async fn close_on_down_outlasts_a_reload_that_keeps_the_backend() {
    let [a, b] = Greeter::several();
    let config = closing_and_keeping(&a, &b);
    let cirque = Cirque::start(&config).await;
    let mut client = greeted_by('a', cirque.address()).await;

    cirque.reload(config.with("retries: 1")).await;
    assert_echoes(&mut client, 1).await;
    assert_eq!(cirque.metric(IN_FLIGHT, &["a"]).await, 1);
    a.stop_listening();

    assert_closed_for("closed_on_down", &cirque, client).await;
}

#[tokio::test]
async fn a_draining_backend_keeps_its_connections_even_under_close_on_down() {
    let [a, b] = Greeter::several();
    let cirque = Cirque::start(closing_and_keeping(&a, &b)).await;
    let mut client = greeted_by('a', cirque.address()).await;

    order(&cirque, 'a', "drain").await;
    let elsewhere = greeted_by('b', cirque.address()).await;
    // By the time that this one is closed, the first would have been.
    order(&cirque, 'b', "disable").await;
    assert_closed_for("closed_on_down", &cirque, elsewhere).await;

    assert_echoes(&mut client, 1).await;
    let status = async || cirque.admin().get("/pools/web/backends/a").await.json();
    assert_eq!(status().await["in_flight"], 1);
    assert_eq!(status().await["drained"], false);
    drop(client);
    eventually(async || status().await["drained"] == true).await;
}

#[tokio::test]
async fn a_reload_keeps_connections_whose_pool_and_listener_it_removes() {
    let ([a, b], [old, new]) = (Greeter::several(), [Port::reserve(), Port::reserve()]);
    let config = |port: &Port, pool: &str, greeter: &Greeter| {
        let listener = format!("{{address: '{}', tcp: {{pool: {pool}}}}}", port.address);
        Config::new(Lane::Express)
            .top(format!("listeners: [{listener}]"))
            .pool(pool, [greeter])
    };
    let cirque = Cirque::start(config(&old, "first", &a)).await;
    let mut client = greeted_by('a', old.address).await;

    cirque.reload(config(&new, "second", &b)).await;

    greeted_by('b', new.address).await;
    eventually(async || TcpStream::connect(old.address).await.is_err()).await;
    assert_echoes(&mut client, 1).await;
}

#[apply(on_both_lanes)]
async fn a_reload_turns_an_address_from_http_to_tcp_and_back(lane: Lane) {
    let (origin, greeter, port) = (Origin::start("a"), Greeter::start("b"), Port::reserve());
    let listener = |more: &str| format!("listeners: [{{address: '{}', {more}}}]", port.address);
    let http = Config::of(lane, [&origin]).top(listener(""));
    let tcp = Config::of(lane, [&greeter]).top(listener(TO_WEB));
    let cirque = Cirque::start(&http).await;
    let held = cirque.get("/hold").begin();
    origin.until_requests(1).await;

    cirque.reload(tcp).await;
    let mut client = greeted_by('b', port.address).await;
    origin.release();
    assert_eq!(held.await.status, 200);

    cirque.reload(http).await;
    assert_eq!(cirque.get("/").await.origin(), "a");
    assert_echoes(&mut client, 1).await;
}

#[tokio::test]
async fn after_sigterm_an_open_connection_runs_to_its_end_and_new_ones_are_refused() {
    let (greeter, port) = (Greeter::start("a"), Port::reserve());
    let listener = format!("listeners: [{{address: '{}', {TO_WEB}}}]", port.address);
    let cirque = Cirque::start(relaying_to([&greeter]).top(listener).top(PATIENT)).await;
    let mut client = greeted_by('a', port.address).await;

    cirque.signal(SIGTERM);
    eventually(async || TcpStream::connect(port.address).await.is_err()).await;
    assert_echoes(&mut client, 1 << 20).await;
    drop(client);

    assert!(cirque.exit().await.success());
    cirque.stdout.line("failure=- received=1048576").await;
}

#[tokio::test]
async fn shutdown_timeout_cuts_a_connection_that_stays_open() {
    let greeter = Greeter::start("a");
    let cirque = Cirque::start(relaying_to([&greeter]).top("shutdown_timeout: 200ms")).await;
    let mut client = Wire::new(greeted_by('a', cirque.address()).await);

    let began = Instant::now();
    cirque.signal(SIGTERM);

    assert_eq!(client.rest().await, "");
    assert!(began.elapsed() >= Duration::from_millis(200));
    assert!(cirque.exit().await.success());
}

#[tokio::test]
async fn after_an_upgrade_the_old_process_stays_for_its_connections_and_takes_no_more() {
    let [a, b] = Greeter::several();
    let config = relaying_to([&a]).top(PATIENT);
    let cirque = Cirque::start(&config).await;
    let mut old = greeted_by('a', cirque.address()).await;

    cirque.rewrite(config.backends([&b]));
    let _successor = cirque.upgrade().await;
    eventually(async || greetings(&cirque, 4).await == "bbbb").await;
    assert_echoes(&mut old, 1 << 20).await;
    drop(old);

    eventually(async || !cirque.is_running()).await;
    assert_eq!(greetings(&cirque, 1).await, "b");
}
