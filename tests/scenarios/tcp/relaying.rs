//! Bytes pass as they are, whoever speaks first and whoever ends first.

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};

use super::setting::*;

/// The client's end and the backend's end of one connection.
async fn both_ends(cirque: &Cirque, origin: &RawOrigin) -> (Wire, Wire) {
    let client = cirque.send("hello").await;
    let mut backend = origin.accept().await;
    assert_eq!(backend.read(5).await, "hello");
    (client, backend)
}

#[tokio::test]
async fn a_server_may_speak_first() {
    let greeter = Greeter::start("a");
    let config = relaying_to([&greeter]).top("limits: {header_timeout: 1h}");
    let cirque = Cirque::start(config).await;

    let mut client = dial(cirque.address()).await;

    assert_eq!(greeting(&mut client).await, 'a');
}

#[tokio::test]
async fn what_looks_like_http_is_not_touched() {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(relaying_to([&origin])).await;

    let mut client = cirque.send(GET).await;
    let mut backend = origin.accept().await;
    assert_eq!(backend.head().await, GET);
    backend.send(OK).await;
    drop(backend);

    assert_eq!(client.rest().await, OK);
}

#[tokio::test]
async fn many_mebibytes_pass_both_ways_at_once_on_several_connections() {
    let greeter = Greeter::start("a");
    let cirque = Cirque::start(relaying_to([&greeter]).top("threads: 1")).await;
    let exchange = async |length: usize| {
        let mut client = greeted_by('a', cirque.address()).await;
        for length in [1, length, 1] {
            assert_echoes(&mut client, length).await;
        }
    };

    tokio::join!(
        exchange(32 << 20),
        exchange((8 << 20) + 1),
        exchange(70_000)
    );
}

#[tokio::test]
async fn a_backend_on_a_unix_socket_is_reached() {
    let (greeter, directory) = (Greeter::start("a"), tempfile::tempdir().unwrap());
    let gateway = Gateway::unix(greeter.address(), &directory.path().join("app.sock"));
    let cirque = Cirque::start(relaying_to([&gateway])).await;

    let mut client = greeted_by('a', cirque.address()).await;

    assert_echoes(&mut client, 2 << 20).await;
}

#[tokio::test]
async fn a_client_that_has_half_closed_still_gets_its_answer() {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(relaying_to([&origin])).await;
    let (mut client, mut backend) = both_ends(&cirque, &origin).await;

    client.send("question").await;
    client.half_close().await;
    assert_eq!(backend.rest().await, "question");
    let answering = async move { backend.send(pattern(1 << 20)).await };
    let ((), answer) = tokio::join!(answering, client.rest());

    assert!(answer == pattern(1 << 20));
    cirque.stdout.line("failure=-").await;
}

#[tokio::test]
async fn a_backend_that_has_half_closed_still_hears_the_client() {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(relaying_to([&origin])).await;
    let (mut client, mut backend) = both_ends(&cirque, &origin).await;

    backend.send("go on").await;
    backend.half_close().await;
    assert_eq!(client.rest().await, "go on");
    let uploading = async move { client.send(pattern(1 << 20)).await };
    let ((), upload) = tokio::join!(uploading, backend.rest());

    assert!(upload == pattern(1 << 20));
    cirque.stdout.line("failure=-").await;
}

#[tokio::test]
async fn a_client_that_half_closes_without_a_word_is_still_greeted() {
    let greeter = Greeter::start("a");
    let cirque = Cirque::start(relaying_to([&greeter])).await;

    let mut client = Wire::connect(cirque.address()).await;
    client.half_close().await;

    assert_eq!(client.rest().await, "a");
}

#[tokio::test]
async fn a_backends_last_words_before_a_reset_reach_the_client() {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(relaying_to([&origin])).await;

    // If the client says more, Cirque may learn of the reset by failing to pass that on.
    for more in ["", "more"] {
        let (mut client, mut backend) = both_ends(&cirque, &origin).await;
        // So that it finds the words and the reset together.
        cirque.signal(SIGSTOP);
        client.send(more).await;
        backend.send("too many clients").await;
        backend.reset();
        cirque.signal(SIGCONT);

        assert_eq!(client.rest_before_reset().await, "too many clients");
    }
}

#[tokio::test]
async fn a_reset_at_either_end_is_passed_on_logged_and_counted() {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(relaying_to([&origin])).await;

    let (client, mut backend) = both_ends(&cirque, &origin).await;
    client.reset();
    assert_eq!(backend.rest_before_reset().await, "");
    cirque.until_metric(IN_FLIGHT, &[], 0).await;

    let (mut client, backend) = both_ends(&cirque, &origin).await;
    backend.reset();
    assert_eq!(client.rest_before_reset().await, "");
    cirque.until_metric(IN_FLIGHT, &[], 0).await;

    for failure in ["client_closed", "backend_closed"] {
        let line = cirque.stdout.line(&format!("failure={failure}")).await;
        assert!(line.contains(r#""-" 200 "#), "{line}");
        cirque.until_metric(FAILURES, &[failure], 1).await;
    }
    let failures = "cirque_tcp_failures_total";
    cirque.until_metric(failures, &["web"], 2).await;
}

#[tokio::test]
async fn a_side_that_leaves_the_others_last_words_unread_is_cut() {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(relaying_to([&origin])).await;
    let (_client, mut backend) = both_ends(&cirque, &origin).await;

    backend.flood(256 << 20).await;
    backend.reset();

    cirque.stdout.line("failure=backend_closed").await;
    cirque.until_metric(IN_FLIGHT, &[], 0).await;
}

#[tokio::test]
async fn a_reset_after_a_half_close_is_noticed_though_the_other_side_is_silent() {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(relaying_to([&origin])).await;
    let (mut client, mut backend) = both_ends(&cirque, &origin).await;
    client.half_close().await;
    assert_eq!(backend.rest().await, "");

    client.reset();

    cirque.until_metric(IN_FLIGHT, &[], 0).await;
}

/// Whether an open socket has its keepalive timer set, and this port in this column of the
/// kernel's table.
fn has_keepalive(column: usize, port: u16) -> bool {
    let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
    let port = format!(":{port:04X}");
    table.lines().skip(1).any(|line| {
        let fields = Vec::from_iter(line.split_whitespace());
        fields[column].ends_with(&port) && fields[3] == "01" && fields[5].starts_with("02:")
    })
}

#[tokio::test]
async fn both_sockets_of_a_silent_connection_get_keepalive() {
    const LOCAL: usize = 1;
    const REMOTE: usize = 2;
    let origin = RawOrigin::start();
    let cirque = Cirque::start(relaying_to([&origin])).await;

    let _ends = both_ends(&cirque, &origin).await;

    eventually(async || has_keepalive(LOCAL, cirque.address().port())).await;
    eventually(async || has_keepalive(REMOTE, origin.address().port())).await;
}

#[tokio::test]
async fn a_peer_that_does_not_read_holds_back_the_other_and_loses_nothing() {
    const PLENTY: usize = 256 << 20;
    let origin = RawOrigin::start();
    let cirque = Cirque::start(relaying_to([&origin])).await;
    let (mut client, mut backend) = both_ends(&cirque, &origin).await;

    let (up, down) = tokio::join!(client.flood(PLENTY), backend.flood(PLENTY));
    assert!(up < PLENTY && down < PLENTY);
    client.half_close().await;
    backend.half_close().await;

    assert_eq!(backend.rest().await.len(), up);
    assert_eq!(client.rest().await.len(), down);
}

#[tokio::test]
async fn bytes_that_a_client_left_unread_never_reach_the_next() {
    let greeter = Greeter::start("a");
    let cirque = Cirque::start(relaying_to([&greeter]).top("threads: 1")).await;
    let mut first = Wire::new(greeted_by('a', cirque.address()).await);
    first.flood(256 << 20).await;
    first.reset();
    cirque.until_metric(IN_FLIGHT, &[], 0).await;

    let mut next = greeted_by('a', cirque.address()).await;

    assert_echoes(&mut next, 1 << 20).await;
}
