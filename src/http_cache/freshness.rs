//! How old a response is, and how old it may get (RFC 9111, section 4.2, and RFC 5861).

use std::time::{Duration, SystemTime};

use http::StatusCode;
use pingora_cache::cache_control::{DELTA_SECONDS_OVERFLOW_DURATION, DirectiveKey};
use tokio::time::Instant;

use super::dates::date;
use super::directives::Directives;
use crate::config::RouteCache;
use crate::wire::{Fields, Response};

/// A response is guessed to last this part of the time since it last changed, up to a limit.
const HEURISTIC_DIVISOR: u32 = 10;
const HEURISTIC_LIMIT: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Clone, Copy, Debug)]
pub struct Freshness {
    pub received: Instant,
    pub initial_age: Duration,
    pub lifetime: Duration,
    pub while_revalidating: Duration,
    pub if_error: Option<Duration>,
    /// A client or a route may ask for it stale, though the origin did not offer that.
    pub may_go_stale: bool,
}

impl Freshness {
    /// For a response that has just come, to a request made at `asked`. `None` if it says nothing
    /// of its lifetime, and none may be guessed.
    pub fn of(
        response: &Response,
        directives: &Directives,
        route: &RouteCache,
        asked: Instant,
    ) -> Option<Self> {
        let (fields, received, now) = (&response.fields, Instant::now(), SystemTime::now());
        let made = date(fields, "date").unwrap_or(now);
        let guessable = is_heuristic(response.status) || directives.has(DirectiveKey::Public);
        let guess = || route.default_ttl.unwrap_or_else(|| heuristic(fields, made));
        let lifetime = match route.ttl_for(response.status.as_u16()) {
            Some(ttl) => ttl,
            None => match stated_lifetime(fields, directives).or_else(|| guessable.then(guess))? {
                _ if directives.no_cache => Duration::ZERO,
                lifetime => lifetime,
            },
        };
        let never_stale = directives.no_cache
            || directives.has(DirectiveKey::MustRevalidate)
            || directives.has(DirectiveKey::ProxyRevalidate);
        let offered = |key| directives.seconds(key).filter(|_| !never_stale);
        let may_go_stale =
            !never_stale && !lifetime.is_zero() && !directives.has(DirectiveKey::SMaxAge);
        // A date has only whole seconds.
        let apparent_age = Duration::from_secs(between(made, now).as_secs());
        Some(Self {
            received,
            initial_age: apparent_age.max(stated_age(fields) + (received - asked)),
            lifetime,
            while_revalidating: offered(DirectiveKey::StaleWhileRevalidate)
                .or(may_go_stale.then_some(route.stale_while_revalidate))
                .unwrap_or_default(),
            if_error: offered(DirectiveKey::StaleIfError),
            may_go_stale,
        })
    }

    pub fn age(&self, now: Instant) -> Duration {
        (self.initial_age).saturating_add(now.saturating_duration_since(self.received))
    }

    /// Makes it stale from that time on, so that its times of grace run from then.
    pub fn expire(&mut self, at: Instant) {
        // A lifetime of zero would say that it can never be used unvalidated.
        self.lifetime = self.lifetime.min(self.age(at).max(Duration::from_nanos(1)));
    }

    /// Whether it is fresh, or has been stale for less than `grace`.
    pub fn lasts(&self, now: Instant, grace: Duration) -> bool {
        self.age(now) < self.lifetime.saturating_add(grace)
    }

    /// Whether it can never be used before the origin has been asked.
    pub fn is_always_validated(&self) -> bool {
        self.lifetime.is_zero() && self.while_revalidating.is_zero()
    }
}

/// By the origin's word alone.
pub fn stated_lifetime(fields: &Fields, directives: &Directives) -> Option<Duration> {
    let until_expiry = || {
        fields.named("expires").filter(|_| !directives.targeted)?;
        let made = date(fields, "date").unwrap_or_else(SystemTime::now);
        // An invalid date is in the past.
        Some(between(made, date(fields, "expires").unwrap_or(made)))
    };
    directives
        .seconds(DirectiveKey::SMaxAge)
        .or_else(|| directives.seconds(DirectiveKey::MaxAge))
        .or_else(until_expiry)
        .map(|lifetime| lifetime.min(DELTA_SECONDS_OVERFLOW_DURATION))
}

/// RFC 9110, section 15.1.
fn is_heuristic(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
    )
}

fn heuristic(fields: &Fields, made: SystemTime) -> Duration {
    let unchanged = between(date(fields, "last-modified").unwrap_or(made), made);
    HEURISTIC_LIMIT.min(unchanged / HEURISTIC_DIVISOR)
}

/// The first member counts, and an invalid one is ignored (RFC 9111, section 5.1).
fn stated_age(fields: &Fields) -> Duration {
    let first = fields.named_list("age").next();
    let digits = first.filter(|age| age.iter().all(u8::is_ascii_digit));
    let add = |sum: u32, digit: &u8| sum.saturating_mul(10).saturating_add((digit - b'0').into());
    Duration::from_secs(digits.unwrap_or_default().iter().fold(0, add).into())
}

fn between(earlier: SystemTime, later: SystemTime) -> Duration {
    later.duration_since(earlier).unwrap_or_default()
}
