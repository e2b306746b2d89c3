//! What `check` and `explain` say of discovery.

use std::fs;

use tempfile::TempDir;

use super::setting::*;

/// Runs it on this config, with `file` as the [`FILE`] beside it.
async fn run(command: Command, config: &Config, file: Option<&str>) -> Ran {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("cirque.yaml");
    fs::write(&path, config.to_string()).unwrap();
    if let Some(text) = file {
        fs::write(directory.path().join(FILE), text).unwrap();
    }
    command.config(path).run().await
}

fn connecting() -> Command {
    Command::new("check").with(["--connect"])
}

#[track_caller]
fn assert_line(ran: &Ran, kind: &str, words: &str) {
    let matches = |line: &str| line.starts_with(kind) && line.contains(words);
    assert!(ran.stdout.lines().any(matches), "no {words:?} in {ran:?}");
}

#[tokio::test]
async fn check_warns_of_a_file_that_is_missing_or_invalid() {
    let config = discovered(Lane::Express, FROM_FILE);

    let valid = run(Command::new("check"), &config, Some("- 127.0.0.1:1")).await;

    assert!(valid.text().contains("is valid"));
    for file in [None, Some("- {adress: '127.0.0.1:1'}")] {
        let ran = run(Command::new("check"), &config, file).await;
        assert_eq!(ran.code, 0, "{ran:?}");
        let warns = ran.stderr.contains("warning") && ran.stderr.contains(FILE);
        assert!(warns, "{ran:?}");
    }
}

#[tokio::test]
async fn check_and_explain_ask_no_name_server() {
    let server = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    server.set_nonblocking(true).unwrap();
    let servers = format!("dns_servers: ['{}']", server.local_addr().unwrap());
    let config = discovered(Lane::Express, FROM_SRV).top(servers);

    let checked = run(Command::new("check"), &config, None).await.text();
    let explained = run(Command::new("explain").with(["/"]), &config, None).await;

    assert!(checked.contains("is valid"), "{checked}");
    assert!(explained.text().contains(SERVICE));
    assert!(server.recv(&mut [0; 512]).is_err());
}

#[tokio::test]
async fn check_connect_asks_the_source_and_tries_its_backends() {
    let (a, b) = (Origin::start("a"), Origin::dead("b"));
    let dns = Dnsmasq::start(30, &[srv_record(&a, 0, 1)]).await;
    let from_file = discovered(Lane::Express, FROM_FILE);

    let listed = run(connecting(), &from_file, Some(&listing([&a, &b]))).await;
    let published = run(connecting(), &dns.config(Lane::Express), None).await;

    assert_eq!([listed.code, published.code], [3, 0], "{published:?}");
    assert_line(&listed, "ok", "discovery of pool web");
    assert_line(&listed, "ok", "backend a of pool web");
    assert_line(&listed, "error", "backend b of pool web");
    assert_line(&published, "ok", "discovery of pool web");
    assert_line(&published, "ok", &format!("backend {}", srv_name(&a)));
}

#[tokio::test]
async fn check_connect_fails_if_a_source_does() {
    let dns = Dnsmasq::start(30, &[]).await;

    for config in [
        discovered(Lane::Express, FROM_FILE),
        dns.config(Lane::Express),
    ] {
        let ran = run(connecting(), &config, None).await;

        assert_eq!(ran.code, 3, "{ran:?}");
        assert_line(&ran, "error", "discovery of pool web");
    }
}

#[tokio::test]
async fn explain_names_the_source_and_says_that_a_request_is_forwarded() {
    let explain = async |config: Config| {
        let command = Command::new("explain").with(["--json", "/"]);
        run(command, &config, Some("- 127.0.0.1:1")).await.json()
    };

    let by_srv = explain(discovered(Lane::Express, FROM_SRV)).await;
    let by_file = explain(discovered(Lane::Express, FROM_FILE)).await;
    let by_neither = explain(fixed(Lane::Express, ["127.0.0.1:1"])).await;

    assert_eq!(by_srv["pool"]["discovery"], format!("srv {SERVICE}"));
    assert_eq!(by_srv["outcome"]["kind"], "forward");
    let source = by_file["pool"]["discovery"].as_str().unwrap();
    assert!(source.starts_with("file ") && source.ends_with(FILE));
    assert!(by_neither["pool"]["discovery"].is_null());
}

#[tokio::test]
async fn a_pool_needs_backends_or_exactly_one_source() {
    let from = |source: &str| discovered(Lane::Express, source);

    for (config, words) in [
        (from(FROM_FILE).backends(["127.0.0.1:1"]), "`discovery`"),
        (from(FROM_FILE).without_pool_key("discovery"), "`backends`"),
        (from(""), "discovery"),
        (from(&format!("{FROM_FILE}, {FROM_SRV}")), "discovery"),
        (from("flie: web.yaml"), "`file`"),
        (from("srv: 'not a name'"), "not a name"),
    ] {
        let ran = run(Command::new("check"), &config, Some("- 127.0.0.1:1")).await;

        ran.assert_failed(words);
        ran.assert_failed("cirque.yaml:");
    }
}
