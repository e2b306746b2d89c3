//! Rate limits. Each replica shapes a client's requests alone; a shared limit also draws them
//! from an allowance in the store.

mod allowance;
mod buckets;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use openssl::sha::Sha256;
use tokio::time::Instant;

use self::allowance::Window;
use self::buckets::Buckets;
use super::Filter;
use crate::config::{HostPattern, RateLimit, Route};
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
            exchange.retry_after = limiter
                .admit(route, limit, &exchange.request, ip)
                .await
                .err();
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
        route: &Route,
        limit: &RateLimit,
        request: &Request,
        ip: IpAddr,
    ) -> Result<(), Duration> {
        let (key, now) = (key(route, limit, request, ip), Instant::now());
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
fn key(route: &Route, limit: &RateLimit, request: &Request, ip: IpAddr) -> u128 {
    let mut hasher = Sha256::new();
    let mut part = |bytes: &[u8]| {
        hasher.update(&(bytes.len() as u64).to_le_bytes());
        hasher.update(bytes);
    };
    let host = match &route.host {
        HostPattern::Any => ["", ""],
        HostPattern::Exact(host) => [host, ""],
        HostPattern::Wildcard(suffix) => ["", suffix],
    };
    host.iter().for_each(|text| part(text.as_bytes()));
    route.path.iter().for_each(|segment| part(segment));
    for number in [
        limit.requests.get().into(),
        limit.burst.get().into(),
        limit.per.as_millis(),
    ] {
        part(&number.to_le_bytes());
    }
    match (
        limit
            .header
            .as_ref()
            .and_then(|name| request.fields.named(name)),
        ip,
    ) {
        (Some(value), _) if !value.is_empty() => [b"header", value].into_iter().for_each(part),
        (_, IpAddr::V4(ip)) => part(&ip.octets()),
        // One subscriber has a whole /64.
        (_, IpAddr::V6(ip)) => part(&ip.octets()[..8]),
    }
    hasher
        .finish()
        .into_iter()
        .take(16)
        .fold(0, |key, byte| key << 8 | u128::from(byte))
}
