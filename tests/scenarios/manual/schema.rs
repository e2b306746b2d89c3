//! The schema against the parser. Its keys are derived, so only the rest can drift.

use std::path::Path;

use cirque::config::Config;
use serde_json::{Value, json};

use super::{Validator, keys_in, schema, yaml};
use crate::harness::*;

/// Has every section that has a default, except `store.peers`, which only some builds take, and
/// those of [`SOURCES`].
fn sections(certificate: &Certificate) -> Value {
    let (pair, ca) = (certificate.settings(), certificate.cert_file());
    // Any directory will do that holds no certificate.
    let dir = format!("{}/docs", super::ROOT);
    yaml(&format!(
        "
listeners:
  - address: '127.0.0.1:0'
    redirect_to_https: false
    http3: false
    tls:
      certificates: [{{{pair}}}, {{dir: '{dir}'}}]
      client_ca: {ca}
      hosts: [{{host: a}}]
      acme:
        accept_terms: true
        eab: {{kid: a, key: c2VjcmV0}}
        dns: {{rfc2136: {{server: 127.0.0.1, key_name: a, key: c2VjcmV0}}}}
  - {{address: '127.0.0.1:0', redirect_to_https: {{port: 443, status: 308}}}}
  - address: '127.0.0.1:0'
    http3: {{port: 443}}
    tls: {{acme: {{accept_terms: true, dns: {{command: [a]}}}}}}
  - address: '127.0.0.1:0'
    tls: {{certificates: [{{{pair}}}]}}
    tcp: {{pool: raw, sni: {{a: {{pool: raw}}}}}}
admin: {{address: '127.0.0.1:0', tls: {{certificates: [{{{pair}}}, {{dir: '{dir}'}}], client_ca: {ca}}}}}
store: {{url: 'rediss://localhost', tls: {{}}}}
caches: {{response: {{disk: {{dir: cache}}, shared: {{url: 'rediss://localhost', tls: {{}}}}}}}}
tracing: {{otlp: 'https://localhost', tls: {{}}}}
pools:
  web:
    backends: [{{address: '127.0.0.1:1'}}]
    tls: {{}}
    health: {{path: /}}
    affinity: {{unknown_backend: {{}}}}
  raw: {{backends: [{{address: '127.0.0.1:1'}}]}}
routes:
  - {{host: a, pool: web, cache: {{}}, rate_limit: {{requests: 1}}}}
  - {{host: b, redirect: {{to: 'http://a'}}}}
  - {{host: c, redis: {{url: 'rediss://localhost', tls: {{}}}}}}
  - {{host: d, pool: web, mirror: {{pool: web}}, cors: {{origins: 'http://a'}}, when: {{scheme: https}}}}
  - {{host: e, files: {{root: /}}, auth: {{basic: {{file: {ca}}}}}, error_pages: {{500: {{}}}}}}
  - {{host: f, respond: {{}}, auth: {{forward: {{pool: web}}}}}}
"
    ))
}

/// A pool has `backends` or one source, so each key of `discovery` needs a pool of its own. The
/// first entry that begins the key's path gives the source.
const SOURCES: [(&str, &str); 5] = [
    (
        "pools.discovery.consul.tls",
        "{consul: {service: a, url: 'https://localhost', tls: {}}}",
    ),
    ("pools.discovery.consul", "{consul: {service: a}}"),
    ("pools.discovery.kubernetes", "{kubernetes: {service: a}}"),
    ("pools.discovery.srv", "{srv: _http._tcp.a.test}"),
    ("pools.discovery", "{file: a.yaml}"),
];

/// `sections`, with the source that this key needs in place of the backends of `web`.
fn base_for(path: &str, sections: &Value) -> Value {
    let mut base = sections.clone();
    if let Some((_, source)) = SOURCES.iter().find(|(start, _)| path.starts_with(*start)) {
        let pool = base["pools"]["web"].as_object_mut().unwrap();
        pool.remove("backends");
        pool.insert("discovery".into(), yaml(source));
    }
    base
}

/// The sections whose keys the user names, and the name that is used here.
const NAMED: [(&str, &str); 6] = [
    ("pools", "web"),
    ("tcp.sni", "a"),
    ("error_pages", "500"),
    ("when.header", "a"),
    ("when.cookie", "a"),
    ("when.query", "a"),
];

/// `config` with this key set, in the first member of a list that has the most of the key's sections.
fn with(config: &Value, path: &str, value: &Value) -> Value {
    let mut config = config.clone();
    let mut at = &mut config;
    let path = NAMED.iter().fold(path.to_owned(), |path, (section, name)| {
        path.replacen(&format!("{section}."), &format!("{section}.{name}."), 1)
    });
    let names: Vec<_> = path.split('.').collect();
    for (depth, name) in names.iter().enumerate() {
        if let Some(list) = at.as_array() {
            let has = |member: &Value| {
                (names[depth..].iter())
                    .scan(member, |at, name| {
                        *at = at.get(name)?;
                        Some(())
                    })
                    .count()
            };
            let index = (0..list.len()).rev().max_by_key(|&index| has(&list[index]));
            at = &mut at[index.unwrap_or(0)];
        }
        at = &mut at[name];
    }
    *at = value.clone();
    config
}

fn parse(config: &Value) -> Result<Config, String> {
    let parsed = Config::parse(&format!("{config:#}"), Path::new("test"));
    // A warning holds a line's number.
    let without_warnings = |config| Config {
        warnings: Vec::new(),
        ..config
    };
    parsed
        .map(without_warnings)
        .map_err(|error| error.to_string())
}

#[tokio::test]
async fn every_key_is_described_and_no_section_takes_other_keys() {
    let schema = schema().await;

    assert_eq!(schema["additionalProperties"], false);
    for (path, key) in keys_in(&schema) {
        assert!(key["description"].is_string(), "{path}");
        for section in [key, &key["items"], &key["additionalProperties"]] {
            let is_closed = section["additionalProperties"] == false;
            assert_eq!(section.get("properties").is_some(), is_closed, "{path}");
        }
    }
}

#[tokio::test]
async fn each_default_choice_and_bound_is_the_parsers_own() {
    let (schema, certificate) = (schema().await, Certificate::authority().issue(&["a"]));
    let (validator, base) = (Validator::of(&schema), sections(&certificate));
    let mut compared = [0; 3];

    for (path, key) in keys_in(&schema) {
        let is_not_built =
            path.starts_with("pools.discovery.kubernetes") && !cfg!(feature = "kubernetes");
        if path.starts_with("store.peers") || is_not_built {
            continue;
        }
        let base = base_for(&path, &base);
        let set = |value: &Value| with(&base, &path, value);
        if let Some(default) = key.get("default") {
            let unset = parse(&base).unwrap();
            assert!(parse(&set(default)).unwrap() == unset, "{path}");
            assert_eq!(validator.validate(&set(default)), Ok(()));
            compared[0] += 1;
        }
        let form = &key["anyOf"][0];
        if let Some(choices) = form["enum"].as_array().filter(|it| it[0] != "auto") {
            // The parser's refusal lists what it takes.
            let refusal = parse(&set(&json!("zzzz"))).unwrap_err();
            let (_, listed) = refusal.rsplit_once("expected ").unwrap();
            let listed = listed.lines().next().unwrap();
            let words = listed.split(|c: char| !c.is_alphanumeric() && !"_.-".contains(c));
            let words = words.filter(|it| !["", "of", "or"].contains(it));
            let words = words.skip_while(|it| *it == "one").map(yaml);
            assert_eq!(*choices, words.collect::<Vec<_>>(), "{path}");
            compared[1] += 1;
        }
        if let (Some(least), Some(most)) = (form["minimum"].as_i64(), form["maximum"].as_i64()) {
            for number in [least - 1, least, most, most + 1] {
                let config = set(&number.into());
                let is_valid = validator.validate(&config).is_ok();
                assert_eq!(parse(&config).is_ok(), is_valid, "{path}: {number}");
            }
            compared[2] += 1;
        }
    }
    assert!(compared.iter().all(|count| *count >= 8), "{compared:?}");
}

#[tokio::test]
async fn a_variable_may_stand_for_any_single_value() {
    let (schema, certificate) = (schema().await, Certificate::authority().issue(&["a"]));
    let (validator, base) = (Validator::of(&schema), sections(&certificate));

    for (path, key) in keys_in(&schema) {
        // Only some builds take the first, and the others are never a single value.
        let left_out = ["store.peers", "routes.when.not", "routes.cache.bypass"]
            .iter()
            .any(|it| path.starts_with(it));
        if !key["anyOf"].is_array() || left_out {
            continue;
        }
        for written in ["${NAME}", "1${NAME:-0}"] {
            let config = with(&base_for(&path, &base), &path, &written.into());
            assert_eq!(validator.validate(&config), Ok(()), "{path}");
        }
    }
}

#[tokio::test]
async fn the_schema_and_the_parser_agree_on_good_values_and_on_bad() {
    let (schema, certificate) = (schema().await, Certificate::authority().issue(&["a"]));
    let (validator, base) = (Validator::of(&schema), sections(&certificate));

    for (path, good, bad) in [
        (
            "express",
            "['no', 'On', false]",
            "[maybe, 1, null, [], '$X']",
        ),
        ("thraeds", "[]", "[1]"),
        ("threads", "[auto, 4, '4']", "[0, many, 1.5]"),
        (
            "shutdown_timeout",
            "[0, 1h 30m, 1.5s, 2 minutes]",
            "[30, '30', 1M, 5 parsecs]",
        ),
        ("limits", "[{}]", "[1, null, [], {header_siez: 1KiB}]"),
        ("limits.body_size", "[512, 1.5 GB, 2mib]", "[0, big, 1 ton]"),
        (
            "listeners",
            "[[{address: '[::1]:80'}], [{address: 80}], ['0.0.0.0:80', 81], 80]",
            "[[], [{}], {address: 80}, [[80]], [eighty]]",
        ),
        (
            "listeners.address",
            "['0.0.0.0:80', 'localhost:80', ':80', '*:80']",
            "['example.com:80', 65536]",
        ),
        (
            "listeners.tls",
            "[]",
            "[{}, {certificates: []}, {certificates: [{cert: a}]}]",
        ),
        ("admin", "[]", "[{}, {address: '127.0.0.1:0', token: null}]"),
        ("trusted_proxies", "[[]]", "[10.0.0.0/8, null]"),
        ("store.sentinel", "[]", "[{master: main}]"),
        (
            "pools.backends",
            "[['a:1', {address: 'b:1'}]]",
            "[[], 'a:1', [{weight: 1}], [[]]]",
        ),
        ("pools.backends.wieght", "[]", "[1]"),
        (
            "pools.discovery",
            "[{file: a.yaml}, {srv: _http._tcp.a.test}, {consul: {service: a}}]",
            "[{}, {file: a.yaml, srv: _http._tcp.a.test}, {consul: {}}, {flie: a.yaml}]",
        ),
        (
            "pools.affinity.unknown_backend",
            "[{wait: 2s}, {grace: 0s}]",
            "[{wait: soon}, {graze: 1s}]",
        ),
        ("pools.proxy_protocol", "[v1, v2]", "[v3]"),
        ("tracing", "[{otlp: 'http://a:4318'}]", "[{}]"),
        ("tracing.sample", "[0, 0.01, 1]", "[2, half]"),
        ("pools.balance", "[peak_ewma]", "[fastest]"),
        ("pools.hash", "[]", "[{header: a, cookie: b}]"),
        ("pools.tls", "[{}]", "[true, {cert: a.pem}]"),
        ("pools.health", "[{}]", "[{status: 200}, {path: healthz}]"),
        (
            "pools.health.status",
            "[204, 2xx, [200, 300-399]]",
            "[99, 6xx, [], {}]",
        ),
        (
            "routes",
            "[]",
            "[[], [{path: /}], [{pool: web, redirect: {to: 'http://a'}}]]",
        ),
        ("routes.cache", "[{}, false, 'off']", "[true, null]"),
        ("x-anything", "[1, {a: [b]}]", "[]"),
        (
            "access_log",
            "[false, a.log, {format: '${client.ip}'}]",
            "[[a], {format: short}]",
        ),
        ("routes.host", "[z, [y, z]]", "[[], {a: b}]"),
        ("routes.auth", "[false]", "[true, {}, {basic: {}}]"),
        (
            "routes.respond",
            "[404, {body: ''}]",
            "[99, {body: a, file: b}]",
        ),
        (
            "routes.when",
            "[{header: {a: 1, b: [c], d: {regex: e}}}, {not: [{not: {method: GET}}]}]",
            "[{header: {a: {}}}, {not: a}, {path: /a, path_exact: /a}]",
        ),
        (
            "routes.routes",
            "[[{path: /a, routes: [{method: GET}]}]]",
            "[[], [{paht: /a}], [{pool: web, respond: 200}]]",
        ),
        ("routes.rate_limit", "[{requests: 1}]", "[{per: 1s}]"),
        (
            "routes.request_headers",
            "[{set: {A: 1}}]",
            "[{set: [A]}, {remove: A}]",
        ),
    ] {
        for (values, is_good) in [(good, true), (bad, false)] {
            let values = yaml(values);
            for value in values.as_array().unwrap() {
                let config = with(&base_for(path, &base), path, value);
                let verdicts = [parse(&config).map(drop), validator.validate(&config)];
                let agreed = verdicts.iter().all(|it| it.is_ok() == is_good);
                assert!(agreed, "{path}: {value}: {verdicts:#?}");
            }
        }
    }
    assert!(
        validator
            .validate(&json!({"pools": base["pools"]}))
            .is_err()
    );
}
