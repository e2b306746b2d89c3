//! Answers a request for a Redis key.

use std::borrow::Cow;

use http::{Method, StatusCode};
use percent_encoding::percent_decode;

use crate::config::Route;
use crate::kv::Found;
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::routing::below_segments;
use crate::wire::{Reply, Request, query_value};

pub async fn reply(exchange: &Exchange, content_type: &str) -> Result<Reply, Failure> {
    let keyspace = (exchange.route_index).and_then(|route| exchange.snapshot.keyspace(route));
    let (route, keyspace) = exchange.route().zip(keyspace).ok_or(Failure::NoRoute)?;
    match keyspace.get(&key(&exchange.request, route)?).await? {
        Found::Value(value) => Ok(Reply::new(StatusCode::OK, content_type, value)),
        Found::Nothing => Ok(Reply::new(StatusCode::NOT_FOUND, "text/plain", "")),
        Found::NotAString => Err(Failure::NotAString),
        Found::TooLarge => Err(Failure::ValueTooLarge),
    }
}

/// The key that is asked for: what follows the route's path, or else a parameter.
pub fn key<'a>(request: &'a Request, route: &Route) -> Result<Cow<'a, [u8]>, Failure> {
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return Err(Failure::ReadOnly);
    }
    match below_segments(request.path(), route.path.len()) {
        none if none.is_empty() => key_parameter(request.query()).ok_or(Failure::NoKey),
        Cow::Borrowed(encoded) => Ok(percent_decode(encoded).into()),
        Cow::Owned(encoded) => Ok(percent_decode(&encoded).collect::<Vec<_>>().into()),
    }
}

/// Forms and most HTTP libraries write a space in a query as `+`.
fn key_parameter(query: &[u8]) -> Option<Cow<'_, [u8]>> {
    let key = if query.contains(&b'+') {
        let spaced = query.iter().map(|&b| if b == b'+' { b' ' } else { b });
        query_value(&spaced.collect::<Vec<_>>(), "key").map(|key| key.into_owned().into())
    } else {
        query_value(query, "key")
    };
    key.filter(|key| !key.is_empty())
}
