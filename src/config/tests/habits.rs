//! What people write who know another balancer, a shell or Compose.

use serde_json::{Value, json};

use super::*;
use crate::config::error::Spot;

#[test]
fn what_is_taken_literally_is_warned_of_with_what_to_write() {
    let header = |value| route(&format!("request_headers: {{set: {{A: '{value}'}}}}"));
    for (text, advice) in [
        (
            top("admin: {address: localhost:1, token: $ADMIN_TOKEN}"),
            "`${ADMIN_TOKEN}`",
        ),
        (
            top("admin: {address: localhost:1, token: $(ADMIN_TOKEN)}"),
            "`${ADMIN_TOKEN}`",
        ),
        (
            top("admin: {address: ':1', token: short}"),
            "`token: ${ADMIN_TOKEN}`",
        ),
        (
            top("store: {url: 'redis://:$REDIS_PASSWORD@db'}"),
            "`${REDIS_PASSWORD}`",
        ),
        (
            header("$K8S_ADMINISTRATOR_TOKEN"),
            "`${K8S_ADMINISTRATOR_TOKEN}`",
        ),
        (header("$token"), "`${NAME}` for the environment's"),
        (header("$TOKEN1"), "`${NAME}` for the environment's"),
        (header("$S3KEY"), "`${NAME}` for the environment's"),
        (header("$adminToken"), "`${NAME}` for the environment's"),
        (header("$(token2)"), "`${NAME}` for the environment's"),
        (header("$server_addr"), "`${NAME}` for the environment's"),
        (
            header("{{ .Values.key }}"),
            "`${NAME}` for the environment's",
        ),
        (top("access_log: json"), "under `format`"),
        (header("{env.API_KEY}"), "`${API_KEY}`"),
        (header("$remote_addr"), "`${client.ip}`"),
        (header("for=%[src]"), "`${client.ip}`"),
        (header("{remote_host}"), "`${client.ip}`"),
        (header("$http_user_agent"), "`${header.user-agent}`"),
        (route("path_regex: (.*), rewrite: /a$1"), "`${match.1}`"),
        (route("rewrite: /v2$request_uri"), "`${request.target}`"),
        (route("host: _"), "leave `host` out"),
        (route("body_size: 10m"), "`10MiB`"),
        (top("limits: {header_size: 8k}"), "8000 bytes"),
        (top("caches: {response: {size: 1G}}"), "`1GiB`"),
        (top("access_log: syslog:server=a"), "`syslog://HOST:PORT`"),
    ] {
        let warnings = valid(&text).warnings;
        assert!(
            matches!(&warnings[..], [only] if only.contains(advice)),
            "{text}{warnings:?}"
        );
    }
    for text in [
        top("admin: {address: ':1', token: '0123456789$ABCDEFG'}"),
        top("admin: {address: localhost:1, token: short}"),
        top("admin: {address: localhost:1, token: $K7Q2ZP9XW4MB81RT}"),
        header("$5, ${FOUR}, $${HOME} and {a}"),
        route("path_regex: 'a$|b$', body_size: 10MB"),
    ] {
        assert_eq!(valid(&text).warnings, [""; 0]);
    }
}

#[test]
fn a_refusal_names_what_it_is_called_here() {
    for (text, line, advice) in [
        (
            pool("balance: least_conn"),
            5,
            "did you mean `least_requests`?",
        ),
        (
            pool("balance: leastconn"),
            5,
            "did you mean `least_requests`?",
        ),
        (pool("balance: ip_hash"), 5, "did you mean `hash`?"),
        (pool("servers: []"), 5, "did you mean `backends`?"),
        (top("upstreams: {}"), 3, "did you mean `pools`?"),
        (top("threads: $WORKERS"), 3, "`${WORKERS}`"),
        (route("server_name: a"), 3, "did you mean `host`?"),
        (route("host: .example.com"), 3, "\"*.example.com\""),
        (route("host: a.test b.test"), 3, "as a list"),
        (route("path: = /a"), 3, "`path_exact`"),
        (route("path: ~ /a"), 3, "`path_regex`"),
        (route("rewrite: '/${host}'"), 3, "`${request.host}`"),
        (
            top("access_log: {format: '$remote_addr'}"),
            3,
            "`${client.ip}`",
        ),
    ] {
        refused(&text, line, advice);
    }
}

#[test]
fn extension_keys_and_empty_documents_are_passed_over() {
    let plain = valid(&pool("retries: 1"));
    let anchored = format!(
        "x-defaults: &d {{retries: 1}}\nx-list: [1]\n{}",
        pool("<<: *d")
    );
    assert_eq!(valid(&anchored), plain);
    for end in [
        "---",
        "---\n# More to come.\n\n---\n",
        "...\n--- # the end\n",
    ] {
        assert_eq!(valid(&format!("---\n{}{end}", pool("retries: 1"))), plain);
    }
    refused(&top("x-a: 1\nthraeds: 1"), 4, "did you mean `threads`?");
    refused(&pool("x-a: 1"), 5, "unknown key");
}

#[test]
fn addresses_and_the_log_have_short_forms() {
    let config = valid(&listeners(
        "':80', 81, localhost:82, '*:83', '[::1]:84', {address: 85}",
    ));
    let addresses = config.listeners.iter().map(|it| it.address.to_string());
    assert!(addresses.eq([
        "0.0.0.0:80",
        "0.0.0.0:81",
        "127.0.0.1:82",
        "0.0.0.0:83",
        "[::1]:84",
        "0.0.0.0:85"
    ]));
    assert_eq!(
        valid(&format!("{POOL}listeners:\n- :80\n")).listeners[0]
            .address
            .port(),
        80
    );

    assert_eq!(
        valid(&format!("{POOL}listeners: 80")).listeners[0]
            .address
            .port(),
        80
    );

    for (written, target) in [
        ("off", LogTarget::None),
        ("false", LogTarget::None),
        ("{to: off}", LogTarget::None),
        ("on", LogTarget::Stdout),
        ("/var/a.log", LogTarget::File("/var/a.log".into())),
    ] {
        assert_eq!(
            valid(&top(&format!("access_log: {written}"))).access_log.to,
            target
        );
    }
}

#[test]
fn a_value_of_the_wrong_form_names_its_key_and_shows_an_example() {
    for (text, line, cause, example) in [
        (
            top("admin: localhost:9090"),
            3,
            "a mapping for `admin`",
            "admin: {address: 127.0.0.1:9090}",
        ),
        (
            top("admin:\nthreads: 1"),
            3,
            "a mapping for `admin`",
            "admin: {address: 127.0.0.1:9090}",
        ),
        (
            format!("{POOL}listeners: {{address: 80}}"),
            2,
            "a list or a single value for `listeners`",
            "listeners: [{address: 127.0.0.1:8080}]",
        ),
        (
            top("trusted_proxies: 10.0.0.1"),
            3,
            "a list for",
            "trusted_proxies: [10.0.0.0/8]",
        ),
        (
            top("routes:\n  pool: web"),
            4,
            "a list for `routes`",
            "routes: [{pool: web}]",
        ),
        (
            top("routes: [web]"),
            3,
            "a mapping for an item of `routes`",
            "routes: [{pool: web}]",
        ),
        (
            top("threads:\n- 1"),
            4,
            "a single value for `threads`",
            "threads: auto",
        ),
        (
            pool("health: true"),
            5,
            "a mapping for `health`",
            "health: {interval: 30s}",
        ),
        (
            route("routes: [{split: web}]"),
            3,
            "a mapping for `split`",
            "split: {shop: 95, canary: 5}",
        ),
        (
            route("host: {a: b}"),
            3,
            "a list or a single value for `host`",
            "host: [example.com]",
        ),
    ] {
        let error = refused(&text, line, &format!("expected {cause}"));
        assert!(
            error.contains(&format!("for example, `{example}`")),
            "{error}"
        );
    }
}

/// For each key, a file in which that key alone is set, to this value.
fn with_each_key(schema: &Value, value: &Value) -> Vec<(String, Value)> {
    let mut files = Vec::new();
    for (name, key) in schema["properties"].as_object().into_iter().flatten() {
        files.push((name.clone(), json!({name: value})));
        let below = with_each_key(key, value).into_iter();
        files.extend(below.map(|(key, inner)| (key, json!({name: inner}))));
    }
    for form in schema["anyOf"].as_array().into_iter().flatten() {
        files.extend(with_each_key(form, value));
    }
    if let Some(item) = schema.get("items") {
        files.extend(
            with_each_key(item, value)
                .into_iter()
                .map(|(key, it)| (key, json!([it]))),
        );
    }
    if let Some(entry) = schema.get("additionalProperties") {
        files.extend(
            with_each_key(entry, value)
                .into_iter()
                .map(|(key, it)| (key, json!({"a": it}))),
        );
    }
    files
}

#[test]
fn every_key_has_an_example() {
    let files = with_each_key(&schema(), &json!([[1]]));
    assert!(files.len() > 200);
    for (key, file) in files {
        let text = format!("{file:#}");
        let lines = text.lines().zip(1..);
        let opening = lines.filter(|(line, _)| line.ends_with(&format!("\"{key}\": [")));
        let (column, line) = opening.last().map(|(it, line)| (it.len(), line)).unwrap();
        let spot = Spot {
            line,
            column,
            ..Spot::default()
        };
        let problem = example::expected_at(&text, spot).unwrap_or_else(|| panic!("{text}"));
        let example = problem.help[0]
            .strip_prefix("for example, ")
            .unwrap()
            .trim_matches('`');
        assert!(example.starts_with(&format!("{key}: ")), "{example}");
        assert!(
            serde_saphyr::from_str::<Value>(example).is_ok(),
            "{example}"
        );
    }
}
