//! The decisions about one request, from its head to its line in the log. Both lanes call these
//! phases, which are named as in Pingora's `ProxyHttp`.

mod attempts;
mod cache_key;
mod caching;
mod codings;
mod dry_run;
mod error_page;
mod keeping;
mod miss;
mod outcome;
mod ranges;
mod request;
mod response;
mod retries;
mod slices;
mod spans;
mod subrequest;
mod upgrade;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode, Version};
use tokio::time::Instant;

pub use self::dry_run::{Decision, DryRun};
pub use self::outcome::Outcome;
use self::response::Filtered;
pub use self::response::{gap_limit, is_refusal, is_stream};
use self::spans::Trace;
use super::actions::{mirror, redirect};
use super::body::Message;
use super::client::Client;
use super::downstream::Downstream;
use super::filters::Filters;
use super::filters::auth::Identity;
use super::request_id::RequestId;
use super::variables::Variables;
use super::{Failure, Lane, Proxy, actions};
use crate::acme;
use crate::affinity::{Session, WrappedIds};
use crate::config::{Action, Limits, Protocol, Route, Timeouts};
use crate::http_cache::{Query, Report};
use crate::routing::{Facts, Snapshot, Spelling};
use crate::upstream::Dispatch;
use crate::wire::{Coding, Known, Reply, Request, Response};
use crate::worker::Local;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Client,
    /// The cache's own fetch of a whole response, for which no client waits.
    BackgroundFetch,
    Subrequest,
    /// For `cirque explain`, which must call no server.
    DryRun,
}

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
    /// The target that is served in place of the client's.
    pub rewritten: Option<Box<[u8]>>,
    /// Set once the request has passed `auth`.
    pub identity: Option<Arc<Identity>>,
    /// For a mirror, until the request's body is whole.
    pub copy: Option<Box<mirror::MirroredRequest>>,
    pub purpose: Purpose,
    /// The session ids that the client knows in their wrapped form. `request` has them bare.
    pub wrapped: WrappedIds,
    /// The body is the cache's copy in this coding.
    pub stored_coding: Option<Coding>,
    filters: Filters,
    id: RequestId,
    trace: Trace,
    /// The other end of the connection.
    peer: Arc<Client>,
    /// Whom the peer speaks for, if it is a trusted proxy.
    forwarded_for: Option<Box<Client>>,
    /// The response has begun, and is one that may be silent for long.
    is_streaming: bool,
    /// An index into the configuration's pools, which is set with `dispatch`.
    pool_index: Option<u32>,
    dispatch: Option<Dispatch>,
    session: Option<Box<Session>>,
    /// What the filters have made of the response.
    filtered: Option<Box<Filtered>>,
    /// Set on a route with a cache.
    report: Option<Report>,
    /// The stored head whose validators go to the backend, in place of the client's.
    validating: Option<Arc<Response>>,
    /// The range that the backend is asked for, in place of the client's.
    slice: Option<Box<Range<u64>>>,
    /// The backend does not get the route's `ignore_cookies`.
    ignores_cookies: bool,
    /// Kept in a dry run alone.
    explained: Option<Box<Query>>,
    is_logged: bool,
}

impl Exchange {
    pub fn new(
        proxy: &'static Proxy,
        snapshot: Local<Snapshot>,
        peer: Arc<Client>,
        request: Request,
    ) -> Self {
        let mut exchange = Self::unrouted(proxy, snapshot, peer, request, Purpose::Client);
        if let Some(settings) = &exchange.snapshot.config.tracing {
            exchange.trace = Trace::of(&exchange.request, settings, &proxy.spans);
        }
        if let Some(unwrapper) = &exchange.snapshot.unwrapper {
            exchange.wrapped = unwrapper.unwrap(&mut exchange.request);
        }
        let route_index = exchange.snapshot.route(&exchange.facts());
        if let Some(route) = route_index.map(|index| &exchange.snapshot.config.routes[index]) {
            exchange.filters = Filters::of(route, &exchange.request);
            exchange.upgrade = upgrade::offer(route, &exchange.request);
        }
        exchange.route_index = route_index;
        exchange
    }

    /// Another exchange on behalf of the same client.
    fn fork(&self, request: Request, purpose: Purpose) -> Self {
        let (snapshot, peer) = (self.snapshot.clone(), Arc::clone(&self.peer));
        let mut fork = Self::unrouted(self.proxy, snapshot, peer, request, purpose);
        fork.trace = self.trace.fork();
        fork
    }

    #[inline]
    fn unrouted(
        proxy: &'static Proxy,
        snapshot: Local<Snapshot>,
        peer: Arc<Client>,
        request: Request,
        purpose: Purpose,
    ) -> Self {
        let forwarded_for = || Box::new(peer.forwarded_for(&request, &snapshot));
        Self {
            outcome: Outcome::new(Lane::General, Instant::now()),
            id: RequestId::new(&request),
            forwarded_for: peer.is_trusted(&snapshot).then(forwarded_for),
            request,
            proxy,
            snapshot,
            peer,
            purpose,
            wrapped: WrappedIds::default(),
            trace: Trace::Untouched,
            route_index: None,
            filters: Filters::default(),
            upgrade: None,
            rewritten: None,
            identity: None,
            copy: None,
            retry_after: None,
            is_streaming: false,
            pool_index: None,
            dispatch: None,
            session: None,
            filtered: None,
            report: None,
            validating: None,
            slice: None,
            stored_coding: None,
            explained: None,
            ignores_cookies: false,
            is_logged: matches!(purpose, Purpose::BackgroundFetch | Purpose::Subrequest),
        }
    }

    pub fn facts(&self) -> Facts<'_> {
        self.client().facts(&self.request, &self.snapshot)
    }

    pub fn variables(&self) -> Variables<'_> {
        Variables {
            client: self.client(),
            outcome: &self.outcome,
            exchange: Some(self),
        }
    }

    pub fn id(&self) -> &[u8] {
        self.id.of(&self.request)
    }

    /// Set if its spans are recorded.
    pub fn trace_id(&self) -> Option<String> {
        self.trace.id()
    }

    /// Set on a route with a cache.
    pub fn cache_status(&self) -> Option<&'static str> {
        self.report.as_ref().map(Report::label)
    }

    /// Whether the response is a backend's, new or stored.
    pub fn is_from_backend(&self) -> bool {
        self.dispatch.is_some() && self.outcome.failure.is_none()
    }

    pub fn limits(&self) -> &Limits {
        &self.snapshot.config.limits
    }

    /// The route's, or else the pool's. A request that has no pool never waits for a backend.
    pub fn timeouts(&self) -> Timeouts {
        let pools = self
            .dispatch
            .as_ref()
            .map(|it| &it.pool().settings.timeouts);
        match (pools, self.route()) {
            (Some(pools), Some(route)) => route.timeouts.over(pools),
            (Some(pools), None) => *pools,
            (None, _) => Timeouts::all(self.limits().client_timeout),
        }
    }

    pub fn route(&self) -> Option<&Route> {
        self.snapshot.config.routes.get(self.route_index?)
    }

    /// An index into the configuration's pools.
    pub fn pool_index(&self) -> Option<usize> {
        self.pool_index.map(|index| index as usize)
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
        if self.request.target().starts_with(acme::CHALLENGE_PATH)
            && let Some(reply) = Box::pin(self.answer_challenge()).await
        {
            return Message::reply(reply, &self.request.method).map(Some);
        }
        if (self.peer.policy.as_ref()).is_some_and(|it| !it.is_that_of(&self.request.host()))
            || (self.snapshot.has_tcp_beside_http && self.is_for_tcp_name())
        {
            return Err(Failure::Misdirected);
        }
        let Some(route) = self.route_index else {
            let https = self.facts().redirect_to_https().ok_or(Failure::NoRoute)?;
            return Message::reply(redirect::to_https(self, https)?, &self.request.method)
                .map(Some);
        };
        // Unlike an upgrade in HTTP/1.1, an extended CONNECT cannot be served as a plain request.
        let is_extended_connect =
            self.request.version == Version::HTTP_2 && self.request.fields.has(Known::Upgrade);
        if is_extended_connect && self.upgrade.is_none() {
            return Err(Failure::TunnelRefused);
        }
        // A refusal counts toward the pool, if it is known already which one that is.
        if let Route {
            action: Action::Pool(pool),
            files: None,
            ..
        } = self.snapshot.config.routes[route]
        {
            self.begin_dispatch(pool);
        }
        if self.snapshot.router.has_guards {
            self.check_spelling(route)?;
        }
        for filter in self.filters {
            if let Some(reply) = filter.request_filter(self).await? {
                return Message::reply(reply, &self.request.method).map(Some);
            }
        }
        actions::run(client, self).await
    }

    /// A browser sends it over another name's connection if that one's certificate covers it.
    #[cold]
    fn is_for_tcp_name(&self) -> bool {
        let listener = self.peer.listener.and_then(|it| self.snapshot.listener(it));
        let host = self.request.host();
        listener.is_some_and(|(_, it)| it.tcp_route(str::from_utf8(&host).ok()).is_some())
    }

    /// For HTTP-01. A token that is not pending goes on, since a backend may order certificates too.
    async fn answer_challenge(&mut self) -> Option<Reply> {
        let token = self.request.path().strip_prefix(acme::CHALLENGE_PATH)?;
        let answer = self
            .proxy
            .acme
            .answer_http(&self.request.host(), token)
            .await?;
        (self.route_index, self.filters) = (None, Filters::default());
        Some(Reply::new(StatusCode::OK, "text/plain", answer).with("Cache-Control", "no-store"))
    }

    fn check_spelling(&mut self, route: usize) -> Result<(), Failure> {
        let Snapshot { router, config, .. } = &**self.snapshot;
        match router.spelling(&config.routes, route, &self.facts()) {
            Spelling::Clear => {}
            Spelling::Resolved(target) => self.rewritten = Some(target.into()),
            Spelling::Ambiguous => return Err(Failure::AmbiguousPath),
        }
        Ok(())
    }

    /// For an action that is about to serve what this normal path names too. `counts` picks the
    /// routes whose guards must hold.
    pub fn check_other_path(
        &self,
        path: &[u8],
        counts: impl Fn(&Route) -> bool,
    ) -> Result<(), Failure> {
        let Snapshot { router, config, .. } = &**self.snapshot;
        let is_guarded =
            |route| router.leads_to_guard(&config.routes, route, &self.facts(), path, counts);
        match router.has_guards && self.route().is_some_and(is_guarded) {
            true => Err(Failure::AmbiguousPath),
            false => Ok(()),
        }
    }

    pub async fn open_session(&mut self, pool: usize) -> Result<(), Failure> {
        if let Some(rule) = self.snapshot.affinity(pool) {
            let (client, counts) = (&self.client().address, &self.proxy.hints);
            let session = Session::open(rule, &self.request, client, &self.wrapped, counts);
            let session = self.session.insert(Box::new(session.await?));
            if let Some(dispatch) = self
                .dispatch
                .as_mut()
                .filter(|_| session.waits_until().is_some())
            {
                Box::pin(self.proxy.current.await_backend(session, dispatch)).await;
            }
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
        let mut reply = failure.reply_to(&self.request);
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
        if !std::mem::replace(&mut self.is_logged, true) {
            self.variables().record(self.proxy, &self.snapshot);
            if matches!(self.trace, Trace::Recorded(_)) {
                self.record_span();
            }
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.logging();
    }
}
