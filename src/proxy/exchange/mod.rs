//! The decisions about one request, from its head to its line in the log. Both lanes call these
//! phases, which are named as in Pingora's `ProxyHttp`.

mod attempts;
mod caching;
mod dry_run;
mod miss;
mod outcome;
mod request;
mod response;
mod upgrade;

use std::sync::Arc;
use std::time::Duration;

use http::{Method, Version};
use tokio::time::Instant;

pub use self::dry_run::{Decision, DryRun};
pub use self::outcome::{Outcome, Subject};
use self::response::Filtered;
pub use self::response::{gap_limit, is_refusal, is_stream};
use super::body::Message;
use super::client::Client;
use super::downstream::Downstream;
use super::filters::Filters;
use super::request_id::RequestId;
use super::{Failure, Lane, Proxy, actions};
use crate::affinity::Session;
use crate::config::{Action, Limits, Protocol, Route, Timeouts};
use crate::http_cache::Report;
use crate::routing::Snapshot;
use crate::upstream::Dispatch;
use crate::wire::{Known, Request, Response};
use crate::worker::Local;

/// Counted and logged when dropped, so that no way of ending a request can skip that.
pub struct Exchange {
    pub request: Request,
    pub outcome: Outcome,
    pub proxy: &'static Proxy,
    pub snapshot: Local<Snapshot>,
    /// An index into the configuration's routes.
    pub route_index: Option<usize>,
    /// For the reply to a failure.
    pub retry_after: Option<Duration>,
    /// The value of `Upgrade` that the backend is given, if any.
    pub upgrade: Option<Box<[u8]>>,
    filters: Filters,
    id: RequestId,
    /// The other end of the connection.
    peer: Arc<Client>,
    /// Whom the peer speaks for, if it is a trusted proxy.
    forwarded_for: Option<Box<Client>>,
    /// The response has begun, and is one that may be silent for long.
    is_streaming: bool,
    dispatch: Option<Dispatch>,
    session: Option<Box<Session>>,
    /// What the filters have made of the response.
    filtered: Option<Box<Filtered>>,
    /// Set on a route with a cache.
    report: Option<Report>,
    /// The stored head whose validators go to the backend, in place of the client's.
    validating: Option<Arc<Response>>,
    /// The cache's own fetch of a whole response, for which no client waits.
    is_background_fetch: bool,
    is_logged: bool,
}

impl Exchange {
    pub fn new(
        proxy: &'static Proxy,
        snapshot: Local<Snapshot>,
        peer: Arc<Client>,
        request: Request,
    ) -> Self {
        let route_index = snapshot.route(&request);
        let route = route_index.map(|index| &snapshot.config.routes[index]);
        let forwarded_for = || Box::new(peer.forwarded_for(&request, &snapshot));
        Self {
            outcome: Outcome::new(Lane::General, Instant::now()),
            filters: route.map_or(Filters::default(), |route| Filters::of(route, &request)),
            upgrade: route.and_then(|route| upgrade::offer(route, &request)),
            id: RequestId::new(&request),
            forwarded_for: peer.is_trusted(&snapshot).then(forwarded_for),
            route_index,
            request,
            proxy,
            snapshot,
            peer,
            retry_after: None,
            is_streaming: false,
            dispatch: None,
            session: None,
            filtered: None,
            report: None,
            validating: None,
            is_background_fetch: false,
            is_logged: false,
        }
    }

    pub fn limits(&self) -> &Limits {
        &self.snapshot.config.limits
    }

    /// The pool's. A request that has no pool never waits for a backend.
    pub fn timeouts(&self) -> Timeouts {
        match &self.dispatch {
            Some(dispatch) => dispatch.pool().settings.timeouts,
            None => Timeouts::all(self.limits().client_timeout),
        }
    }

    pub fn route(&self) -> Option<&Route> {
        self.snapshot.config.routes.get(self.route_index?)
    }

    /// An index into the configuration's pools.
    fn pool_index(&self) -> Option<usize> {
        match self.route()?.action {
            Action::Pool(pool) => Some(pool),
            _ => None,
        }
    }

    /// Whom limits, hashes and logs go by.
    pub fn client(&self) -> &Client {
        self.forwarded_for.as_deref().unwrap_or(&self.peer)
    }

    pub fn peer(&self) -> &Arc<Client> {
        &self.peer
    }

    pub fn has_http2_backends(&self) -> bool {
        let pools = &self.snapshot.config.pools;
        (self.pool_index()).is_some_and(|pool| pools[pool].protocol == Protocol::Http2)
    }

    /// Decides on the request before any of its body is read. `None` if it is for a backend.
    pub async fn request_filter(
        &mut self,
        client: &mut impl Downstream,
    ) -> Result<Option<Message>, Failure> {
        if self.request.method == Method::CONNECT {
            return Err(Failure::TunnelRefused);
        }
        self.route_index.ok_or(Failure::NoRoute)?;
        // Unlike an upgrade in HTTP/1.1, an extended CONNECT cannot be served as a plain request.
        let is_extended_connect =
            self.request.version == Version::HTTP_2 && self.request.fields.has(Known::Upgrade);
        if is_extended_connect && self.upgrade.is_none() {
            return Err(Failure::TunnelRefused);
        }
        self.begin_dispatch();
        for filter in self.filters {
            if let Some(reply) = filter.request_filter(self).await? {
                return Message::reply(reply, &self.request.method).map(Some);
            }
        }
        actions::run(client, self).await
    }

    pub async fn open_session(&mut self, pool: usize) -> Result<(), Failure> {
        if let Some(rule) = self.snapshot.affinity(pool) {
            self.session = Some(Box::new(Session::open(rule, &self.request).await?));
        }
        Ok(())
    }

    /// Ends the exchange in failure, with a reply unless it is too late for one.
    pub fn fail_to_proxy(&mut self, failure: Failure) -> Option<Message> {
        // Either side may end a tunnel, in any way.
        if self.is_tunnel() && matches!(failure, Failure::ClientClosed | Failure::BackendClosed) {
            return None;
        }
        self.outcome.failure = Some(failure);
        self.blame(failure);
        if self.outcome.status.is_some() || failure == Failure::ClientClosed {
            return None;
        }
        let mut reply = match self.request.is_grpc() {
            true => failure.reply_without_text(),
            false => failure.reply(),
        };
        if let Some(wait) = self.retry_after {
            reply = reply.with("Retry-After", wait.as_secs_f64().ceil().to_string());
        }
        Message::reply(reply, &self.request.method).ok()
    }

    /// For a client that has left a request which goes on for the cache's sake.
    pub fn log_as_cancelled(&mut self) {
        let failure = self.outcome.failure.replace(Failure::ClientClosed);
        self.logging();
        self.outcome.failure = failure;
    }

    /// Counts and logs the request, once.
    fn logging(&mut self) {
        if std::mem::replace(&mut self.is_logged, true) || self.is_background_fetch {
            return;
        }
        let subject = Subject {
            client: self.client(),
            request: Some((&self.request, &self.id)),
            dispatch: self.dispatch.as_ref(),
            cache: self.report.as_ref().map(Report::label),
        };
        self.outcome.record(self.proxy, &self.snapshot, &subject);
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.logging();
    }
}
