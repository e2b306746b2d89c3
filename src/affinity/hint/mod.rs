//! Hints: a session carries the token of its backend, authenticated together with its id. For an id
//! in a cookie that is a second cookie, and any other id is wrapped.

mod cookie;
mod scope;
mod unwrapper;
mod wrapped;

use std::time::Duration;

pub(super) use self::scope::Scope;
pub use self::unwrapper::Unwrapper;
pub use self::wrapped::{WrappedId, WrappedIds};
use super::tokens::Tokens;
use crate::config::{Affinity, AffinityMode, KeySource, Secrets, in_cookie_name};
use crate::keyring::{Purpose, Tag};
use crate::telemetry::Counters;
use crate::wire::Request;

const VERSION: &str = "h1";

/// A pool's hints. One that has a secret reads them even while it issues none, so that they can be
/// turned on and off one replica at a time.
pub struct Hints {
    tokens: Tokens,
    /// The name of the hint cookie. `None` if ids are wrapped.
    cookie: Option<String>,
    pub is_on: bool,
    ttl: Duration,
    strict: bool,
}

/// What a request says of its session's backend.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Hint {
    #[default]
    None,
    /// It was not issued for this pool and this id, under any of the secrets.
    Forged,
    Member(usize),
    /// For a backend that the pool does not have.
    Gone,
}

impl Hint {
    fn of(member: Option<usize>) -> Self {
        member.map_or(Self::Gone, Self::Member)
    }
}

impl Hints {
    pub fn new(
        settings: &Affinity,
        secrets: &Secrets,
        pool: &str,
        backends: &[&str],
    ) -> Option<Self> {
        let cookie = match &settings.mode {
            _ if secrets.is_empty() => return None,
            AffinityMode::Cookie(_) | AffinityMode::Assign(_) | AffinityMode::Address => {
                return None;
            }
            AffinityMode::Learn(KeySource::Cookie(_)) => {
                Some(format!("cirque-hint-{}", in_cookie_name(pool)))
            }
            AffinityMode::Learn(_) | AffinityMode::Mcp => None,
        };
        Some(Self {
            tokens: Tokens::new(secrets, Purpose::Hint, pool, backends),
            cookie,
            is_on: settings.hint,
            ttl: settings.ttl,
            strict: settings.strict,
        })
    }

    pub fn are_issued(&self) -> bool {
        self.is_on && self.tokens.can_issue()
    }

    pub fn cookie_name(&self) -> Option<&str> {
        self.cookie.as_deref()
    }

    /// For the request's `id`, whose pin has this `key`.
    pub fn find(&self, request: &Request, wrapped: &WrappedIds, id: &[u8], key: &str) -> Hint {
        let Some(name) = &self.cookie else {
            return match wrapped.find(id) {
                Some(wrapped) => self.read_wrapped(wrapped),
                None if WrappedId::looks_like_one(id) => Hint::Forged,
                None => Hint::None,
            };
        };
        match self.find_cookie(request, key) {
            // A cookie can outlast a pin by years, in all of which it would be refused.
            Some(old) if self.strict && old.member.is_none() && old.age() > self.ttl => Hint::None,
            Some(cookie) => Hint::of(cookie.member),
            None if request.cookies(name).next().is_some() => Hint::Forged,
            None => Hint::None,
        }
    }

    /// What stands for the backend in the hint that [`Self::find`] goes by.
    pub fn token_in(
        &self,
        request: &Request,
        wrapped: &WrappedIds,
        id: &[u8],
        key: &str,
    ) -> Option<Tag> {
        match &self.cookie {
            Some(_) => self.find_cookie(request, key).map(|cookie| cookie.token),
            None => wrapped.find(id).map(|wrapped| wrapped.token),
        }
    }

    pub fn member_of(&self, token: &Tag) -> Option<usize> {
        self.tokens.read(token)?.member
    }

    pub fn read_wrapped(&self, wrapped: &WrappedId) -> Hint {
        let token = self.tokens.read(&wrapped.token);
        token.map_or(Hint::Forged, |token| Hint::of(token.member))
    }

    /// `None` unless it is a wrapped id, under one of the secrets.
    pub fn unwrap(&self, id: &[u8]) -> Option<WrappedId> {
        WrappedId::open(self.tokens.keys(), id).filter(|_| self.cookie.is_none())
    }

    /// `None` if this pool wraps no ids now.
    pub fn wrap(&self, id: &[u8], member: usize) -> Option<WrappedId> {
        let (token, key) = self.tokens.issue(member)?;
        (self.is_on && self.cookie.is_none()).then(|| WrappedId::new(key, token, id))
    }
}

/// What came of the hints of requests whose pins were not at hand.
#[derive(Default)]
pub struct HintCounts(Counters<2>);

impl HintCounts {
    pub(super) fn count_used(&self) {
        self.0.add(0, 1);
    }

    pub(super) fn count_forged(&self) {
        self.0.add(1, 1);
    }

    pub fn by_result(&self) -> impl Iterator<Item = (&'static str, u64)> {
        ["used", "forged"].into_iter().zip(self.0.totals())
    }
}

#[cfg(test)]
mod tests;
