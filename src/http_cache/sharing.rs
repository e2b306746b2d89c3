//! Who may be given a response that was made for someone else.

use std::time::Duration;

use pingora_cache::cache_control::DirectiveKey;

use super::directives::Directives;
use super::freshness::{Freshness, stated_lifetime};
use super::refusal::Refusal;
use crate::wire::{Known, Response};

/// How likely a response is to have been made for this client alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Requester {
    Anonymous,
    /// With a cookie or a session id.
    Recognised,
    /// With `Authorization` or a client certificate.
    Authorised,
}

/// The most personal requester who may get this response from the cache, or put it there.
pub fn audience(
    response: &Response,
    directives: &Directives,
    freshness: &Freshness,
) -> Result<Requester, Refusal> {
    let for_all = directives.has(DirectiveKey::Public) || directives.has(DirectiveKey::SMaxAge);
    if directives.private {
        return Err(Refusal::Private);
    }
    if response.fields.has(Known::SetCookie) && !for_all && !directives.withholds(b"set-cookie") {
        return Err(Refusal::SetCookie);
    }
    let stated = stated_lifetime(&response.fields, directives);
    // Frameworks put `max-age=0, must-revalidate` on personal pages, with validators that need not
    // differ between users.
    let wants_validation = directives.no_cache || stated == Some(Duration::ZERO);
    let is_meant_to_last = stated.is_some() && !wants_validation;
    Ok(if wants_validation && !freshness.lifetime.is_zero() {
        // The origin counts on seeing each request's credentials, and the route's `ttl` hides them.
        Requester::Anonymous
    } else if for_all || (directives.has(DirectiveKey::MustRevalidate) && is_meant_to_last) {
        Requester::Authorised
    } else if is_meant_to_last {
        Requester::Recognised
    } else {
        Requester::Anonymous
    })
}
