//! A route's `strip_prefix` and `rewrite`.

use async_trait::async_trait;

use super::Filter;
use crate::config::{Rewrite, Route};
use crate::path::{split_query, strip_segments};
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::wire::{Reply, Request};

pub struct Rewriting;

#[async_trait]
impl Filter for Rewriting {
    fn applies_to(&self, route: &Route, _: &Request) -> bool {
        route.rewrite.is_some()
    }

    async fn request_filter(&self, exchange: &mut Exchange) -> Result<Option<Reply>, Failure> {
        let (path, query) = split_query(exchange.request.target());
        let target = match exchange.route().and_then(|route| route.rewrite.as_ref()) {
            Some(Rewrite::StripSegments(count)) => [&strip_segments(path, *count), query].concat(),
            Some(Rewrite::StripBytes(template) | Rewrite::To(template)) => (template
                .render_target(&exchange.variables(), query))
            .ok_or(Failure::PathEscapes)?,
            None => return Ok(None),
        };
        exchange.rewritten = Some(target.into());
        Ok(None)
    }
}
