//! What an old and a new process say to each other. Each side is run against a stand-in for the other.

mod predecessor;
mod successor;

use std::path::Path;
use std::time::Duration;

use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio_util::task::AbortOnDropHandle;

use super::fixed_address::FixedAddress;
use super::recording::leaves;
use super::setting::*;

pub const FILE: &str = "handover.json";

const NAMED_HOST: u8 = 2;

#[derive(Serialize, Deserialize)]
pub struct Conversation {
    from_old: Sent,
    from_new: Vec<Value>,
}

#[derive(Serialize, Deserialize)]
struct Sent {
    /// One for each socket, and one that ends them.
    version_bytes: Vec<u8>,
    messages: Vec<Value>,
}

/// The backends `a`, `b` and `c`, and `d`, which is given by a host name.
struct Backends {
    origins: [Origin; 3],
    named: Origin,
    dns: NameServer,
    _relay: AbortOnDropHandle<()>,
    address: FixedAddress,
}

impl Backends {
    /// The name is not published yet.
    async fn start() -> Self {
        let (address, named) = (FixedAddress::claim(NAMED_HOST).await, Origin::start("d"));
        Self {
            origins: origins(),
            dns: NameServer::start().await,
            _relay: address.relay_to(&named).await,
            named,
            address,
        }
    }

    /// The first verdict on a backend stands.
    fn config(&self) -> Config {
        let port = self.address.address.port();
        let named = format!("{{name: d, address: '{}:{port}'}}", NameServer::NAME);
        let backends = self.origins.iter().map(Origin::to_string).chain([named]);
        learning(Lane::Express, &self.origins)
            .top(self.dns.setting())
            .backends(backends)
            .with("health: {path: /healthz, interval: 1h, timeout: 1m, rise: 100}")
    }
}

pub async fn capture(program: &Path) -> Conversation {
    let backends = Backends::start().await;
    let (ips, ttl) = ([backends.address.ip], Duration::from_secs(3600));
    backends.dns.publish(&ips, ttl);
    backends.named.set_healthy(false);
    let from_old = predecessor::hear_out(program, &backends).await;
    let (_, from_new) = successor::take_over(program, &backends, &from_old).await;
    Conversation { from_old, from_new }
}

fn facts(Conversation { from_old, from_new }: &Conversation) -> Facts {
    let mut facts = Facts::from([format!("versions {:?}", from_old.version_bytes)]);
    for (side, messages) in [("old", &from_old.messages), ("new", from_new)] {
        for message in messages {
            for (path, value) in leaves(message) {
                let value = match value {
                    Value::Number(_) if path.ends_with(".ttl_ms") => "a number".into(),
                    // These are of the backends on free ports, so their keys differ in each run.
                    Value::Bool(true) if path.contains(".verdicts.") => continue,
                    other => other.to_string(),
                };
                facts.insert(format!("{side} {}: {path} = {value}", message["type"]));
            }
        }
    }
    facts
}

#[tokio::test]
async fn a_successor_takes_all_that_a_release_hands_over() {
    for recording in Recording::all() {
        let (sent, backends) = (
            recording.json::<Conversation>(FILE),
            Backends::start().await,
        );
        backends.dns.set_silent(true);

        let (cirque, _) = successor::take_over(current_binary(), &backends, &sent.from_old).await;

        // It has no other source for the address of `d`, which would pass a probe now.
        let named = format!("d@{}", backends.address.ip);
        assert_eq!(cirque.metric("cirque_backend_up", &[&named]).await, 0);
        for (origin, state) in backends.origins.iter().zip(["up", "draining", "disabled"]) {
            assert_eq!(cirque.backend(origin).await["state"], state);
        }
        assert!(cirque.honours(&session("kept", "b")).await);
        assert_eq!(
            cirque.about(Method::GET, "late").await.json()["backend"],
            "a"
        );
        assert_eq!(cirque.about(Method::GET, "ended").await.status, 404);
    }
}

#[tokio::test]
async fn both_sides_say_what_they_did() {
    let current = facts(&capture(current_binary()).await);

    for recording in Recording::all() {
        assert_kept(&facts(&recording.json(FILE)), &current);
    }
}
