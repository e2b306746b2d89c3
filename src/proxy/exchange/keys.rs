//! Answers a request for a Redis key.

use std::borrow::Cow;

use http::{Method, StatusCode};
use percent_encoding::percent_decode;

use super::Exchange;
use crate::kv::Found;
use crate::proxy::Failure;
use crate::routing::below_segments;
use crate::wire::{Reply, query_value};

impl Exchange {
    pub(super) async fn read_key(&self, content_type: &str) -> Result<Reply, Failure> {
        let keyspace = self.route.and_then(|route| self.snapshot.keyspace(route));
        let (route, keyspace) = self.route().zip(keyspace).ok_or(Failure::NoRoute)?;
        let in_path = below_segments(self.request.path(), route.path.len());
        let key = self.key(&in_path)?;
        match keyspace.get(&key).await? {
            Found::Value(value) => Ok(Reply::new(StatusCode::OK, content_type, value)),
            Found::Nothing => Ok(Reply::new(StatusCode::NOT_FOUND, "text/plain", "")),
            Found::NotAString => Err(Failure::NotAString),
            Found::TooLarge => Err(Failure::ValueTooLarge),
        }
    }

    /// The key that is asked for; `in_path` is what follows the route's path.
    pub(super) fn key<'a>(&'a self, in_path: &'a [u8]) -> Result<Cow<'a, [u8]>, Failure> {
        if !matches!(self.request.method, Method::GET | Method::HEAD) {
            return Err(Failure::ReadOnly);
        }
        match in_path {
            b"" => key_parameter(self.request.query()).ok_or(Failure::NoKey),
            encoded => Ok(percent_decode(encoded).into()),
        }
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
