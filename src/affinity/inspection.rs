//! What can be told of a request's session without the store.

use super::cookie::Jar;
use super::hint::{Hint, Hints};
use super::{Rule, WrappedIds};
use crate::config::{AffinityMode, Backend, Pool, Secrets};
use crate::wire::Request;

pub enum RequestSession<'a> {
    Nothing,
    /// Only the store knows its backend.
    Id,
    /// An id whose hint was not issued for it.
    ForgedHint,
    /// An id with a hint, and the backend that this stands for, if the file has one of that name.
    Hint(Option<&'a Backend>),
    /// With the backend that it stands for, if the file has one of that name.
    Cookie(Option<&'a Backend>),
}

impl Rule {
    /// A cookie or a hint is read against the backends of `pool` as they are written, with no name
    /// resolved.
    pub fn inspect<'a>(
        &self,
        request: &Request,
        wrapped: &WrappedIds,
        pool: &'a Pool,
        secrets: &Secrets,
    ) -> RequestSession<'a> {
        let Some(settings) = &pool.affinity else {
            return RequestSession::Nothing;
        };
        let names: Vec<_> = pool.backends.iter().map(|it| it.name.as_str()).collect();
        if let AffinityMode::Cookie(cookie) = &settings.mode {
            let cookie = Jar::new(cookie, self.ttl, secrets, &pool.name, &names).find(request);
            return cookie.map_or(RequestSession::Nothing, |cookie| {
                RequestSession::Cookie(cookie.member.map(|member| &pool.backends[member]))
            });
        }
        if settings.mode == AffinityMode::Address {
            return RequestSession::Id;
        }
        let Some(id) = self.id_in(request) else {
            return RequestSession::Nothing;
        };
        let hints = Hints::new(settings, secrets, &pool.name, &names);
        match hints.map(|hints| hints.find(request, wrapped, &id, &self.key(&id))) {
            None | Some(Hint::None) => RequestSession::Id,
            Some(Hint::Forged) => RequestSession::ForgedHint,
            Some(Hint::Member(member)) => RequestSession::Hint(Some(&pool.backends[member])),
            Some(Hint::Gone) => RequestSession::Hint(None),
        }
    }
}
