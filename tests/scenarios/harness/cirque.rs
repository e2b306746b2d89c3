//! A running balancer.

use std::fmt::Display;
use std::net::SocketAddr;
use std::ops::Deref;

use super::client::Call;
use super::{Client, Launch, Process, Reply, SIGHUP, Wire, eventually};

/// Its `stderr` is its log, and its `stdout` is the access log.
pub struct Cirque {
    pub listeners: Vec<SocketAddr>,
    admin: Option<SocketAddr>,
    process: Process,
}

impl Cirque {
    /// Runs this YAML, and waits until it is served.
    pub async fn start(config: impl Display) -> Self {
        Self::ready(Launch::run(config).spawn()).await
    }

    pub async fn ready(process: Process) -> Self {
        process.stderr.line("ready: pid ").await;
        let announced = |prefix: &str| -> Vec<SocketAddr> {
            let address = |line: &String| line.split_once(prefix).unwrap().1.parse().unwrap();
            let lines = process.stderr.matching(prefix);
            lines.iter().map(address).collect()
        };
        Self {
            listeners: announced("listening on "),
            admin: announced("admin API on ").pop(),
            process,
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.listeners[0]
    }

    /// One connection, and so one worker, for all its requests.
    pub fn client(&self) -> Client {
        Client::to(self.address())
    }

    pub fn admin(&self) -> Client {
        Client::to(self.admin.expect("an admin API")).naming("localhost")
    }

    pub fn get(&self, target: &str) -> Call {
        self.client().get(target)
    }

    pub fn post(&self, target: &str) -> Call {
        self.client().post(target)
    }

    pub fn put(&self, target: &str) -> Call {
        self.client().put(target)
    }

    /// Opens a raw connection and sends these bytes.
    pub async fn send(&self, bytes: impl AsRef<[u8]>) -> Wire {
        let mut wire = Wire::connect(self.address()).await;
        wire.send(bytes).await;
        wire
    }

    pub fn rewrite(&self, config: impl Display) {
        std::fs::write(self.path("cirque.yaml"), config.to_string()).unwrap();
    }

    /// Rewrites the file and asks the admin API to reload it.
    pub async fn try_reload(&self, config: impl Display) -> Reply {
        self.rewrite(config);
        self.admin().post("/reload").await
    }

    pub async fn reload(&self, config: impl Display) {
        let reply = self.try_reload(config).await;
        assert_eq!(reply.status, 200, "{}", reply.text());
    }

    /// Rewrites the file, sends SIGHUP, and waits for the reload to succeed or fail.
    pub async fn reload_by_signal(&self, config: impl Display) {
        let before = self.metric("cirque_reloads_total", &[]).await;
        self.rewrite(config);
        self.signal(SIGHUP);
        eventually(async || self.metric("cirque_reloads_total", &[]).await > before).await;
    }
}

impl Deref for Cirque {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
