mod acme;
mod caching;
mod certificates;
mod diagnostics;
mod edge;
mod environment;
mod failures;
mod files;
mod habits;
mod keys;
mod peers;
mod properties;
mod redis_urls;
mod refusals;
mod routes;
mod secrets;
mod sessions;
mod settings;

use std::env::VarError;
use std::path::Path;
use std::time::Duration;

use super::*;
use crate::fuzz::seeded;

const LISTENER: &str = "listeners: [{address: 127.0.0.1:8080}]\n";
const POOL: &str = "pools: {web: {backends: [127.0.0.1:8001]}}\n";
const SAMPLE: &str = include_str!("../../../conf/cirque.yaml");

fn parse(text: &str) -> Result<Config, Error> {
    let environment = |name: &str| match name {
        "FOUR" => Ok("4".into()),
        "NO" => Ok("false".into()),
        "EMPTY" => Ok(String::new()),
        "SECRET" => Ok("hunter2".into()),
        "STRUCTURE" => Ok("a, b: [c] # ${FOUR}\nthreads: 9".into()),
        "MEGABYTE" => Ok("x".repeat(1 << 20)),
        _ => Err(VarError::NotPresent),
    };
    Config::parse_in(text, Path::new("/etc/cirque/test.yaml"), &environment)
}

#[track_caller]
fn valid(text: &str) -> Config {
    parse(text).unwrap_or_else(|error| panic!("{error}"))
}

/// The smallest config, with `keys` from its third line on.
fn top(keys: &str) -> String {
    format!("{LISTENER}{POOL}{keys}\n")
}

/// A config whose pool has `keys` on line 5.
fn pool(keys: &str) -> String {
    format!("{LISTENER}pools:\n  web:\n    backends: [127.0.0.1:8001]\n    {keys}\n")
}

/// A config whose pool has `list` for its backends, on line 4.
fn backends(list: &str) -> String {
    format!("{LISTENER}pools:\n  web:\n    backends: [{list}]\n")
}

/// A config with these listeners, on line 2.
fn listeners(list: &str) -> String {
    format!("{POOL}listeners: [{list}]\n")
}

/// A config with one route to its pool, on line 3.
fn route(keys: &str) -> String {
    top(&format!("routes: [{{pool: web, {keys}}}]"))
}

#[track_caller]
fn refused(text: &str, line: usize, words: &str) -> String {
    let Err(error) = parse(text) else {
        panic!("accepted:\n{text}")
    };
    let error = error.to_string();
    assert!(
        error.starts_with(&format!("/etc/cirque/test.yaml:{line}:")),
        "not on line {line}: {error}"
    );
    assert!(error.contains(words), "no {words:?} in: {error}");
    error
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
