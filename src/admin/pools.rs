//! The routes under `/pools`: orders to backends, and sessions. An `Err` is a refusal.

use std::sync::atomic::Ordering::SeqCst;

use http::StatusCode;
use serde_json::{Value, json};

use super::Admin;
use super::json::{done, error};
use crate::affinity::Rule;
use crate::routing::Snapshot;
use crate::store;
use crate::upstream::{Order, Pool};
use crate::wire::{Reply, query_value};
use crate::worker::Local;

const NO_BACKEND: &str = "the pool has no such backend";

type ApiResult = Result<Reply, Reply>;

impl Admin {
    pub(super) async fn order(
        &self,
        name: &str,
        backend: &str,
        order: Order,
        query: &[u8],
    ) -> ApiResult {
        let (snapshot, fleet) = (self.proxy.current.get(), &self.upstreams.fleet_orders);
        let is_for_fleet = match query_value(query, "scope").as_deref() {
            None | Some(b"replica") => false,
            Some(b"fleet") => true,
            Some(_) => {
                return Err(error(
                    StatusCode::BAD_REQUEST,
                    "`scope` is `replica` or `fleet`",
                ));
            }
        };
        let pool = &snapshot.pools[index_of(&snapshot, name)?];
        let addressee = pool
            .addressee(backend, order)
            .ok_or_else(|| not_found(NO_BACKEND))?;
        let shared = match is_for_fleet {
            true if !fleet.is_shared() => {
                return Err(error(
                    StatusCode::CONFLICT,
                    "`scope=fleet` needs a shared `store`",
                ));
            }
            true => Some(fleet.give(pool, addressee, order).await),
            false => {
                pool.order(addressee, order);
                None
            }
        };
        let mut answer =
            json!({"pool": name, "backend": backend, "state": state_of(pool, backend)});
        shared.inspect(|shared| answer["shared"] = (*shared).into());
        let mut reply = done(answer);
        if shared == Some(false) {
            reply.status = StatusCode::ACCEPTED;
        }
        Ok(reply)
    }

    /// What is left on a backend, for whoever waits to stop it.
    pub(super) async fn show_backend(&self, name: &str, backend: &str) -> ApiResult {
        let snapshot = self.proxy.current.get();
        let index = index_of(&snapshot, name)?;
        let pool = &snapshot.pools[index];
        let (usage, is_listed) = (pool.usage_of(backend), pool.has_backend(backend));
        if usage.is_empty() && !is_listed {
            return Err(not_found(NO_BACKEND));
        }
        let members = pool.members.iter().filter(|it| it.answers_to(backend));
        let ids = Vec::from_iter(members.map(|it| &*it.id));
        // The process before an upgrade says nothing of what it still serves.
        let (mut sessions, mut is_busy) = (None, self.has_predecessor.load(SeqCst));
        if let Some(rule) = snapshot.affinity(index) {
            sessions = rule.count_sessions(&ids).await.map_err(store_down)?;
        }
        for each in &usage {
            is_busy |=
                (self.upstreams.fleet_orders.is_busy(pool, each.id).await).map_err(store_down)?;
        }
        let cookies = usage.iter().filter_map(|it| it.cookies_expire_in).max();
        let is_drained = usage.iter().all(|it| it.is_held_back && it.is_over());
        Ok(done(json!({
            "pool": name,
            "backend": backend,
            "state": state_of(pool, backend),
            "in_flight": usage.iter().map(|it| it.in_flight).sum::<u64>(),
            "sessions": sessions,
            "cookies_expire_in_ms": cookies.map(|it| it.as_millis() as u64),
            "busy_elsewhere": is_busy,
            "drained": is_drained && sessions.unwrap_or(0) == 0 && !is_busy,
        })))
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

fn state_of(pool: &Pool, backend: &str) -> Value {
    (pool.standing_of(backend)).map_or(json!("removed"), |it| json!(it))
}

fn not_found(what: &str) -> Reply {
    error(StatusCode::NOT_FOUND, what)
}

fn store_down(cause: store::Error) -> Reply {
    error(StatusCode::SERVICE_UNAVAILABLE, cause.to_string())
}
