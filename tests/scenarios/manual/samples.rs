//! Every config under `conf/` and in the docs is one that Cirque and its schema accept.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::trial::Trial;
use super::{ROOT, Validator, keys_in, schema, yaml};
use crate::harness::Command;

/// Keys that mark a file as Compose's, Prometheus's, Grafana's or Kubernetes's. Whatever has none
/// of them is taken for Cirque's, so a misspelt key cannot get a sample skipped.
const OF_OTHER_PROGRAMS: [&str; 6] = [
    "services",
    "groups",
    "rule_files",
    "scrape_configs",
    "panels",
    "apiVersion",
];

/// A list of backends, which is checked with the sample that names it.
const LISTED: &str = "conf/backends/web.yaml";

fn is_ours(config: &Value) -> bool {
    OF_OTHER_PROGRAMS.iter().all(|key| config[key].is_null())
}

fn listing(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn files_below(path: PathBuf) -> Vec<PathBuf> {
    match path.is_dir() {
        true => listing(&path).into_iter().flat_map(files_below).collect(),
        false => vec![path],
    }
}

fn has_extension(path: &Path, among: &[&str]) -> bool {
    among.iter().any(|it| path.extension() == Some(it.as_ref()))
}

/// The fenced blocks of YAML in a page, and those of JSON that are whole configs.
fn blocks(page: &str) -> Vec<String> {
    let fenced = page.split("```").skip(1).step_by(2);
    let config = |block: &str| match block.split_once('\n')? {
        ("yaml" | "yml", text) => Some(text.to_owned()),
        ("json", text) if text.contains("\"listeners\"") => Some(text.to_owned()),
        _ => None,
    };
    fenced.filter_map(config).collect()
}

/// A fragment may be of the top level, of a pool, or of routes or listeners.
fn completed(text: &str, schema: &Value) -> String {
    let (fragment, keys) = (yaml(text), keys_in(schema));
    let has = |key: &str| fragment.get(key).is_some();
    if has("listeners") && (has("pools") || has("routes")) {
        return text.into();
    }
    let items = fragment.as_array().cloned().unwrap_or(vec![fragment]);
    let is_under = |prefix: &str| {
        let mut names = items.iter().flat_map(|it| it.as_object().unwrap().keys());
        names.all(|name| keys.contains_key(&format!("{prefix}{name}")))
    };
    let mut config = match ["", "pools.", "routes.", "listeners."].map(is_under) {
        [false, true, ..] => json!({"pools": {"web": items[0]}}),
        [false, _, true, _] => json!({"routes": items}),
        [false, _, _, true] => json!({"listeners": items}),
        _ => items[0].clone(),
    };
    let supply = |key: &mut Value, value| {
        if key.is_null() {
            *key = value;
        }
    };
    supply(
        &mut config["listeners"],
        json!([{"address": "127.0.0.1:0"}]),
    );
    supply(&mut config["store"], json!({"url": "redis://localhost"}));
    supply(&mut config["pools"], json!({"web": {}}));
    supply(&mut config["routes"], json!([{}]));
    let mut routes = config["routes"].take();
    let first = config["pools"].as_object().unwrap().keys().next().cloned();
    for route in routes.as_array_mut().unwrap() {
        let others = ["redirect", "redis", "respond", "split", "files", "routes"];
        if others.iter().all(|key| route.get(key).is_none()) {
            supply(&mut route["pool"], json!(first));
        }
        let children = route
            .get("routes")
            .and_then(Value::as_array)
            .cloned()
            .unwrap_or_default();
        for pool in children
            .iter()
            .chain([&*route])
            .filter_map(|it| it["pool"].as_str())
        {
            supply(&mut config["pools"][pool], json!({}));
        }
    }
    config["routes"] = routes;
    for pool in config["pools"].as_object_mut().unwrap().values_mut() {
        if pool.get("discovery").is_none() {
            supply(&mut pool["backends"], json!(["127.0.0.1:1"]));
        }
    }
    format!("{config:#}")
}

async fn assert_accepted(configs: &[(PathBuf, String)]) {
    let (validator, trial) = (Validator::of(&schema().await), Trial::new());
    let mut refusals = Vec::new();
    for (path, text) in configs {
        let verdicts = [trial.check(text).await, validator.validate(&yaml(text))];
        let errors = verdicts.into_iter().filter_map(Result::err);
        refusals.extend(errors.map(|error| format!("{}: {error}", path.display())));
    }
    assert!(refusals.is_empty(), "{}", refusals.join("\n"));
}

#[tokio::test]
async fn every_sample_passes_check_and_the_schema() {
    let files = ["conf", "packaging"].map(|it| files_below(Path::new(ROOT).join(it)));
    let files = files.concat().into_iter();
    let files = files.filter(|path| has_extension(path, &["yaml", "yml", "json"]));
    let files = files.filter(|path| !path.ends_with(LISTED));
    let samples = files.map(|path| (path.clone(), fs::read_to_string(path).unwrap()));
    let samples: Vec<_> = samples.filter(|(_, text)| is_ours(&yaml(text))).collect();

    assert!(
        samples
            .iter()
            .any(|(path, _)| path.ends_with("conf/tls.yaml"))
    );
    assert_accepted(&samples).await;
}

#[tokio::test]
async fn the_sample_list_of_backends_gets_no_warning() {
    let check = Command::new("check").config(format!("{ROOT}/conf/discovery.yaml"));

    check.run().await.text();
}

#[tokio::test]
async fn every_config_block_in_the_docs_passes_check_and_the_schema() {
    let (root, schema, mut configs) = (Path::new(ROOT), schema().await, Vec::new());
    let pages = [listing(root), files_below(root.join("docs"))].concat();
    for page in pages.iter().filter(|path| has_extension(path, &["md"])) {
        let blocks = blocks(&fs::read_to_string(page).unwrap());
        let ours = blocks.iter().filter(|text| is_ours(&yaml(text)));
        configs.extend(ours.map(|text| (page.clone(), completed(text, &schema))));
    }

    for page in ["README.md", "docs/tls.md"] {
        assert!(configs.iter().any(|(path, _)| path.ends_with(page)));
    }
    assert_accepted(&configs).await;
}

#[tokio::test]
async fn a_fragment_is_completed_without_hiding_its_mistakes() {
    let (schema, trial) = (schema().await, Trial::new());

    for (good, right, wrong) in [
        ("threads: 2", "threads", "thraeds"),
        ("affinity: {mode: mcp}", "mcp", "mpc"),
        ("- {path: /a, pool: b, cache: {}}", "cache", "cash"),
        ("rate_limit: {requests: 1, shared: true}", "1", "0"),
        ("- {address: '[::1]:80', h2c: true}", ":80", ""),
        ("pools: {a: {tls: {ca: /etc/ca.pem}}}", "ca:", "cert:"),
    ] {
        assert_eq!(trial.check(&completed(good, &schema)).await, Ok(()));
        let bad = completed(&good.replace(right, wrong), &schema);
        assert!(trial.check(&bad).await.is_err(), "{bad}");
    }
}
