//! What these scenarios need beyond the harness, and the harness itself.

mod app;
mod browser;
mod pins;
mod sessions;

use std::fmt::Display;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::timeout;

pub use self::app::{apps, serving};
pub use self::browser::Browser;
pub use self::pins::{held, pin_key, pins};
pub use self::sessions::{Session, bring_many, misrouted, open_many};
pub use crate::harness::redis::{Certificates, Cluster, Redis, Sentinel};
pub use crate::harness::*;

pub const COOKIE: &str = "mode: cookie";
pub const LEARN: &str = "mode: learn, header: X-Session";
pub const LEARN_COOKIE: &str = "mode: learn, cookie: sid";
pub const ASSIGN: &str = "mode: assign, header: X-Session";
pub const MCP: &str = "mode: mcp";

/// A backend that the replica has never had counts as removed.
pub const NO_GRACE: &str = "unknown_backend: {grace: 0s}";

pub const SECRET: &str = "first-secret-0123456789abcdefghijklm";
pub const NEXT_SECRET: &str = "second-secret-0123456789abcdefghijkl";

/// For a store whose timeout is not the subject.
pub const PATIENT: &str = "timeout: 20s";

impl Config {
    pub fn affinity(self, settings: impl Display) -> Self {
        self.with(format!("affinity: {{{settings}}}"))
    }

    pub fn secret(self, secret: impl Display) -> Self {
        self.top(format!("secret: {secret}"))
    }

    /// As [`Self::affinity`], with hints under [`SECRET`].
    pub fn hinted(self, settings: impl Display) -> Self {
        self.secret(SECRET)
            .affinity(format!("{settings}, hint: true"))
    }

    pub fn store(self, redis: &Redis) -> Self {
        self.store_with(redis, PATIENT)
    }

    pub fn store_with(self, redis: &Redis, settings: impl Display) -> Self {
        self.top(format!("store: {{url: '{}', {settings}}}", redis.url()))
    }

    pub fn store_under(self, set: &Sentinel, settings: impl Display) -> Self {
        let (master, nodes) = (Sentinel::MASTER, set.urls());
        self.top(format!(
            "store: {{sentinel: {{master: {master}, nodes: {nodes:?}}}, {settings}}}"
        ))
    }

    pub fn store_refusing(self, redis: &Redis) -> Self {
        self.store_with(redis, format!("{PATIENT}, on_outage: refuse"))
    }
}

impl Cirque {
    /// As many as the pattern asks for, each in touch with the store.
    pub async fn replicas<const N: usize>(config: &Config) -> [Self; N] {
        let replicas = join_all([(); N].map(|()| Self::start(config))).await;
        for replica in &replicas {
            replica.until_store_is_up().await;
        }
        replicas.try_into().ok().unwrap()
    }

    /// Waits for its queued writes too.
    pub async fn until_store_is_up(&self) {
        self.until_metric("cirque_store_up", &[], 1).await;
        self.until_metric("cirque_store_queued_writes", &[], 0)
            .await;
    }

    pub async fn until_store_is_down(&self) {
        self.until_metric("cirque_store_up", &[], 0).await;
    }

    /// Waits until it has read all the pins, and follows so many, ended ones included.
    pub async fn until_following(&self, pins: usize) {
        self.until_metric("cirque_store_caught_up", &[], 1).await;
        self.until_metric("cirque_store_followed_pins", &[], pins as u64)
            .await;
    }

    pub async fn crash(self) {
        self.signal(nix::sys::signal::SIGKILL);
        self.exit().await;
    }
}

/// A slow machine can only hide a fault from this, never make one up.
pub async fn is_held_back(future: impl Future) -> bool {
    timeout(Duration::from_millis(200), future).await.is_err()
}
