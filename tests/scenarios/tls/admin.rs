//! TLS on the admin API.

use std::fmt::Display;
use std::fs;

use openssl::ssl::SslVersion;

use super::{client_ca, site};
use crate::harness::*;

fn config(origin: &Origin, address: impl Display, site: &Certificate, more: &str) -> Config {
    let tls = format!("{{certificates: [{{{}}}], {more}}}", site.settings());
    Config::of(Lane::Express, [origin]).top(format!("admin: {{address: '{address}', tls: {tls}}}"))
}

async fn ask(command: &str, options: &str) -> Ran {
    let command = Command::new(command).with(["--timeout", "1m"]);
    command.with(options.split(' ')).run().await
}

#[tokio::test]
async fn curl_and_the_commands_verify_it_and_a_reload_renews_its_certificate() {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let cirque = Cirque::start(config(&origin, "127.0.0.1:0", &site, "min_version: 1.3")).await;
    let (address, ca) = (cirque.admin().address, authority.cert_file());
    let trusting = |ca: &str| format!("--admin https://{address} --ca {ca}");

    let said = curl(&format!(
        "--http2 -i --cacert {ca} https://{address}/metrics"
    ))
    .await;
    assert!(
        said.starts_with("HTTP/1.1 200") && said.contains("cirque_reloads_total"),
        "{said}"
    );
    let old = Hello::trusting(&authority).version(SslVersion::TLS1_2);
    assert!(old.connect(address).await.is_err());

    assert!(ask("status", &trusting(&ca)).await.text().contains("web"));
    let foreign = Certificate::authority();
    for options in [
        trusting(&foreign.cert_file()),
        format!("--admin https://{address}"),
        format!("--admin {address}"),
    ] {
        assert_eq!(ask("status", &options).await.code, 1, "{options}");
    }

    let renewed = authority.issue(&["127.0.0.1"]);
    renewed.write_over(&site);
    ask("reload", &trusting(&ca)).await.text();
    assert_eq!(
        Hello::trusting(&authority).certificate_of(address).await,
        renewed.x509
    );

    // Whoever may read the config need not be able to read the key.
    let file = cirque.path("bound.yaml");
    fs::write(&file, config(&origin, address, &site, "").to_string()).unwrap();
    fs::remove_file(site.key_file()).unwrap();
    assert!(
        ask("status", &format!("-c {}", file.display()))
            .await
            .text()
            .contains("web")
    );
}

#[tokio::test]
async fn with_client_ca_it_answers_only_those_who_show_a_certificate() {
    let (origin, (authority, site), staff) = (Origin::start("a"), site(), Certificate::authority());
    let cirque = Cirque::start(config(&origin, "127.0.0.1:0", &site, &client_ca(&staff))).await;
    let (address, ca) = (cirque.admin().address, authority.cert_file());
    let showing = |it: &Certificate| format!("--cert {} --key {}", it.cert_file(), it.key_file());
    let alice = staff.intermediate().issue(&["alice"]);
    let anonymous = format!("--admin https://{address} --ca {ca}");

    curl(&format!(
        "--fail --cacert {ca} {} https://{address}/readyz",
        showing(&alice)
    ))
    .await;
    ask("status", &format!("{anonymous} {}", showing(&alice)))
        .await
        .text();

    for options in [format!("{anonymous} {}", showing(&site)), anonymous] {
        assert_eq!(ask("reload", &options).await.code, 1, "{options}");
    }
    assert!(cirque.stderr.matching("reloaded").is_empty());
}
