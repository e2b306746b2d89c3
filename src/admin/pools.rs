//! The routes under `/pools`: orders to backends, and sessions. An `Err` is a refusal.

use http::StatusCode;
use serde_json::json;

use super::Admin;
use super::json::{done, error};
use crate::affinity::Rule;
use crate::routing::Snapshot;
use crate::store;
use crate::upstream::{Order, Usage};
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
        if !pool.has_backend(backend) {
            return Err(not_found(NO_BACKEND));
        }
        let shared = match is_for_fleet {
            true if !fleet.is_shared() => {
                return Err(error(
                    StatusCode::CONFLICT,
                    "`scope=fleet` needs a shared `store`",
                ));
            }
            true => Some(fleet.give(pool, backend, order).await),
            false => {
                pool.order(backend, order);
                None
            }
        };
        let mut answer =
            json!({"pool": name, "backend": backend, "state": pool.standing_of(backend)});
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
        let (pool, state) = (
            &snapshot.pools[index],
            snapshot.pools[index].standing_of(backend),
        );
        if state.is_none() && !pool.has_removed(backend) {
            return Err(not_found(NO_BACKEND));
        }
        let members = Vec::from_iter(pool.members.iter().filter(|it| it.answers_to(backend)));
        let names = Vec::from_iter(members.iter().map(|it| it.name()).chain([backend]));
        let (mut sessions, mut is_busy) = (None, false);
        if let Some(rule) = snapshot.affinity(index) {
            sessions = rule.count_sessions(&names).await.map_err(store_down)?;
        }
        for member in &members {
            is_busy |=
                (self.upstreams.fleet_orders.is_busy(pool, member).await).map_err(store_down)?;
        }
        let usage = Vec::from_iter(members.iter().map(|it| pool.usage_of(it)));
        let cookies = usage.iter().filter_map(|it| it.cookies_expire_in).max();
        let is_unused = usage.iter().all(Usage::is_over) && sessions.unwrap_or(0) == 0 && !is_busy;
        let is_held_back = members.iter().all(|it| it.is_held_back());
        Ok(done(json!({
            "pool": name,
            "backend": backend,
            "state": state.map_or(json!("removed"), |it| json!(it)),
            "in_flight": usage.iter().map(|it| it.in_flight).sum::<u64>(),
            "sessions": sessions,
            "cookies_expire_in_ms": cookies.map(|it| it.as_millis() as u64),
            "busy_elsewhere": is_busy,
            "drained": state.is_none() || (is_held_back && is_unused),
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

fn not_found(what: &str) -> Reply {
    error(StatusCode::NOT_FOUND, what)
}

fn store_down(cause: store::Error) -> Reply {
    error(StatusCode::SERVICE_UNAVAILABLE, cause.to_string())
}
