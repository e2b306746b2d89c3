//! Which backend gets a connection, and what happens when it cannot be reached.

use std::collections::HashSet;

use super::setting::*;
use crate::affinity::setting::is_held_back;

#[tokio::test]
async fn round_robin_follows_the_weights_and_spares_a_backup() {
    let [a, b, c] = Greeter::several();
    let backends = [a.with("weight: 3"), b.to_string(), c.with("backup: true")];
    let cirque = Cirque::start(relaying_to(backends).top("threads: 1")).await;

    let turns = greetings(&cirque, 8).await;

    let shares = ['a', 'b', 'c'].map(|name| turns.matches(name).count());
    assert_eq!(shares, [6, 2, 0], "{turns}");
}

#[tokio::test]
async fn least_requests_takes_the_backend_with_the_fewest_connections() {
    let greeters = Greeter::several::<2>();
    let cirque = Cirque::start(relaying_to(&greeters).with("balance: least_requests")).await;
    let mut open = Vec::new();
    order(&cirque, 'b', "drain").await;
    for _ in 0..4 {
        open.push(greeted_by('a', cirque.address()).await);
    }

    order(&cirque, 'b', "enable").await;

    for _ in 0..4 {
        open.push(greeted_by('b', cirque.address()).await);
    }
    assert_eq!(cirque.metric(IN_FLIGHT, &[]).await, open.len() as u64);
}

#[tokio::test]
async fn hash_goes_by_the_clients_address_and_not_its_port() {
    let greeters = Greeter::several::<3>();
    let cirque = Cirque::start(relaying_to(&greeters).with("balance: hash")).await;
    let mut used = HashSet::new();

    for host in 1..=20 {
        let first = greeting(&mut dial_from(host, cirque.address()).await).await;
        let again = greeting(&mut dial_from(host, cirque.address()).await).await;
        assert_eq!(again, first);
        used.insert(first);
    }

    assert!(used.len() > 1);
}

#[tokio::test]
async fn random_and_peak_ewma_use_every_backend() {
    let greeters = Greeter::several::<2>();
    for method in ["random", "peak_ewma"] {
        let cirque = Cirque::start(relaying_to(&greeters).with(format!("balance: {method}"))).await;
        let (mut used, mut open) = (HashSet::new(), Vec::new());

        while used.len() < 2 {
            assert!(open.len() < 200, "{method} uses only {used:?}");
            let mut client = dial(cirque.address()).await;
            used.insert(greeting(&mut client).await);
            open.push(client);
        }
    }
}

#[tokio::test]
async fn a_refused_connect_is_retried_with_no_byte_lost_and_counts_for_ejection() {
    let [a, b] = Greeter::several();
    let config = relaying_to([&a, &b]).with("eject: {after: 2, for: 1h}");
    let cirque = Cirque::start(config.top("threads: 1")).await;
    a.stop_listening();

    for _ in 0..6 {
        let mut client = cirque.send("early").await;
        assert_eq!(client.read(6).await, "bearly");
    }

    until_backend_is("ejected", &cirque, "a").await;
    assert_eq!(cirque.metric("cirque_tcp_failures_total", &[]).await, 0);
}

#[tokio::test]
async fn without_retries_a_refused_connect_closes_the_client() {
    let [a, b] = Greeter::several();
    let config = relaying_to([a.to_string(), b.with("backup: true")]).with("retries: 0");
    let cirque = Cirque::start(config).await;
    a.stop_listening();

    let client = dial(cirque.address()).await;

    assert_closed_for("connect_failed", &cirque, client).await;
    let line = cirque.stdout.line("failure=connect_failed").await;
    assert!(line.contains(r#""-" 502 0 "#), "{line}");
    cirque
        .until_metric("cirque_tcp_failures_total", &["web"], 1)
        .await;
}

#[tokio::test]
async fn a_connect_that_times_out_is_retried_or_else_closes_the_client() {
    let (port, spare) = (Port::reserve(), Greeter::start("b"));
    let _never_accepting = port.listen(1);
    let config = relaying_to([format!("'{}'", port.address), spare.with("backup: true")]);
    let cirque = Cirque::start(config.with("timeouts: {connect: 300ms}")).await;
    // Once its backlog is full, the kernel ignores a SYN.
    while !is_held_back(dial(port.address)).await {}

    assert_eq!(greetings(&cirque, 1).await, "b");

    order(&cirque, 'b', "disable").await;
    assert_closed_for("connect_timeout", &cirque, dial(cirque.address()).await).await;
}

#[tokio::test]
async fn probes_take_backends_out_until_none_is_left() {
    let [a, b] = Greeter::several();
    let config = relaying_to([&a, &b]).with(DIALLED_OFTEN).with("retries: 0");
    let cirque = Cirque::start(config).await;

    a.stop_listening();
    until_backend_is("down", &cirque, "a").await;
    assert_eq!(greetings(&cirque, 4).await, "bbbb");

    b.stop_listening();
    until_backend_is("down", &cirque, "b").await;
    assert_closed_for("no_backend", &cirque, dial(cirque.address()).await).await;
    let line = cirque.stdout.line("failure=no_backend").await;
    assert!(line.contains(r#""-" 503 0 "#), "{line}");
}
