//! The cookie that stands for a backend: `v1.TOKEN.ISSUED`, or with a secret `v2.TOKEN.ISSUED`.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use super::pins::push_digest;
use super::tokens::Tokens;
use crate::config::{Affinity, AffinityCookie, CookieAttributes, Secrets};
use crate::keyring::{Purpose, Role, Tag};
use crate::unix_time::now;
use crate::wire::Request;

pub struct Jar {
    settings: AffinityCookie,
    ttl: Duration,
    /// Both are empty under `accept_v1: false`.
    v1_tokens: Vec<String>,
    v1_members: HashMap<Box<[u8]>, usize, ahash::RandomState>,
    v2: Tokens,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Presented {
    /// `None` if the pool has no such backend.
    pub member: Option<usize>,
    /// It need not be issued anew.
    pub fresh: bool,
    pub issued: u64,
    /// What stands for the backend. `None` if it could stand for none.
    pub token: Option<Tag>,
}

impl Jar {
    pub fn new(
        settings: &AffinityCookie,
        ttl: Duration,
        secrets: &Secrets,
        pool: &str,
        backends: &[&str],
    ) -> Self {
        let accepted = backends.iter().filter(|_| settings.accept_v1);
        let v1_tokens: Vec<_> = accepted.map(|backend| v1_token(pool, backend)).collect();
        let keys = v1_tokens.iter().map(|token| token.as_bytes().into());
        Self {
            settings: settings.clone(),
            ttl,
            v1_members: keys.zip(0..).collect(),
            v1_tokens,
            v2: Tokens::new(secrets, Purpose::Cookie, pool, backends),
        }
    }

    pub fn name(&self) -> &str {
        &self.settings.name
    }

    /// `None` if this is no cookie of ours.
    pub fn read(&self, value: &[u8]) -> Option<Presented> {
        let mut parts = str::from_utf8(value).ok()?.split('.');
        let (version, token, issued) = (parts.next()?, parts.next()?.as_bytes(), parts.next()?);
        // One under a secret that is only accepted here is left until its renewal. Otherwise, amid a
        // roll-out, replicas would undo each other's cookies with every response.
        let (member, is_outdated) = match version {
            "v1" if self.settings.accept_v1 => {
                (self.v1_members.get(token).copied(), self.v2.can_issue())
            }
            "v2" => {
                let token = self.v2.read(&Tag::read(token)?)?;
                (token.member, token.key.role == Role::Older)
            }
            _ => return None,
        };
        let issued = issued.parse().ok()?;
        Some(Presented {
            member,
            fresh: !is_outdated && !is_due_for_renewal(issued, self.ttl),
            issued,
            token: Tag::read(token),
        })
    }

    /// Whom a cookie's token stands for, in either version.
    pub fn member_of(&self, token: &Tag) -> Option<usize> {
        (self.v1_members.get(&token.0[..]).copied()).or_else(|| self.v2.read(token)?.member)
    }

    /// A browser has several of this name after `domain` or `path` has changed. One for a backend
    /// of this pool is preferred, and then the latest.
    pub fn find(&self, request: &Request) -> Option<Presented> {
        let ours = request
            .cookies(self.name())
            .filter_map(|value| self.read(value));
        ours.min_by_key(|it| (it.member.is_none(), Reverse(it.issued), !it.fresh))
    }

    /// Whether a browser sends the cookie with a request for this path (RFC 6265, section 5.1.4).
    /// The answer to any other must not replace it.
    pub fn covers(&self, path: &[u8]) -> bool {
        let own = &self.settings.attributes.path;
        let is_below = |rest: &[u8]| own.ends_with('/') || matches!(rest, [] | [b'/', ..]);
        own == "/" || path.strip_prefix(own.as_bytes()).is_some_and(is_below)
    }

    /// The value of a `Set-Cookie` field.
    pub fn issue(&self, member: usize, is_over_https: bool) -> String {
        let keyed = self.v2.issue(member);
        let (version, token) = match &keyed {
            Some((token, _)) => ("v2", token.as_str()),
            None => ("v1", self.v1_tokens.get(member).map_or("", String::as_str)),
        };
        let CookieAttributes {
            same_site,
            secure,
            domain,
            path,
            partitioned,
        } = &self.settings.attributes;
        let (name, issued) = (self.name(), now());
        let max_age = Affinity::cookie_lifetime(self.ttl).as_secs() + 1;
        let is_secure = secure.unwrap_or(is_over_https);
        let more = more_attributes(domain.as_deref(), is_secure, *same_site, *partitioned);
        format!("{name}={version}.{token}.{issued}; Path={path}; Max-Age={max_age}; HttpOnly{more}")
    }
}

/// Each of those that apply, after `; `.
pub(super) fn more_attributes(
    domain: Option<&str>,
    secure: bool,
    same_site: Option<cookie::SameSite>,
    partitioned: bool,
) -> String {
    let mut text = String::new();
    text.extend(domain.into_iter().flat_map(|domain| ["; Domain=", domain]));
    text.extend(secure.then_some("; Secure"));
    text.extend(same_site.map(|same_site| format!("; SameSite={same_site}")));
    text.extend(partitioned.then_some("; Partitioned"));
    text
}

/// Made from names alone, so that every replica, now and later, makes the same.
fn v1_token(pool: &str, backend: &str) -> String {
    let (mut tag, seed) = (String::new(), format!("cirque cookie v1 {pool} {backend}"));
    push_digest(&mut tag, seed.as_bytes());
    tag
}

pub(super) fn is_due_for_renewal(issued: u64, ttl: Duration) -> bool {
    age(issued) > ttl / Affinity::RENEWALS_PER_TTL
}

pub(super) fn age(issued: u64) -> Duration {
    Duration::from_secs(now().saturating_sub(issued))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Secret;

    /// Cookies in browsers outlive any release.
    #[test]
    fn the_token_of_a_backend_never_changes() {
        assert_eq!(
            v1_token("web", "10.0.0.1:8000"),
            "8a76df5bfe0a39e228fe97cefaaccf0d"
        );
        let secrets = Secrets {
            issue: vec![Secret::new("0123456789abcdef0123456789abcdef")],
            accept: Vec::new(),
        };
        let tokens = Tokens::new(&secrets, Purpose::Cookie, "web", &["10.0.0.1:8000"]);
        assert_eq!(
            tokens.issue(0).unwrap().0.as_str(),
            "222e9c2c3b57d1d7a51070783ccd6166"
        );
    }
}
