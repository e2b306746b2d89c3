//! The names that scripts and configs use. Each list is read from a binary, and may only grow.

mod flags;
mod keys;
mod metrics;
mod routes;

use std::path::Path;

use super::setting::*;

pub const FILES: [&str; 4] = ["flags.txt", "keys.txt", "metrics.txt", "routes.txt"];

/// In the order of [`FILES`].
pub async fn capture(program: &Path) -> [Facts; 4] {
    let (redis, origins) = (Redis::start().await, origins());
    let certificate = Certificate::authority().issue(&["localhost"]);
    let tls = format!("tls: {{certificates: [{{{}}}]}}", certificate.settings());
    let listeners = format!("[{{address: '127.0.0.1:0'}}, {{address: '127.0.0.2:0', {tls}}}]");
    let config = learning(Lane::Express, &origins).store(&redis);
    let cirque = start(program, config.top(format!("listeners: {listeners}"))).await;
    cirque.open("/login/ID").await;
    [
        flags::list(program).await,
        keys::list(program).await,
        metrics::list(&cirque).await,
        routes::list(&cirque).await,
    ]
}

#[tokio::test]
async fn every_released_flag_key_metric_and_admin_route_is_still_there() {
    let current = capture(current_binary())
        .await
        .into_iter()
        .flatten()
        .collect();

    for recording in Recording::all() {
        let lists = FILES.map(|file| recording.text(file));
        assert!(lists.iter().all(|list| !list.is_empty()));
        assert_kept(
            &lists.concat().lines().map(String::from).collect(),
            &current,
        );
    }
}
