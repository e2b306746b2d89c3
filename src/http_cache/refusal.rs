//! Why a response is not stored.

use crate::telemetry::Counters;

macro_rules! refusals {
    ($($variant:ident = $label:literal: $why:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
        pub enum Refusal {
            $(#[error($why)] $variant,)*
        }

        const LABELS: &[&str] = &[$($label),*];
    };
}

refusals! {
    Status = "status": "its status answers this request, and not its URL",
    NoStore = "no_store": "it says `no-store`",
    Private = "private": "it says `private`",
    EventStream = "event_stream": "it is an event stream",
    NoLifetime = "no_lifetime": "it would never be fresh, and cannot be validated",
    SetCookie = "set_cookie": "it sets a cookie, and is not marked for everyone",
    Session = "session": "it issues a session id",
    Credentials = "credentials": "the request has credentials, and it is not marked for everyone",
    Cookie = "cookie": "the request has a cookie or a session id, and the origin gives no lifetime",
    VaryAny = "vary": "its `Vary` matches no other request",
    NoValidator = "no_validator": "it has no strong validator, by which its slices could be matched",
    TooLarge = "too_large": "its body is too large",
    TooSlow = "too_slow": "its body, of unknown length, took too long",
    NoRoom = "no_room": "the cache has no room for it",
    Incomplete = "incomplete": "its body was cut off, or may have been",
    Purged = "purged": "a purge came while it was fetched",
}

impl Refusal {
    pub fn label(self) -> &'static str {
        LABELS[self as usize]
    }
}

#[derive(Default)]
pub struct Refusals(Counters<{ LABELS.len() }>);

impl Refusals {
    pub fn count(&self, refusal: Refusal) {
        self.0.add(refusal as usize, 1);
    }

    pub fn by_reason(&self) -> impl Iterator<Item = (&'static str, u64)> {
        LABELS.iter().copied().zip(self.0.totals())
    }
}
