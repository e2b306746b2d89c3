//! Answers a request for a Redis key.

use std::borrow::Cow;

use http::{Method, StatusCode};
use percent_encoding::percent_decode;

use crate::kv::Found;
use crate::path::{PathPattern, below_segments};
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::template::percent_encode;
use crate::wire::{Reply, Request, query_value};

pub async fn reply(
    exchange: &Exchange,
    base: &PathPattern,
    content_type: &str,
) -> Result<Reply, Failure> {
    let keyspace = (exchange.route_index).and_then(|route| exchange.snapshot.keyspace(route));
    match keyspace
        .ok_or(Failure::NoRoute)?
        .get(&key(exchange, base)?)
        .await?
    {
        Found::Value(value) => Ok(Reply::new(StatusCode::OK, content_type, value)),
        Found::Nothing => Ok(Reply::new(StatusCode::NOT_FOUND, "text/plain", "")),
        Found::NotAString => Err(Failure::NotAString),
        Found::TooLarge => Err(Failure::ValueTooLarge),
    }
}

/// The key that is asked for, if no other route guards it.
pub fn key<'a>(exchange: &'a Exchange, base: &PathPattern) -> Result<Cow<'a, [u8]>, Failure> {
    let key = key_in(&exchange.request, base)?;
    if exchange.snapshot.router.has_guards {
        let mut path = [base.literal(), b"/"].concat();
        percent_encode(&key, |b| b != b'%', &mut path);
        exchange.check_other_path(&path, |_| true)?;
    }
    Ok(key)
}

/// What follows `base` in the path, or else a parameter.
fn key_in<'a>(request: &'a Request, base: &PathPattern) -> Result<Cow<'a, [u8]>, Failure> {
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return Err(Failure::ReadOnly);
    }
    match below_segments(request.path(), base.segment_count()) {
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
