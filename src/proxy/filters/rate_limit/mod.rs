//! Rate limits. Each replica shapes a client's requests alone; a shared limit also draws them
//! from an allowance in the store.

mod allowance;
mod buckets;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use self::allowance::Window;
use self::buckets::Buckets;
use super::Filter;
use crate::config::{RateLimit, Route};
use crate::digest::digest;
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::store::Shared;
use crate::wire::{Reply, Request};

pub struct RateLimiting;

#[async_trait]
impl Filter for RateLimiting {
    fn applies_to(&self, route: &Route, _: &Request) -> bool {
        route.rate_limit.is_some()
    }

    async fn request_filter(&self, exchange: &mut Exchange) -> Result<Option<Reply>, Failure> {
        if let Some(route) = exchange.route()
            && let Some(limit) = &route.rate_limit
        {
            let (limiter, ip) = (&exchange.proxy.limiter, exchange.client().ip);
            exchange.retry_after = limiter.admit(limit, &exchange.request, ip).await.err();
        }
        exchange
            .retry_after
            .map_or(Ok(None), |_| Err(Failure::RateLimited))
    }
}

pub struct RateLimiter {
    buckets: Buckets,
    store: Arc<Shared>,
}

impl RateLimiter {
    pub fn new(store: Arc<Shared>) -> Self {
        let buckets = Buckets::default();
        Self { buckets, store }
    }

    /// Counts a request, or gives the time until one would be allowed.
    async fn admit(
        &self,
        limit: &RateLimit,
        request: &Request,
        ip: IpAddr,
    ) -> Result<(), Duration> {
        let (key, now) = (key(limit, request, ip), Instant::now());
        self.buckets
            .with(key, now, |bucket| bucket.take(limit, now))?;
        let Some(store) = self.store.remote().filter(|_| limit.shared) else {
            return Ok(());
        };
        let window = Window::now(limit);
        let Some(batch) = self
            .buckets
            .with(key, now, |bucket| bucket.share.take(&window))?
        else {
            return Ok(());
        };
        let name = format!("rate:v1:{key:032x}:{}", window.number);
        match store.add(&name, batch, window.length * 2).await {
            Ok(drawn) => self
                .buckets
                .with(key, now, |bucket| bucket.share.grant(&window, batch, drawn)),
            // Without the store, each replica's own count is the limit.
            Err(_) => Ok(()),
        }
    }
}

/// The same on every replica and after a reload. A header may hold a credential, hence SHA-256.
fn key(limit: &RateLimit, request: &Request, ip: IpAddr) -> u128 {
    let numbers = [
        limit.requests.get().into(),
        limit.burst.get().into(),
        limit.per.as_millis(),
    ];
    let numbers = numbers.map(u128::to_le_bytes);
    let header = limit
        .header
        .as_ref()
        .and_then(|name| request.fields.named(name));
    let client: &[&[u8]] = match (header, ip) {
        (Some(value), _) if !value.is_empty() => &[b"header", value],
        (_, IpAddr::V4(ip)) => &[&ip.octets()],
        // One subscriber has a whole /64.
        (_, IpAddr::V6(ip)) => &[&ip.octets()[..8]],
    };
    let parts = limit
        .scope
        .iter()
        .map(Vec::as_slice)
        .chain(numbers.iter().map(|it| &it[..]));
    let first_half = digest(parts.chain(client.iter().copied()))
        .into_iter()
        .take(16);
    first_half.fold(0, |key, byte| key << 8 | u128::from(byte))
}
