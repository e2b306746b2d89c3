//! A session whose backend this replica has never had. Another replica may have heard of it first,
//! so the session is left where it is for a while.

use bytes::Bytes;
use tokio::time::Instant;

use super::{PinResult, Pinned, Session};
use crate::affinity::rule::Mode;
use crate::affinity::{Refusal, Rule, WrappedIds};
use crate::upstream::{Dispatch, Pool, Unavailable, UnknownResult};
use crate::wire::Request;
use crate::worker::Local;

pub struct UnknownBackend {
    /// Its name, or a token that stands for that.
    alias: Bytes,
    /// The same for all of one session's requests, so that they have one stand-in.
    session: Bytes,
    wait_ends: Instant,
    /// It is taken for removed from now on.
    is_given_up: bool,
}

impl Session {
    /// For a pin that has been read from the store.
    pub(super) fn meet_pinned_backend(&mut self) {
        self.unknown = match (&self.pinned, &self.key) {
            (Some(Pinned::Unknown(name)), Some(key)) => self.meet(name, key.as_bytes()),
            _ => None,
        };
    }

    /// A cookie or a hint has no name in it, only a token.
    pub(super) fn meet_backend_of(&mut self, request: &Request, wrapped: &WrappedIds) {
        match &self.pinned {
            Some(Pinned::Unknown(name)) if name.is_empty() => {
                self.unknown = self.meet_token_in(request, wrapped)
            }
            _ => self.meet_pinned_backend(),
        }
    }

    fn meet_token_in(
        &self,
        request: &Request,
        wrapped: &WrappedIds,
    ) -> Option<Box<UnknownBackend>> {
        let rule = &*self.rule;
        match &rule.mode {
            Mode::Cookie(jar) => {
                let cookie = jar.find(request)?;
                let token = cookie.token?.0;
                self.meet(&token, &[&token[..], &cookie.issued.to_le_bytes()].concat())
            }
            _ => {
                let (id, key) = (rule.id_in(request)?, self.key()?);
                let token = rule.hints.as_ref()?.token_in(request, wrapped, &id, key)?;
                self.meet(&token.0, key.as_bytes())
            }
        }
    }

    fn meet(&self, alias: &[u8], session: &[u8]) -> Option<Box<UnknownBackend>> {
        let (pool, now) = (&self.rule.pool, Instant::now());
        let settings = pool.settings.affinity.as_ref()?.unknown_backend;
        if settings.grace.is_zero() || self.rule.saw_removed(alias) {
            return None;
        }
        let met = pool.meet_unknown(alias, now);
        // While the source fails, its silence says nothing of the backend.
        let is_given_up = pool.is_complete_for(settings.grace, met, now);
        if !is_given_up {
            pool.refresh_members(now);
        }
        Some(Box::new(UnknownBackend {
            alias: Bytes::copy_from_slice(alias),
            session: Bytes::copy_from_slice(session),
            wait_ends: met + settings.wait.min(settings.grace),
            is_given_up,
        }))
    }

    /// Until when the pool is to be watched for the session's backend, if that is unknown.
    pub fn waits_until(&self) -> Option<Instant> {
        self.unknown.as_ref().map(|it| it.wait_ends)
    }

    pub fn pool(&self) -> &Pool {
        &self.rule.pool
    }

    /// Goes on under a later rule of the same pool, if that has the backend.
    pub fn find_backend_in(&mut self, rule: Local<Rule>) -> bool {
        let (ours, theirs) = (&self.rule.pool.settings, &rule.pool.settings);
        // The request has been prepared for these settings.
        let is_alike = (&ours.affinity, ours.protocol, ours.proxy_protocol)
            == (&theirs.affinity, theirs.protocol, theirs.proxy_protocol);
        let alias = self
            .unknown
            .as_ref()
            .map(|it| &it.alias)
            .filter(|_| is_alike);
        let Some(member) = alias.and_then(|alias| rule.member_known_as(alias)) else {
            return false;
        };
        rule.pool.count_unknown(UnknownResult::Found);
        (self.rule, self.pinned, self.unknown) = (rule, Some(Pinned::Member(member)), None);
        true
    }

    /// Whether the session is served elsewhere for now, and must be left as it is.
    pub(super) fn is_on_hold(&self) -> bool {
        self.unknown.as_ref().is_some_and(|it| !it.is_given_up)
    }

    /// The member that serves in the unknown backend's place, and that the session later moves to.
    pub(super) fn stand_in(&self, dispatch: &Dispatch) -> Option<usize> {
        let session = &self.unknown.as_ref()?.session;
        (self.rule.pool).rendezvous(session, |index| !dispatch.has_failed_on(index))
    }

    /// Begins an attempt on the stand-in, and changes neither the pin nor the cookie.
    pub(super) async fn place_on_hold(&mut self, dispatch: &mut Dispatch) -> Result<(), Refusal> {
        let is_strict = self.rule.strict;
        if std::mem::replace(&mut self.result, PinResult::UnknownBackend)
            != PinResult::UnknownBackend
        {
            self.rule.pool.count_unknown(match is_strict {
                true => UnknownResult::Refused,
                false => UnknownResult::ServedElsewhere,
            });
        }
        if is_strict {
            return Err(Refusal::BackendUnknown);
        }
        self.cookie_is_good = true;
        let stand_in = self.stand_in(dispatch).ok_or(Unavailable::NoneAlive)?;
        Ok(dispatch.insist(stand_in, Instant::now()).await?)
    }
}
