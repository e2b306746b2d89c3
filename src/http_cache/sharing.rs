//! Who may be given a response that was made for someone else.

use pingora_cache::cache_control::DirectiveKey;

use super::directives::Directives;
use super::freshness::Freshness;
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
) -> Option<Requester> {
    let for_all = directives.has(DirectiveKey::Public) || directives.has(DirectiveKey::SMaxAge);
    let sets_own_cookie =
        response.fields.has(Known::SetCookie) && !for_all && !directives.withholds(b"set-cookie");
    if directives.private || sets_own_cookie {
        None
    } else if for_all
        || (directives.has(DirectiveKey::MustRevalidate) && is_meant_to_last(freshness))
    {
        Some(Requester::Authorised)
    } else if is_meant_to_last(freshness) {
        Some(Requester::Recognised)
    } else {
        Some(Requester::Anonymous)
    }
}

/// Frameworks put `max-age=0, must-revalidate` on personal pages, with validators that need not
/// differ between users.
fn is_meant_to_last(freshness: &Freshness) -> bool {
    freshness.explicit && !freshness.lifetime.is_zero()
}
