//! The policy for one request, from its head to its line in the log. Both lanes call it.

mod attempts;
mod caching;
mod edits;
mod fetch;
mod keys;
mod miss;
mod outcome;
mod rehearsal;
mod request;
mod response;

use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode};
use tokio::time::Instant;

pub use self::attempts::{Sent, is_refusal};
pub use self::outcome::{Outcome, Subject};
pub use self::rehearsal::{Fate, Rehearsal};
pub use self::response::{gap_limit, is_stream};
use super::answer::Answer;
use super::client::Client;
use super::compression::Compressor;
use super::request_id::RequestId;
use super::{Failure, Lane, Proxy};
use crate::affinity::Session;
use crate::config::{Action, Limits, Protocol, Route};
use crate::http_cache::Report;
use crate::routing::Snapshot;
use crate::upstream::Dispatch;
use crate::wire::{Framing, Reply, Request, Response};
use crate::worker::Local;

/// Room for the fields that policy adds to a head.
pub const ADDED_FIELDS: usize = 256;

/// Who answers a request.
pub enum Admission {
    /// A backend, to which the lane takes it.
    Forward,
    Reply(Reply),
    Answer(Answer),
}

/// Counted and logged when dropped, so that no way of ending a request can skip that.
pub struct Exchange {
    pub request: Request,
    pub outcome: Outcome,
    proxy: &'static Proxy,
    snapshot: Local<Snapshot>,
    route: Option<usize>,
    id: RequestId,
    /// The other end of the connection.
    peer: Arc<Client>,
    /// Whom the peer speaks for, if it is a trusted proxy.
    principal: Option<Box<Client>>,
    retry_after: Option<Duration>,
    /// The response has begun, and is one that may be silent for long.
    streaming: bool,
    dispatch: Option<Dispatch>,
    session: Option<Box<Session>>,
    compressor: Option<Box<Compressor>>,
    /// Set on a route with a cache.
    report: Option<Report>,
    /// The stored head whose validators go to the backend, in place of the client's.
    validating: Option<Arc<Response>>,
    /// The cache's own fetch of a whole response, for which no client waits.
    is_errand: bool,
}

impl Exchange {
    pub fn new(
        proxy: &'static Proxy,
        snapshot: Local<Snapshot>,
        peer: Arc<Client>,
        request: Request,
    ) -> Self {
        let principal = || Box::new(peer.principal(&request, &snapshot));
        Self {
            outcome: Outcome::new(Lane::General, Instant::now()),
            route: snapshot.route(&request),
            id: RequestId::new(&request),
            principal: snapshot.trusts(peer.ip).then(principal),
            request,
            proxy,
            snapshot,
            peer,
            retry_after: None,
            streaming: false,
            dispatch: None,
            session: None,
            compressor: None,
            report: None,
            validating: None,
            is_errand: false,
        }
    }

    pub fn limits(&self) -> &Limits {
        &self.snapshot.config.limits
    }

    fn route(&self) -> Option<&Route> {
        self.snapshot.config.routes.get(self.route?)
    }

    fn client(&self) -> &Client {
        self.principal.as_deref().unwrap_or(&self.peer)
    }

    pub fn has_http2_backends(&self) -> bool {
        let pools = &self.snapshot.config.pools;
        let action = self.route().map(|route| &route.action);
        matches!(action, Some(&Action::Pool(pool)) if pools[pool].protocol == Protocol::Http2)
    }

    /// Decides on the request before any of its body is read.
    pub async fn admit(&mut self) -> Result<Admission, Failure> {
        if self.request.method == Method::CONNECT {
            return Err(Failure::TunnelRefused);
        }
        let route = &self.snapshot.config.routes[self.route.ok_or(Failure::NoRoute)?];
        if let Action::Pool(pool) = route.action {
            self.dispatch = Some(self.dispatch_to(pool));
        }
        if let Some(limit) = &route.rate_limit {
            let admitting = self
                .proxy
                .limiter
                .admit(route, limit, &self.request, self.client().ip);
            if let Err(wait) = Box::pin(admitting).await {
                self.retry_after = Some(wait);
                return Err(Failure::RateLimited);
            }
        }
        let pool = match &route.action {
            Action::Pool(pool) => *pool,
            Action::Redirect { to, status } => {
                let redirect = self.redirect(to, *status);
                return Ok(Admission::Reply(self.reply(redirect)));
            }
            Action::Redis { content_type, .. } => {
                let value = self.read_key(content_type).await?;
                return Ok(Admission::Reply(self.reply(value)));
            }
        };
        if let Framing::Length(length) = self.request.body {
            self.allow_body(length)?;
        }
        if let Some(query) = self.query(pool) {
            return Ok(Admission::Answer(match self.hit(&query)? {
                Some(answer) => answer,
                None => Box::pin(self.miss(query, pool)).await?,
            }));
        }
        self.open_session(pool).await?;
        Ok(Admission::Forward)
    }

    async fn open_session(&mut self, pool: usize) -> Result<(), Failure> {
        if let Some(rule) = self.snapshot.affinity(pool) {
            self.session = Some(Box::new(Session::open(rule, &self.request).await?));
        }
        Ok(())
    }

    fn redirect(&self, to: &str, status: u16) -> Reply {
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::PERMANENT_REDIRECT);
        // Anything but a path, put after the host, would change the host.
        let target = Some(self.target()).filter(|target| target.starts_with(b"/"));
        let location = [to.as_bytes(), &target.unwrap_or_default()].concat();
        Reply::text(status, status).with("Location", location)
    }

    pub fn allow_body(&self, length: u64) -> Result<(), Failure> {
        if length > self.limits().body_size {
            return Err(Failure::BodyTooLarge);
        }
        Ok(())
    }

    /// Ends the exchange in failure, with a reply unless it is too late for one.
    pub fn fail(&mut self, failure: Failure) -> Option<Reply> {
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
        Some(self.reply(reply))
    }

    fn blame(&mut self, failure: Failure) {
        if let Some(dispatch) = &mut self.dispatch
            && failure.counts_against_backend(self.streaming)
        {
            dispatch.failed();
        }
    }

    /// Whether the client may send another request on this connection.
    pub fn keeps_alive(&self) -> bool {
        self.request.keep_alive()
            && self.proxy.drain.get().is_none()
            && !self.outcome.failure.is_some_and(Failure::ends_connection)
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if self.is_errand {
            return;
        }
        // The general lane can only abandon such a response, without a word to the exchange.
        if let Some(refusal) = self.session.as_deref().and_then(Session::refusal_in_body) {
            self.outcome.failure = Some(refusal.into());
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
