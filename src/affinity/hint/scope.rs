//! Where, and for how long, a browser sends a backend's cookie. Its hint is to go with it.

use cookie::Cookie;

use crate::affinity::cookie::more_attributes;
use crate::unix_time::now;

/// Browsers ignore an attribute whose value is longer.
const MAX_ATTRIBUTE: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scope {
    /// All but the lifetime, each after `; `.
    pub(super) attributes: String,
    /// In seconds since 1970. Zero for a cookie that lasts until the browser is closed.
    pub(super) expires: u64,
}

impl Scope {
    /// Of a cookie that is set in answer to a request for this path.
    pub fn of(cookie: &Cookie<'_>, request_path: &[u8]) -> Self {
        let is_kept = |value: &&str| (1..=MAX_ATTRIBUTE).contains(&value.len());
        let stated = cookie.path().filter(|path| path.starts_with('/'));
        let path = (stated.filter(is_kept)).or(default_path(request_path).filter(is_kept));
        let more = more_attributes(
            cookie.domain().filter(is_kept),
            cookie.secure() == Some(true),
            cookie.same_site(),
            cookie.partitioned() == Some(true),
        );
        let by_age =
            |age: cookie::time::Duration| age.whole_seconds().saturating_add_unsigned(now());
        let by_date = || Some(cookie.expires_datetime()?.unix_timestamp());
        let expires = cookie.max_age().map(by_age).or_else(by_date);
        Self {
            attributes: format!("; Path={}; HttpOnly{more}", path.unwrap_or("/")),
            expires: expires.and_then(|it| it.try_into().ok()).unwrap_or(0),
        }
    }

    /// For a cookie that was not seen being set. A request does not show its attributes.
    pub fn of_host(is_over_https: bool) -> Self {
        let more = more_attributes(None, is_over_https, None, false);
        Self {
            attributes: format!("; Path=/; HttpOnly{more}"),
            expires: 0,
        }
    }

    /// Whether the two differ at most in their lifetimes.
    pub fn is_at(&self, other: &Self) -> bool {
        self.attributes == other.attributes
    }

    /// What follows the value in `Set-Cookie`. A cookie that is still sent after its time has been
    /// given more of it by a replica that issues no hints, and how much is not known.
    pub(super) fn setting(&self) -> String {
        match self.expires.saturating_sub(now()) {
            0 => self.attributes.clone(),
            left => format!("{}; Max-Age={left}", self.attributes),
        }
    }
}

/// RFC 6265, section 5.1.4. It is spelled out, since a hint may be set again from another path. One
/// that an attribute cannot hold is cut back to a directory above it.
fn default_path(request_path: &[u8]) -> Option<&str> {
    let is_plain = |b: &&u8| b.is_ascii_graphic() && **b != b';';
    let plain = &request_path[..request_path.iter().take_while(is_plain).count()];
    str::from_utf8(&plain[..memchr::memrchr(b'/', plain)?]).ok()
}
