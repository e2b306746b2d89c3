//! Other people's clients, uploading bodies of unknown length over TLS.

mod browser;
mod curl;
mod git;

use crate::harness::*;
use crate::tls::site;

/// A balancer that speaks TLS, and the authority to trust for it.
async fn start_with_tls(config: Config) -> (Cirque, Certificate) {
    let (authority, site) = site();
    let config = config.tls(&[&site], "").top("limits: {body_size: 64MiB}");
    (Cirque::start(config).await, authority)
}

/// Waits for the access log to show this request, with this version of HTTP and this status.
async fn assert_logged(cirque: &Cirque, request: &str, version: &str, status: u16) {
    let line = cirque.stdout.line(&format!("\"{request} ")).await;
    assert!(line.contains(&format!("{request} {version}")), "{line}");
    assert!(line.contains(&format!("\" {status} ")), "{line}");
}
