//! Which request does what.

use std::convert::identity;
use std::sync::atomic::Ordering::SeqCst;

use http::{Method, StatusCode};
use serde_json::json;
use tokio::sync::oneshot;

use super::caches::Cache;
use super::dashboard::File;
use super::guard::{self, Access};
use super::json::{JSON, done, error};
use super::service::Service;
use super::{Admin, metrics};
use crate::path::path_segments;
use crate::upstream::Order;
use crate::wire::{Reply, Request, query_value};

enum Endpoint<'a> {
    Alive,
    Ready,
    Dashboard(&'static File),
    Metrics,
    Stats,
    Reload,
    Flush,
    Purge,
    Order(&'a str, &'a str, Order),
    ShowBackend(&'a str, &'a str),
    ShowSession(&'a str, &'a str),
    EndSession(&'a str, &'a str),
}

impl<'a> Endpoint<'a> {
    /// The endpoint at `path`, with its method: `method` itself, if the path has one for it.
    fn at(method: &Method, path: &[&'a str]) -> Option<(Method, Self)> {
        Some(match *path {
            ["healthz"] => (Method::GET, Self::Alive),
            ["readyz"] => (Method::GET, Self::Ready),
            ["metrics"] => (Method::GET, Self::Metrics),
            ["stats"] => (Method::GET, Self::Stats),
            ["reload"] => (Method::POST, Self::Reload),
            ["cache", "flush"] => (Method::POST, Self::Flush),
            ["cache", "purge"] => (Method::POST, Self::Purge),
            ["pools", pool, "sessions", id] if method == Method::DELETE => {
                (Method::DELETE, Self::EndSession(pool, id))
            }
            ["pools", pool, "sessions", id] => (Method::GET, Self::ShowSession(pool, id)),
            ["pools", pool, "backends", backend] => (Method::GET, Self::ShowBackend(pool, backend)),
            ["pools", pool, "backends", backend, order] => {
                let order = match order {
                    "drain" => Order::Drain,
                    "disable" => Order::Disable,
                    "enable" => Order::Enable,
                    _ => return None,
                };
                (Method::POST, Self::Order(pool, backend, order))
            }
            _ => (Method::GET, Self::Dashboard(File::at(path)?)),
        })
    }
}

impl Service for Admin {
    fn is_leaving(&self) -> bool {
        self.handing_over.load(SeqCst)
    }

    fn tls(&self) -> Option<std::sync::Arc<crate::tls::Server>> {
        self.proxy.current.get().tls.admin.clone()
    }

    async fn answer(&self, request: &Request) -> Reply {
        let segments: Vec<_> = path_segments(request.path()).collect();
        let path: Vec<_> = segments
            .iter()
            .map(|s| str::from_utf8(s).unwrap_or(""))
            .collect();
        let found = Endpoint::at(&request.method, &path);
        let access = match found {
            Some((_, Endpoint::Alive | Endpoint::Ready)) => Access::Probe,
            Some((_, Endpoint::Dashboard(_))) => Access::Page,
            _ => Access::Data,
        };
        if let Some(refusal) = self.refusal(request, access) {
            return refusal;
        }
        let Some((method, endpoint)) = found else {
            return error(StatusCode::NOT_FOUND, "there is no such admin route");
        };
        if request.method != method && (&request.method, &method) != (&Method::HEAD, &Method::GET) {
            let refusal = error(StatusCode::METHOD_NOT_ALLOWED, format!("use {method}"));
            return refusal.with("Allow", method.as_str());
        }
        if method == Method::POST && self.is_leaving() {
            let refusal = error(StatusCode::SERVICE_UNAVAILABLE, "an upgrade is under way");
            return refusal.with("Retry-After", "1");
        }
        let reply = match endpoint {
            Endpoint::Alive => Reply::text(StatusCode::OK, "ok"),
            Endpoint::Ready if self.is_ready(request.query()) => {
                Reply::text(StatusCode::OK, "ready")
            }
            Endpoint::Ready => Reply::text(StatusCode::SERVICE_UNAVAILABLE, "not ready"),
            Endpoint::Dashboard(file) => file.reply(),
            Endpoint::Metrics => match metrics::page(self) {
                Ok(page) => Reply::new(StatusCode::OK, prometheus::TEXT_FORMAT, page),
                Err(cause) => error(StatusCode::INTERNAL_SERVER_ERROR, cause.to_string()),
            },
            Endpoint::Stats => Reply::new(StatusCode::OK, JSON, self.stats()),
            Endpoint::Reload => self.reload().await,
            Endpoint::Flush => self.flush(request.query()),
            Endpoint::Purge => self.purge(request.query()).await,
            Endpoint::Order(pool, backend, order) => self
                .order(pool, backend, order, request.query())
                .await
                .unwrap_or_else(identity),
            Endpoint::ShowBackend(pool, backend) => self
                .show_backend(pool, backend)
                .await
                .unwrap_or_else(identity),
            Endpoint::ShowSession(pool, id) => {
                self.show_session(pool, id).await.unwrap_or_else(identity)
            }
            Endpoint::EndSession(pool, id) => {
                self.end_session(pool, id).await.unwrap_or_else(identity)
            }
        };
        reply.with("Cache-Control", "no-store")
    }
}

impl Admin {
    fn refusal(&self, request: &Request, access: Access) -> Option<Reply> {
        let snapshot = self.proxy.current.get();
        let admin = snapshot.config.admin.as_ref();
        guard::refusal(
            request,
            access,
            admin.and_then(|admin| admin.token.as_ref()),
        )
    }

    /// One pool's source must not keep the whole replica out of service, unless the probe asks so.
    fn is_ready(&self, query: &[u8]) -> bool {
        let needs_sources = query_value(query, "discovery").as_deref() == Some(b"true");
        let are_discovered = || {
            self.proxy
                .current
                .get()
                .pools
                .iter()
                .all(|it| it.is_discovered())
        };
        self.ready.load(SeqCst) && (!needs_sources || are_discovered())
    }

    async fn reload(&self) -> Reply {
        let (request, result) = oneshot::channel();
        // A request that cannot be queued is dropped, which its receiver reports.
        let _ = self.reloader.try_send(request);
        match result.await {
            Ok(Ok(())) => done(json!({"reloaded": true})),
            Ok(Err(cause)) => error(StatusCode::BAD_REQUEST, cause),
            Err(_) => error(StatusCode::SERVICE_UNAVAILABLE, "no reload can be made now"),
        }
    }

    fn flush(&self, query: &[u8]) -> Reply {
        let only = query_value(query, "cache");
        // A misspelt parameter must not be taken for none, which empties everything.
        if !query.is_empty() && (only.is_none() || query.contains(&b'&')) {
            return error(StatusCode::BAD_REQUEST, "give one `cache=NAME`, or nothing");
        }
        let only = only.as_deref();
        let snapshot = self.proxy.current.get();
        let mut flushed = Vec::new();
        for cache in Cache::ALL {
            if only.is_none_or(|name| name == cache.name(self).as_bytes()) {
                cache.flush(self, &snapshot);
                flushed.push(cache.name(self));
            }
        }
        if flushed.is_empty() {
            let names = Cache::ALL.map(|cache| cache.name(self)).join(", ");
            return error(StatusCode::BAD_REQUEST, format!("the caches are {names}"));
        }
        done(json!({"flushed": flushed}))
    }
}
