//! Admin routes, with each one's status and the fields of its reply.

use crate::harness::Cirque;
use crate::release::recording::{Facts, leaves};

/// A binary cannot list its routes, so a new one is added here before its release is recorded.
const REQUESTS: &str = "\
GET /
GET /healthz
GET /readyz
GET /metrics
POST /reload
GET /stats
POST /cache/flush
POST /cache/flush?cache=health
POST /cache/flush?cache=routing
POST /cache/flush?cache=stats
POST /cache/flush?cache=connection
POST /cache/flush?cache=session
POST /cache/flush?cache=response
POST /cache/flush?cache=kv
POST /cache/purge?url=example.com/news
POST /cache/purge?prefix=example.com/img/
POST /cache/purge?tag=front-page
POST /pools/web/backends/a/drain
POST /pools/web/backends/a/disable
POST /pools/web/backends/a/enable
GET /pools/web/sessions/ID
DELETE /pools/web/sessions/ID";

pub async fn list(cirque: &Cirque) -> Facts {
    let mut facts = Facts::new();
    for request in REQUESTS.lines() {
        let (method, target) = request.split_once(' ').unwrap();
        let reply = cirque
            .admin()
            .request(method.parse().unwrap(), target)
            .await;
        facts.insert(format!("{request} answers {}", reply.status));
        if let Ok(json) = serde_json::from_slice(&reply.body) {
            let fields = leaves(&json).into_iter();
            facts.extend(fields.map(|(field, _)| format!("{request} has {field}")));
        }
    }
    facts
}
