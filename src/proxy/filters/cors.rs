//! Cross-origin resource sharing, as the Fetch standard has it. Cirque answers the preflights, and
//! its fields take the place of the backend's.

use async_trait::async_trait;
use http::StatusCode;

use super::{BodyFilter, Filter};
use crate::config::{Cors, Route};
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::wire::{FieldSink, Fields, Reply, Request, Response};

const PREFIX: &[u8] = b"access-control-";

pub struct CrossOrigin;

#[async_trait]
impl Filter for CrossOrigin {
    fn applies_to(&self, route: &Route, _: &Request) -> bool {
        route.cors.is_some()
    }

    async fn request_filter(&self, exchange: &mut Exchange) -> Result<Option<Reply>, Failure> {
        let request = &exchange.request;
        let cors = exchange.route().and_then(|route| route.cors.as_deref());
        match cors.filter(|_| request.preflight_method().is_some()) {
            None => Ok(None),
            Some(cors) if allowed_origin(cors, request).is_none() => Err(Failure::OriginDenied),
            Some(_) => Ok(Some(Reply::empty(StatusCode::NO_CONTENT))),
        }
    }

    fn response_filter(
        &self,
        exchange: &Exchange,
        route: &Route,
        _: &Response,
        fields: &mut Fields,
    ) -> Option<Box<dyn BodyFilter>> {
        let (cors, request) = (route.cors.as_deref()?, &exchange.request);
        let is_cors = |name: &[u8]| {
            name.get(..PREFIX.len())
                .is_some_and(|it| it.eq_ignore_ascii_case(PREFIX))
        };
        fields.retain(|field| !is_cors(field.name));
        let origin = allowed_origin(cors, request);
        if origin != Some(b"*") {
            fields.vary_on("Origin");
        }
        fields.field(b"Access-Control-Allow-Origin", origin?);
        if cors.credentials {
            fields.field(b"Access-Control-Allow-Credentials", b"true");
        }
        match request.preflight_method() {
            Some(method) => answer_preflight(cors, method, request, fields),
            None => fields.field(
                b"Access-Control-Expose-Headers",
                cors.expose.as_ref()?.as_bytes(),
            ),
        }
        None
    }
}

/// The browser compares these with what it asked for.
fn answer_preflight(cors: &Cors, method: &[u8], request: &Request, fields: &mut Fields) {
    let methods = cors.methods.as_ref().map_or(method, String::as_bytes);
    fields.field(b"Access-Control-Allow-Methods", methods);
    let asked_for = request.fields.named("access-control-request-headers");
    if let Some(headers) = cors.headers.as_ref().map(String::as_bytes).or(asked_for) {
        fields.field(b"Access-Control-Allow-Headers", headers);
    }
    let mut digits = itoa::Buffer::new();
    fields.field(
        b"Access-Control-Max-Age",
        digits.format(cors.max_age.as_secs()).as_bytes(),
    );
    fields.vary_on("Access-Control-Request-Method");
    fields.vary_on("Access-Control-Request-Headers");
}

/// The value of `Access-Control-Allow-Origin`.
fn allowed_origin<'a>(cors: &Cors, request: &'a Request) -> Option<&'a [u8]> {
    if cors.origins.iter().any(|it| it == "*") {
        return Some(b"*");
    }
    let origin = request.fields.named("origin")?;
    let matches = |pattern: &String| match pattern.split_once('*') {
        None => pattern.as_bytes() == origin,
        Some((scheme, domain)) => {
            let labels = (origin.strip_prefix(scheme.as_bytes()))
                .and_then(|it| it.strip_suffix(domain.as_bytes()));
            let in_name = |b: &u8| b.is_ascii_alphanumeric() || b"-._".contains(b);
            labels.is_some_and(|it| !it.is_empty() && it.iter().all(in_name))
        }
    };
    cors.origins.iter().any(matches).then_some(origin)
}
