//! What `check` and `explain` say of `tcp` listeners.

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::setting::*;
use crate::tls::site;

const NOWHERE: [&str; 1] = ["127.0.0.1:1"];

async fn run(subcommand: &str, config: &Config, arguments: &[&str]) -> Ran {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, config.to_string()).unwrap();
    let command = Command::new(subcommand).config(file.path());
    command.with(arguments).run().await
}

async fn check(config: Config) -> Ran {
    run("check", &config, &[]).await
}

#[tokio::test]
async fn the_keys_of_http_are_refused_on_a_listener_that_serves_none() {
    let (_, site) = site();
    let with = |listener: String| relaying_to(NOWHERE).top(listeners([listener]));
    let ending = format!("{TO_WEB}, {}", serving(&site, ""));

    for (listener, key) in [
        (TO_WEB, "h2c"),
        (TO_WEB, "redirect_to_https"),
        (TO_WEB, "half_close"),
        (ending.as_str(), "http3"),
    ] {
        check(with(listener.into())).await.text();
        let refused = check(with(format!("{listener}, {key}: true"))).await;
        refused.assert_failed(key);
    }

    let beside_https = format!("tcp: {{sni: {{db.test: web}}}}, {}", serving(&site, ""));
    let config = with(format!("{beside_https}, http3: true")).route("{pool: web}");
    assert_eq!(check(config).await.code, 0);
}

#[tokio::test]
async fn a_mistake_in_tcp_is_refused() {
    for (listener, words) in [
        ("tcp: {pool: wbe}", "did you mean `web`?"),
        ("tcp: {sni: {db.test: wbe}}", "did you mean `web`?"),
        (
            "tcp: {pool: web, close_on_dwon: true}",
            "did you mean `close_on_down`?",
        ),
        ("tcp: {pool: web, allow: [10.0.0.0/33]}", "10.0.0.0/33"),
        ("tcp: {close_on_down: true}", "pool"),
        ("tcp: {sni: {db.test: {pool: web, terminate: true}}}", "tls"),
    ] {
        let config = relaying_to(NOWHERE).top(listeners([listener]));
        check(config).await.assert_failed(words);
    }

    let config = relaying_to(NOWHERE).with("proxy_protocol: v3");
    check(config).await.assert_failed("v2");
}

#[tokio::test]
async fn a_name_is_passed_unopened_only_to_a_pool_that_adds_no_tls() {
    let authority = Certificate::authority();
    let config = relaying_to(NOWHERE)
        .with(trusting(&authority))
        .top(listeners(["tcp: {sni: {db.test: web}}"]));

    check(config.clone()).await.assert_failed("web");
    check(config.with("health: {tls: only}")).await.text();
}

#[tokio::test]
async fn a_client_certificate_that_could_be_avoided_or_is_never_checked_is_refused() {
    const AVOIDED: &str = "needs a client certificate under one name";
    const ENDED: &str = "{pool: web, terminate: true}";
    let (authority, site) = site();
    let staff = format!("client_ca: {}", authority.cert_file());
    let for_db = format!("hosts: [{{host: db.test, {staff}}}]");
    let all_but_one = format!("{staff}, hosts: [{{host: open.test, client_auth: none}}]");
    let one_name = format!("tcp: {{sni: {{db.test: {ENDED}}}}}");
    let two_names = format!("tcp: {{sni: {{db.test: {ENDED}, open.test: {ENDED}}}}}");
    let with = |tls: &str, tcp: &str| {
        let listener = format!("{tcp}, {}", serving(&site, tls));
        relaying_to(NOWHERE).top(listeners([listener]))
    };

    for (config, words) in [
        (with(&for_db, TO_WEB), AVOIDED),
        (with(&all_but_one, TO_WEB), AVOIDED),
        (with(&for_db, &two_names), AVOIDED),
        (
            with(&for_db, "tcp: {sni: {db.test: web}}"),
            "passes unopened",
        ),
    ] {
        check(config).await.assert_failed(words);
    }
    for config in [with(&for_db, &one_name), with(&staff, &two_names)] {
        let ran = check(config).await;
        assert_eq!(ran.code, 0, "{ran:?}");
    }
}

#[tokio::test]
async fn routes_may_be_left_out_only_if_no_listener_serves_http() {
    let config = relaying_to(NOWHERE).pool("other", NOWHERE);
    let with = |second: &str| config.clone().top(listeners([TO_WEB, second]));

    check(with("tcp: {pool: other}")).await.text();
    check(with("name: http")).await.assert_failed("routes");
}

#[tokio::test]
async fn affinity_that_needs_http_gets_a_warning() {
    check(relaying_to(NOWHERE).affinity("mode: address"))
        .await
        .text();

    let ran = check(relaying_to(NOWHERE).affinity("mode: assign, header: X-User")).await;

    assert_eq!(ran.code, 0, "{ran:?}");
    assert!(ran.stderr.contains("warning"), "{ran:?}");
    assert!(ran.stderr.contains("affinity"), "{ran:?}");
}

#[tokio::test]
async fn explain_gives_the_pool_of_a_connection_and_what_becomes_of_its_tls() {
    let (_, site) = site();
    let tls = serving(&site, "");
    let names = "{vault.test: web, mq.test: {pool: db, terminate: true}}";
    let all = [
        "{address: '127.0.0.1:5432', tcp: {pool: db, close_on_down: true}}".to_string(),
        "{address: '127.0.0.1:8883', tcp: {sni: {'*.mq.test': web}}}".to_string(),
        format!("{{address: '127.0.0.1:6380', {tls}, tcp: {{pool: web}}}}"),
        format!("{{address: '127.0.0.1:443', {tls}, tcp: {{sni: {names}}}}}"),
    ];
    let config = Config::of(Lane::Express, NOWHERE)
        .pool("db", NOWHERE)
        .with("proxy_protocol: v2")
        .top(format!("listeners: [{}]", all.join(", ")))
        .route("{pool: web}");
    let explain = async |url: &str| run("explain", &config, &["--json", url]).await.json();

    for (url, pool, tls, close_on_down) in [
        ("tcp://any.test:5432", "db", "none", true),
        ("tcp://one.mq.test:8883", "web", "passed", false),
        ("tcp://any.test:6380", "web", "ended", false),
        ("tcp://vault.test:443", "web", "passed", false),
        ("https://vault.test/", "web", "passed", false),
        ("https://mq.test/", "db", "ended", false),
    ] {
        let said = explain(url).await;
        let outcome = json!({"kind": "tcp", "tls": tls, "close_on_down": close_on_down});
        assert_eq!(said["outcome"], outcome, "{url}");
        assert_eq!(said["lane"]["name"], "tcp", "{url}");
        assert_eq!(said["pool"]["name"], pool, "{url}");
        let version = Value::from((pool == "db").then_some("v2"));
        assert_eq!(said["pool"]["proxy_protocol"], version, "{url}");
    }

    let https = explain("https://cirque.test/").await;
    assert_eq!(https["outcome"]["kind"], "forward");
    let unlisted = explain("tcp://other.test:8883").await;
    assert_eq!(unlisted["outcome"]["kind"], "refuse");
    assert_eq!(unlisted["outcome"]["failure"], "no_route");
    let text = run("explain", &config, &["tcp://any.test:5432"])
        .await
        .text();
    assert!(text.contains("db"), "{text}");
}
