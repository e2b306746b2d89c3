//! The cookie that goes with a backend's own: `h1.TOKEN.SESSION.MOVES.ISSUED.EXPIRES.ATTRIBUTES.TAG`.

use std::time::Duration;

use openssl::base64::{decode_block, encode_block};

use super::{Hints, Scope, VERSION};
use crate::affinity::cookie::{age, is_due_for_renewal};
use crate::keyring::{Key, Role, Tag};
use crate::unix_time::now;
use crate::wire::Request;

/// `SESSION` is this many digits from the end of the pin's key. With them, a hint that needs no
/// change is told from one of an earlier session without an HMAC.
const SESSION_DIGITS: usize = 8;
/// A browser has at most a few for one session, at different paths.
const MAX_CHECKED: usize = 4;

pub struct HintCookie<'a> {
    /// `None` if the pool has no such backend.
    pub member: Option<usize>,
    pub token: Tag,
    /// How often the session has moved. With no shared store, this tells which hint is the later.
    pub moves: u32,
    issued: u64,
    expires: &'a str,
    /// In base 64.
    attributes: &'a str,
    key: &'a Key,
    /// All that comes before the tag.
    tagged: &'a str,
    tag: Tag,
}

impl HintCookie<'_> {
    pub(super) fn age(&self) -> Duration {
        age(self.issued)
    }

    /// That of the backend's cookie when this was issued.
    pub fn scope(&self) -> Option<Scope> {
        Some(Scope {
            attributes: String::from_utf8(decode_block(self.attributes).ok()?).ok()?,
            expires: self.expires.parse().ok()?,
        })
    }
}

impl Hints {
    /// The latest sound hint of the session whose pin has this key.
    pub fn find_cookie<'a>(&'a self, request: &'a Request, key: &str) -> Option<HintCookie<'a>> {
        let unchecked = self.unchecked(request, key).take(MAX_CHECKED);
        latest(unchecked.filter(|it| tag(it.key, key, it.tagged) == it.tag))
    }

    /// Whether the client's hint says that the session has moved. It may be forged.
    pub fn tells_of_move(&self, request: &Request, key: &str) -> bool {
        self.unchecked(request, key).any(|it| it.moves > 0)
    }

    /// Whether the client's hint can stay. It is not authenticated for this, since a forged one that
    /// passes harms only its own client.
    pub fn is_current(&self, request: &Request, key: &str, member: usize) -> bool {
        latest(self.unchecked(request, key)).is_some_and(|cookie| {
            let keeps_key = match cookie.key.role {
                Role::Issuing => true,
                Role::Older => false,
                // Amid a roll-out, replicas would otherwise undo each other's with every response.
                Role::Accepted => !is_due_for_renewal(cookie.issued, self.ttl),
            };
            keeps_key && cookie.member == Some(member)
        })
    }

    /// The value of a `Set-Cookie` field.
    pub fn set_cookie(
        &self,
        key: &str,
        member: usize,
        moves: u32,
        scope: &Scope,
    ) -> Option<String> {
        let (name, (token, issuing)) = (self.cookie_name()?, self.tokens.issue(member)?);
        let (token, session, issued) = (token.as_str(), session_digits(key), now());
        let (expires, attributes) = (scope.expires, encode_block(scope.attributes.as_bytes()));
        let tagged = format!("{VERSION}.{token}.{session}.{moves}.{issued}.{expires}.{attributes}");
        let tag = tag(issuing, key, &tagged);
        Some(format!(
            "{name}={tagged}.{}{}",
            tag.as_str(),
            scope.setting()
        ))
    }

    /// The value of a `Set-Cookie` field that removes the hint in this scope.
    pub fn end_cookie(&self, scope: &Scope) -> Option<String> {
        let name = self.cookie_name()?;
        Some(format!("{name}={}; Max-Age=0", scope.attributes))
    }

    fn unchecked<'a>(
        &'a self,
        request: &'a Request,
        key: &str,
    ) -> impl Iterator<Item = HintCookie<'a>> {
        let values = self.cookie.iter().flat_map(|name| request.cookies(name));
        values.filter_map(move |value| self.read_cookie(value, key))
    }

    fn read_cookie<'a>(&'a self, value: &'a [u8], key: &str) -> Option<HintCookie<'a>> {
        let (tagged, tag) = str::from_utf8(value).ok()?.rsplit_once('.')?;
        let mut parts = tagged.splitn(7, '.');
        let (VERSION, token, session) = (parts.next()?, parts.next()?, parts.next()?) else {
            return None;
        };
        let token = Tag::read(token.as_bytes()).filter(|_| session == session_digits(key))?;
        let reading = self.tokens.read(&token)?;
        Some(HintCookie {
            member: reading.member,
            token,
            moves: parts.next()?.parse().ok()?,
            issued: parts.next()?.parse().ok()?,
            expires: parts.next()?,
            attributes: parts.next()?,
            key: reading.key,
            tagged,
            tag: Tag::read(tag.as_bytes())?,
        })
    }
}

fn latest<'a>(cookies: impl Iterator<Item = HintCookie<'a>>) -> Option<HintCookie<'a>> {
    cookies.max_by_key(|it| (it.moves, it.issued, it.key.role == Role::Issuing))
}

/// The pin's key holds the pool's name and the id's hash, and so binds the hint to both.
fn tag(key: &Key, pin_key: &str, tagged: &str) -> Tag {
    key.tag(&[b"cookie", pin_key.as_bytes(), tagged.as_bytes()])
}

fn session_digits(pin_key: &str) -> &str {
    let start = pin_key.len().saturating_sub(SESSION_DIGITS);
    pin_key.get(start..).unwrap_or_default()
}
