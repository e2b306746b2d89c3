//! `Max-Forwards`, with which a client puts OPTIONS or TRACE to one hop (RFC 9110, section 7.6.2).

use async_trait::async_trait;
use http::{Method, StatusCode};

use super::Filter;
use crate::config::Route;
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::wire::{Fields, Reply, Request};

const NAME: &str = "Max-Forwards";

pub struct MaxForwards;

fn hops_left(request: &Request) -> Option<u64> {
    let digits = request.fields.named(NAME)?;
    let is_number = !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
    let number = str::from_utf8(digits).ok().filter(|_| is_number)?;
    Some(number.parse().unwrap_or(u64::MAX))
}

#[async_trait]
impl Filter for MaxForwards {
    fn applies_to(&self, _: &Route, request: &Request) -> bool {
        matches!(request.method, Method::OPTIONS | Method::TRACE) && hops_left(request).is_some()
    }

    async fn request_filter(&self, exchange: &mut Exchange) -> Result<Option<Reply>, Failure> {
        match hops_left(&exchange.request) {
            // Its answer would show a script the cookies and credentials that it may not read.
            Some(0) if exchange.request.method == Method::TRACE => Err(Failure::TraceRefused),
            Some(0) => Ok(Some(Reply::new(StatusCode::OK, "text/plain", ""))),
            _ => Ok(None),
        }
    }

    fn upstream_request_filter(&self, exchange: &Exchange, _: &Route, fields: &mut Fields) {
        let left = hops_left(&exchange.request).unwrap_or(0).saturating_sub(1);
        fields.set(NAME, itoa::Buffer::new().format(left).as_bytes());
    }
}
