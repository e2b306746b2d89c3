//! The routes under `/pools`: orders to backends, and sessions. An `Err` is a refusal.

use http::StatusCode;
use serde_json::json;

use super::Admin;
use super::json::{done, error};
use crate::affinity::Rule;
use crate::routing::Snapshot;
use crate::store;
use crate::upstream::Order;
use crate::wire::Reply;
use crate::worker::Local;

type ApiResult = Result<Reply, Reply>;

impl Admin {
    pub(super) fn order(&self, pool: &str, backend: &str, order: Order) -> ApiResult {
        let snapshot = self.proxy.current.get();
        let state = snapshot.pools[index_of(&snapshot, pool)?].order(backend, order);
        let state = state.ok_or_else(|| not_found("the pool has no such backend"))?;
        Ok(done(
            json!({"pool": pool, "backend": backend, "state": state}),
        ))
    }

    pub(super) async fn show_session(&self, pool: &str, id: &str) -> ApiResult {
        let backend = self
            .rule(pool)?
            .look_up(id.as_bytes())
            .await
            .map_err(store_down)?;
        let backend = backend.ok_or_else(|| not_found("the session has no pin"))?;
        Ok(done(json!({"pool": pool, "backend": backend})))
    }

    pub(super) async fn end_session(&self, pool: &str, id: &str) -> ApiResult {
        let ended = self.rule(pool)?.end(id.as_bytes()).await;
        let held_by_client = || {
            error(
                StatusCode::CONFLICT,
                "in cookie mode only the client holds the pin",
            )
        };
        ended.ok_or_else(held_by_client)?.map_err(store_down)?;
        Ok(done(json!({"pool": pool, "ended": true})))
    }

    fn rule(&self, pool: &str) -> Result<Local<Rule>, Reply> {
        let snapshot = self.proxy.current.get();
        let rule = snapshot.affinity(index_of(&snapshot, pool)?);
        rule.ok_or_else(|| not_found("the pool has no affinity"))
    }
}

fn index_of(snapshot: &Snapshot, pool: &str) -> Result<usize, Reply> {
    snapshot
        .index_of_pool(pool)
        .ok_or_else(|| not_found("there is no such pool"))
}

fn not_found(what: &str) -> Reply {
    error(StatusCode::NOT_FOUND, what)
}

fn store_down(cause: store::Error) -> Reply {
    error(StatusCode::SERVICE_UNAVAILABLE, cause.to_string())
}
