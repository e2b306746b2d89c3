//! A route's `auth`: by password, or by asking an auth server.

mod basic;
mod cache;
mod forward;
mod password;

use std::sync::Arc;

use async_trait::async_trait;

pub use self::cache::AuthCache;
pub use self::password::Verifier;
use super::{BodyFilter, Filter};
use crate::config::{Auth, Route};
use crate::http_cache::Key;
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::wire::{Field, FieldSink, Fields, Known, Reply, Request, Response};

/// Whom a request has been let in as.
#[derive(Debug, Default)]
pub struct Identity {
    /// Empty if the auth server does not say.
    pub user: Vec<u8>,
    /// From the auth server, for the backend.
    copied: Fields,
    /// From the auth server, for the client, as when it has renewed a session.
    cookies: Vec<Vec<u8>>,
}

enum Verdict {
    Allow(Arc<Identity>),
    Deny(Failure, Box<Reply>),
}

pub struct Authentication;

#[async_trait]
impl Filter for Authentication {
    fn applies_to(&self, route: &Route, _: &Request) -> bool {
        route.auth.is_some()
    }

    async fn request_filter(&self, exchange: &mut Exchange) -> Result<Option<Reply>, Failure> {
        let snapshot = exchange.snapshot.clone();
        let route = &snapshot.config.routes[exchange.route_index.ok_or(Failure::NoRoute)?];
        // The auth server needs the client's credentials, even if it gives others in their place.
        let is_credential = |it: &Field| matches!(it.known, Known::Authorization | Known::Cookie);
        (exchange.request.fields).retain(|it| is_credential(&it) || !is_copied(route, &it));
        let verdict = match route.auth.as_ref().ok_or(Failure::NoRoute)? {
            Auth::Basic(settings) => basic::check(exchange, settings).await?,
            Auth::Forward(settings) => forward::check(exchange, route, settings).await?,
        };
        match verdict {
            Verdict::Allow(identity) => {
                exchange.request.fields.retain(|it| !is_copied(route, &it));
                // So that variables, hashes and sessions go by the auth server's values.
                identity.copied.write(&mut exchange.request.fields);
                exchange.identity = Some(identity);
                Ok(None)
            }
            Verdict::Deny(failure, reply) => {
                exchange.outcome.failure = Some(failure);
                Ok(Some(*reply))
            }
        }
    }

    fn cache_key(&self, exchange: &Exchange, _: &Route, key: &mut Key) {
        for field in exchange.identity.iter().flat_map(|it| it.copied.iter()) {
            key.add_named("auth", field.name, field.value);
        }
    }

    /// They are put in again, since the client's `Connection` could have had them dropped.
    fn upstream_request_filter(&self, exchange: &Exchange, _: &Route, fields: &mut Fields) {
        if let Some(Identity { copied, .. }) = exchange.identity.as_deref() {
            fields.retain(|field| {
                !copied
                    .iter()
                    .any(|it| it.name.eq_ignore_ascii_case(field.name))
            });
            copied.write(fields);
        }
    }

    fn request_trailer_filter(&self, route: &Route, trailers: &mut Fields) {
        trailers.retain(|it| !is_copied(route, &it));
    }

    fn response_filter(
        &self,
        exchange: &Exchange,
        _: &Route,
        _: &Response,
        fields: &mut Fields,
    ) -> Option<Box<dyn BodyFilter>> {
        for cookie in &exchange.identity.as_ref()?.cookies {
            fields.field(b"Set-Cookie", cookie);
            fields.forbid_storing();
        }
        None
    }
}

pub(super) fn is_copied(route: &Route, field: &Field) -> bool {
    route
        .copied_headers()
        .iter()
        .any(|name| field.may_pass_for(name))
}
