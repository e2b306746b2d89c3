//! The cookie that stands for a backend: `v1.TOKEN.ISSUED`.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use super::pins::push_digest;
use crate::upstream::Pool;
use crate::wire::Request;

const VERSION: &str = "v1";

/// A cookie is issued anew once it is older than this part of the TTL, and lasts that much longer
/// than the TTL. So it outlives its last use by the TTL, yet few responses set it.
const RENEWALS_PER_TTL: u32 = 10;

pub struct Jar {
    name: String,
    ttl: Duration,
    tokens: Vec<String>,
    members: HashMap<Box<[u8]>, usize, ahash::RandomState>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Presented {
    /// `None` if the pool has no such backend.
    pub member: Option<usize>,
    pub fresh: bool,
}

impl Jar {
    pub fn new(name: &str, ttl: Duration, pool: &Pool) -> Self {
        let names = pool.members.iter().map(|member| member.name());
        let tokens = names.map(|backend| token(pool.name(), backend));
        Self::with_tokens(name, ttl, tokens.collect())
    }

    pub(super) fn with_tokens(name: &str, ttl: Duration, tokens: Vec<String>) -> Self {
        let keys = tokens.iter().map(|token| token.as_bytes().into());
        Self {
            name: name.to_owned(),
            ttl,
            members: keys.zip(0..).collect(),
            tokens,
        }
    }

    /// `None` if this is no cookie of ours.
    pub fn read(&self, value: &[u8]) -> Option<Presented> {
        let mut parts = str::from_utf8(value).ok()?.split('.');
        let (VERSION, token, issued) = (parts.next()?, parts.next()?, parts.next()?) else {
            return None;
        };
        let age = Duration::from_secs(now().saturating_sub(issued.parse().ok()?));
        Some(Presented {
            member: self.members.get(token.as_bytes()).copied(),
            fresh: age <= self.ttl / RENEWALS_PER_TTL,
        })
    }

    /// Of several cookies with this name, one for a backend of this pool is preferred.
    pub fn find(&self, request: &Request) -> Option<Presented> {
        let ours = request
            .cookies(&self.name)
            .filter_map(|value| self.read(value));
        ours.min_by_key(|cookie| cookie.member.is_none())
    }

    /// Whether the request has any other cookie.
    pub fn is_accompanied_in(&self, request: &Request) -> bool {
        request.cookie_pairs().count() > request.cookies(&self.name).count()
    }

    /// The value of a `Set-Cookie` field.
    pub fn issue(&self, member: usize, secure: bool) -> String {
        let (name, token, issued) = (&self.name, &self.tokens[member], now());
        let max_age = (self.ttl + self.ttl / RENEWALS_PER_TTL).as_secs() + 1;
        let secure = if secure { "; Secure" } else { "" };
        format!("{name}={VERSION}.{token}.{issued}; Path=/; Max-Age={max_age}; HttpOnly{secure}")
    }
}

/// Made from names alone, so that every replica, now and later, makes the same.
fn token(pool: &str, backend: &str) -> String {
    let (mut tag, seed) = (
        String::new(),
        format!("cirque cookie {VERSION} {pool} {backend}"),
    );
    push_digest(&mut tag, seed.as_bytes());
    tag
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |age| age.as_secs())
}

#[cfg(test)]
mod tests {
    /// Cookies in browsers outlive any release.
    #[test]
    fn the_token_of_a_backend_never_changes() {
        assert_eq!(
            super::token("web", "10.0.0.1:8000"),
            "8a76df5bfe0a39e228fe97cefaaccf0d"
        );
    }
}
