//! The pool `web`, whose members come from discovery.

use std::fmt::Display;

use serde_json::Value;

use crate::harness::*;

const PROBED: &str = "health: {path: /healthz, interval: 200ms, timeout: 1m, rise: 1, fall: 1}";

/// It has no members until [`launch`] gives it a source.
pub fn config(lane: Lane) -> Config {
    let config = Config::of(lane, [""; 0]).with(PROBED);
    config.top("caches: {stats: {enabled: false}}")
}

pub fn launch(config: &Config, source: impl Display) -> Launch {
    let (text, discovery) = (config.to_string(), format!("discovery: {{{source}}}"));
    isolated(Launch::run(text.replace("backends: []", &discovery)))
}

/// Keeps the user's own cluster and proxy out of reach.
pub fn isolated(launch: Launch) -> Launch {
    let launch = launch.env("HOME", "/nonexistent");
    launch.after("unset KUBECONFIG HTTPS_PROXY https_proxy HTTP_PROXY http_proxy")
}

pub async fn backends(cirque: &Cirque) -> Vec<Value> {
    let stats = cirque.stats().await;
    let listed = stats["pools"]["web"]["backends"].as_array();
    let mut backends = listed.unwrap().clone();
    backends.sort_by_key(|backend| backend["name"].to_string());
    backends
}

/// Their names in order, with any state but `up`: `"a=draining b"`.
pub async fn members(cirque: &Cirque) -> String {
    let describe = |backend: &Value| {
        let name = backend["name"].as_str().unwrap();
        match backend["state"].as_str().unwrap() {
            "up" => name.to_owned(),
            state => format!("{name}={state}"),
        }
    };
    let described: Vec<_> = backends(cirque).await.iter().map(describe).collect();
    described.join(" ")
}

#[track_caller]
pub fn until_members(cirque: &Cirque, wanted: &str) -> impl Future {
    eventually(async move || members(cirque).await == wanted)
}

/// The origins that new clients reach, in order and once each: `"ab"`.
pub async fn reached(cirque: &Cirque) -> String {
    let mut names: Vec<_> = cirque.client().origins(12).await.chars().collect();
    names.sort_unstable();
    names.dedup();
    names.into_iter().collect()
}

pub async fn discovery(cirque: &Cirque) -> Value {
    cirque.stats().await["pools"]["web"]["discovery"].clone()
}

pub async fn errors(cirque: &Cirque) -> u64 {
    let name = "cirque_discovery_errors_total";
    cirque.metric(name, &["web"]).await
}

#[track_caller]
pub fn until_working(cirque: &Cirque) -> impl Future {
    cirque.until_metric("cirque_discovery_up", &["web"], 1)
}

/// Waits for the metrics, the log and `/stats` to say so, and gives the cause.
pub async fn until_failing(cirque: &Cirque) -> String {
    let warning = "discovery of pool web has failed, so its members stay as they are";
    cirque
        .until_metric("cirque_discovery_up", &["web"], 0)
        .await;
    cirque.stderr.line(warning).await;
    let discovery = discovery(cirque).await;
    assert_eq!(discovery["up"], false);
    discovery["error"].as_str().expect("a cause").into()
}
