//! A real Prometheus, run with the sample's config and rules.

use std::fs::{self, File};
use std::process::Stdio;

use serde_json::Value;
use tempfile::TempDir;
use tokio::process::{Child, Command};
use url::form_urlencoded::byte_serialize;

use super::read;
use crate::harness::*;

pub struct Prometheus {
    client: Client,
    _child: Child,
    _directory: TempDir,
}

impl Prometheus {
    /// Returns once it has the two samples that a rate needs.
    pub async fn watching(cirque: &Cirque, token: &str) -> Self {
        let directory = TempDir::new().unwrap();
        let config = read("monitoring/prometheus.yml")
            .replace("127.0.0.1:9090", &cirque.admin().address.to_string())
            .replace("15s", "1s")
            .replace("# authorization", "authorization")
            .replace("/etc/prometheus/", "");
        for (name, text) in [
            ("prometheus.yml", config),
            ("alerts.yml", read("monitoring/alerts.yml")),
            ("cirque.token", token.into()),
        ] {
            fs::write(directory.path().join(name), text).unwrap();
        }
        let log = directory.path().join("log");
        let child = Command::new("prometheus")
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
            .arg("--web.listen-address=127.0.0.1:0")
            .current_dir(&directory)
            .stdin(Stdio::null())
            .stderr(File::create(&log).unwrap())
            .kill_on_drop(true)
            .spawn()
            .expect("what scripts/setup.sh installs");

        let announced = || {
            let log = fs::read_to_string(&log).unwrap();
            let rest = log.split_once("\"Listening on\" address=")?.1;
            let address = rest.split_once('\n')?.0.parse().ok();
            address.filter(|_| log.contains("Server is ready"))
        };
        eventually(async || announced().is_some()).await;
        let prometheus = Self {
            client: Client::to(announced().unwrap()),
            _child: child,
            _directory: directory,
        };
        eventually(async || prometheus.finds("sum_over_time(up[1h]) >= 2").await).await;
        prometheus
    }

    /// The series that a query gives. It must be valid.
    pub async fn ask(&self, query: &str) -> Vec<Value> {
        let encoded: String = byte_serialize(query.as_bytes()).collect();
        let target = format!("/api/v1/query?query={encoded}");
        let reply = self.client.get(&target).await;
        assert_eq!(reply.status, 200, "{query}: {}", reply.text());
        reply.json()["data"]["result"].as_array().unwrap().clone()
    }

    pub async fn finds(&self, query: &str) -> bool {
        !self.ask(query).await.is_empty()
    }
}
