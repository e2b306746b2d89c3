//! A balancer that has every series that the alerts and the panels ask for.

use std::process::Stdio;

use serde_json::json;
use tempfile::NamedTempFile;
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

use crate::harness::*;

pub const TOKEN: &str = "for-prometheus";

/// Its pool `gone` has lost its backend. Of its ACME names one has a certificate and one is
/// refused, and its files are expiring, expired and not yet valid.
pub struct Troubled {
    pub cirque: Cirque,
    pub origin: Origin,
    _dead: Origin,
    _files: [Certificate; 4],
    _pebble: (Child, Port),
}

impl Troubled {
    pub async fn start() -> Self {
        let (origin, dead) = (Origin::start("a"), Origin::dead("b"));
        let (root, port) = (Certificate::authority(), Port::reserve());
        let site = root.issue(&["127.0.0.1"]);
        let pebble = pebble(&port, &site).await;

        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
        let expiring = root.issue_until(&["expiring.test"], now + 3600);
        let expired = root.issue_until(&["expired.test"], 1);
        let mut early = rcgen::CertificateParams::new(["early.test".to_owned()]).unwrap();
        early.not_before = rcgen::date_time_ymd(2099, 1, 1);
        let key = rcgen::KeyPair::generate().unwrap();
        let tls = json!({
            "certificates": [
                {"cert": expiring.cert_file(), "key": expiring.key_file()},
                {"cert": expired.cert_file(), "key": expired.key_file()},
                {"cert": "early.pem", "key": "early.key"},
            ],
            "acme": {
                "accept_terms": true,
                "directory": format!("https://{}/dir", port.address),
                "ca": root.cert_file(),
                "dir": "acme",
                "domains": ["issued.test", "refused.test"],
            },
        });
        let free = "address: '127.0.0.1:0'";
        let config = Config::of(Lane::Express, [&origin])
            .pool("gone", [&dead])
            .route("{pool: web}")
            .route("{path: /gone, pool: gone}")
            .top(format!("listeners: [{{{free}}}, {{{free}, tls: {tls}}}]"))
            .top(format!("admin: {{{free}, token: {TOKEN}}}"));
        let launch = Launch::run(config)
            .file("early.pem", early.self_signed(&key).unwrap().pem())
            .file("early.key", key.serialize_pem());

        let troubled = Self {
            cirque: Cirque::ready(launch.spawn()).await,
            origin,
            _dead: dead,
            _files: [root, site, expiring, expired],
            _pebble: (pebble, port),
        };
        for series in [
            "cirque_acme_certificate_expiry_timestamp_seconds{name=\"issued.test\"",
            "cirque_acme_last_error{",
        ] {
            eventually(async || troubled.metrics().await.contains(series)).await;
        }
        troubled
    }

    pub async fn metrics(&self) -> String {
        let scrape = self.cirque.admin().get("/metrics");
        let page = scrape.header("authorization", &format!("Bearer {TOKEN}"));
        page.await.text()
    }
}

/// It issues without validating, and so looks up no name, for all but `refused.test`.
async fn pebble(port: &Port, certificate: &Certificate) -> Child {
    let settings = json!({"pebble": {
        "listenAddress": port.address.to_string(),
        "certificate": certificate.cert_file(),
        "privateKey": certificate.key_file(),
        "domainBlocklist": ["refused.test"],
    }});
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, settings.to_string()).unwrap();
    let child = Command::new("pebble")
        .arg("-config")
        .arg(file.path())
        .env("PEBBLE_VA_ALWAYS_VALID", "1")
        .env("PEBBLE_VA_NOSLEEP", "1")
        .env("PEBBLE_WFE_NONCEREJECT", "0")
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .expect("what scripts/setup.sh installs");
    eventually(async || TcpStream::connect(port.address).await.is_ok()).await;
    child
}
