//! Tunnels for the protocols that a route lists in `upgrades`.

use super::assert_nobody_blamed;
use crate::failures::assert_recorded;
use crate::harness::*;

async fn tunnelling(lane: Lane) -> (RawOrigin, Cirque) {
    let origin = RawOrigin::start();
    let config = Config::of(lane, [&origin]).route("{pool: web, upgrades: [SPDY/3.1, tcp]}");
    let cirque = Cirque::start(config).await;
    (origin, cirque)
}

fn offering(protocols: &str) -> String {
    format!("GET / HTTP/1.1\r\nHost: h\r\nConnection: Upgrade\r\nUpgrade: {protocols}\r\n\r\n")
}

fn switching_to(protocol: &str) -> String {
    format!(
        "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: {protocol}\r\n\r\n"
    )
}

/// The backend's connection, and the `Upgrade` of the request on it.
async fn offer_to(origin: &RawOrigin) -> (Wire, Option<String>) {
    let mut backend = origin.accept().await;
    backend.read_until("\r\n").await;
    let offer = backend.fields().await.remove("upgrade");
    (backend, offer.map(|offer| offer.to_str().unwrap().into()))
}

/// The client's end and the backend's.
async fn open(cirque: &Cirque, origin: &RawOrigin, protocol: &str) -> (Wire, Wire) {
    let mut client = cirque.send(offering(protocol)).await;
    let (mut backend, offer) = offer_to(origin).await;
    assert!(offer.expect("an upgrade").eq_ignore_ascii_case(protocol));
    backend.send(switching_to(protocol)).await;
    let reply = client.reply_head().await;
    assert_eq!(reply.status, 101);
    assert!(
        reply
            .header("upgrade")
            .unwrap()
            .eq_ignore_ascii_case(protocol)
    );
    (client, backend)
}

async fn assert_bytes_pass(client: &mut Wire, backend: &mut Wire) {
    client.send("ping").await;
    assert_eq!(backend.read(4).await, "ping");
    backend.send("pong").await;
    assert_eq!(client.read(4).await, "pong");
}

#[apply(on_both_lanes)]
async fn a_listed_protocol_is_tunnelled_in_any_case_and_so_is_websocket(lane: Lane) {
    let (origin, cirque) = tunnelling(lane).await;

    for protocol in ["SPDY/3.1", "spdy/3.1", "TCP", "websocket"] {
        let (mut client, mut backend) = open(&cirque, &origin, protocol).await;

        assert_bytes_pass(&mut client, &mut backend).await;
    }
}

#[apply(on_both_lanes)]
async fn only_listed_protocols_are_offered_to_the_backend(lane: Lane) {
    for (offered, forwarded) in [("h2c, tcp", Some("tcp")), ("h2c", None), ("irc", None)] {
        let (origin, cirque) = tunnelling(lane).await;

        let mut client = cirque.send(offering(offered)).await;

        let (mut backend, offer) = offer_to(&origin).await;
        assert_eq!(offer.as_deref(), forwarded);
        backend.send(OK).await;
        assert_eq!(client.reply().await.text(), "ok");
    }
}

#[apply(on_both_lanes)]
async fn a_switch_to_a_protocol_that_was_not_offered_gives_502(lane: Lane) {
    for protocol in ["h2c", "SPDY/3.1"] {
        let (origin, cirque) = tunnelling(lane).await;
        let mut client = cirque.send(offering("h2c, tcp")).await;

        let _backend = origin.answer(switching_to(protocol)).await;

        assert_eq!(client.reply().await.status, 502);
        assert_recorded(&cirque, 502, "bad_response").await;
    }
}

/// Requests inside such a tunnel would pass every route's guards.
#[tokio::test]
async fn h2c_cannot_be_listed() {
    for name in ["h2c", "H2C"] {
        let route = format!("{{pool: web, upgrades: [tcp, {name}]}}");
        let config = Config::of(Lane::Express, [Origin::dead("a")]).route(route);

        let launch = Launch::command("check -c cirque.yaml");
        let check = launch.file("cirque.yaml", config.to_string()).spawn();

        assert_eq!(check.exit().await.code(), Some(1));
        let complaint = check.stderr.lines().join("\n").to_lowercase();
        assert!(
            complaint.contains("h2c") && !complaint.contains("unknown"),
            "{complaint}"
        );
    }
}

/// As `docker exec` does.
#[tokio::test]
async fn the_request_may_have_a_body_before_the_tunnel() {
    let (origin, cirque) = tunnelling(Lane::Express).await;
    let request = "POST /exec/1/start HTTP/1.1\r\nHost: h\r\nConnection: Upgrade\r\nUpgrade: tcp\r\n\
        Content-Length: 12\r\n\r\n{\"Tty\":true}";

    let mut client = cirque.send(request).await;
    let (mut backend, offer) = offer_to(&origin).await;
    assert_eq!(offer.as_deref(), Some("tcp"));
    assert_eq!(backend.read(12).await, "{\"Tty\":true}");
    backend.send(switching_to("tcp")).await;

    assert_eq!(client.reply_head().await.status, 101);
    assert_bytes_pass(&mut client, &mut backend).await;
}

/// A command's input ends before its output does.
#[tokio::test]
async fn a_clients_half_close_passes_on_and_the_backends_bytes_still_come() {
    let (origin, cirque) = tunnelling(Lane::Express).await;
    let (mut client, mut backend) = open(&cirque, &origin, "tcp").await;

    client.send("input").await;
    client.half_close().await;
    assert_eq!(backend.rest().await, "input");
    backend.send("output").await;
    drop(backend);

    assert_eq!(client.rest().await, "output");
    assert_nobody_blamed(&cirque, 1).await;
}

#[apply(on_both_lanes)]
async fn a_close_or_a_reset_by_either_side_blames_nobody(lane: Lane) {
    let (origin, cirque) = tunnelling(lane).await;

    for protocol in ["websocket", "tcp"] {
        for leave in [drop, Wire::reset] {
            for leaver in [0, 1] {
                let mut ends = <[_; 2]>::from(open(&cirque, &origin, protocol).await);
                ends.swap(0, leaver);
                let [leaving, mut staying] = ends;

                leave(leaving);
                // As a closing handshake does, this crosses the close.
                staying.try_send("goodbye").await;
                staying.rest().await;
            }
        }
    }

    assert_nobody_blamed(&cirque, 8).await;
}
