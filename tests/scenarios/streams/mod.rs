//! Exchanges that last, and the kinds of socket that they run over.

mod events;
mod sockets;
mod upgrades;
pub mod websocket;

use std::time::Duration;

use crate::harness::*;

/// Longer than the timeouts of [`impatient`].
pub const A_LONG_SILENCE: Duration = Duration::from_millis(2500);

pub fn impatient(config: Config) -> Config {
    let limits = "limits: {client_timeout: 2s, header_timeout: 2s, body_size: 1KiB}";
    config.top(limits).with("timeouts: {response: 2s}")
}

/// Waits for this many tunnels to be logged, none of them as a failure.
pub async fn assert_nobody_blamed(cirque: &Cirque, tunnels: usize) {
    eventually(async || cirque.stdout.matching("\" 101 ").len() == tunnels).await;
    let lines = cirque.stdout.lines();
    assert!(
        lines.iter().all(|line| line.ends_with("failure=-")),
        "{lines:#?}"
    );
    assert_eq!(cirque.metric("cirque_failures_total", &[]).await, 0);
    assert_eq!(cirque.metric("cirque_backend_failures_total", &[]).await, 0);
}
