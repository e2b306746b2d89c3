//! What `Cache-Control` says, and the fields that take its place for a cache like this one.

use std::time::Duration;

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderValue};
use pingora_cache::cache_control::{CacheControl, DirectiveKey, DirectiveValue};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use crate::wire::{Fields, Known};

const TARGETED: &str = "cdn-cache-control";

/// A response's directives.
pub struct Directives {
    control: Option<CacheControl>,
    /// They are addressed to this kind of cache, and so override `Expires` too (RFC 9213).
    pub targeted: bool,
    pub private: bool,
    pub no_cache: bool,
    withheld: Vec<String>,
}

impl Directives {
    pub fn of(fields: &Fields) -> Self {
        let targeted = targeted(fields).or_else(|| for_surrogates(fields));
        let source = targeted.as_ref().map_or("cache-control", |_| TARGETED);
        let bare_no_cache = |member: &[u8]| member.eq_ignore_ascii_case(b"no-cache");
        let values = || {
            fields
                .all(Known::CacheControl)
                .chain(fields.all_named(TARGETED))
        };
        // However it is qualified, overridden or misspelled, the word is taken to mean it.
        let mentions_private = |value: &[u8]| {
            let mut words = value.windows("private".len());
            words.any(|word| word.eq_ignore_ascii_case(b"private"))
        };
        let mut directives = Self {
            targeted: targeted.is_some(),
            control: targeted.or_else(|| general(fields)),
            private: values().any(mentions_private),
            // Of a repeated directive the parser keeps the last, which may be the weaker.
            no_cache: fields.named_list(source).any(bare_no_cache),
            withheld: values().flat_map(withheld_names).collect(),
        };
        directives.no_cache |= directives.control.iter().any(CacheControl::no_cache);
        directives
    }

    pub fn has(&self, key: DirectiveKey) -> bool {
        self.control.iter().any(|all| all.has_directive(&key))
    }

    pub fn seconds(&self, key: DirectiveKey) -> Option<Duration> {
        seconds(self.control.as_ref()?, &key)
    }

    /// Whether `no-cache` names this field as one that is not to be used again.
    pub fn withholds(&self, name: &[u8]) -> bool {
        let mut names = self.withheld.iter();
        names.any(|named| named.as_bytes().eq_ignore_ascii_case(name))
    }
}

/// The names after each `no-cache=`, of which an origin and a proxy before it may both add one.
fn withheld_names(value: &[u8]) -> Vec<String> {
    let value = String::from_utf8_lossy(value).to_ascii_lowercase();
    let lists = value.split("no-cache=").skip(1);
    let lists = lists.filter_map(|rest| match rest.strip_prefix('"') {
        Some(quoted) => quoted.split('"').next(),
        None => rest.split([',', ';']).next(),
    });
    let names = lists.flat_map(|list| list.split(','));
    names.map(|name| name.trim().into()).collect()
}

/// A request's directives.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequestDirectives {
    pub no_store: bool,
    pub no_cache: bool,
    pub only_if_cached: bool,
    pub max_age: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub stale_if_error: Option<Duration>,
}

impl RequestDirectives {
    pub fn of(fields: &Fields) -> Self {
        let Some(control) = general(fields) else {
            return Self::default();
        };
        let max_stale = DirectiveKey::from_lowercase("max-stale");
        let max_age = seconds(&control, &DirectiveKey::MaxAge);
        Self {
            no_store: control.no_store(),
            no_cache: control.no_cache() || max_age == Some(Duration::ZERO),
            only_if_cached: control.only_if_cached(),
            max_age,
            min_fresh: seconds(&control, &DirectiveKey::from_lowercase("min-fresh")),
            max_stale: match control.directives.get(&max_stale) {
                Some(None) => Some(Duration::MAX),
                _ => seconds(&control, &max_stale),
            },
            stale_if_error: seconds(&control, &DirectiveKey::StaleIfError),
        }
    }
}

/// A value that is missing or invalid counts as zero (RFC 9111, section 4.2.1).
fn seconds(control: &CacheControl, key: &DirectiveKey) -> Option<Duration> {
    let value = control.directives.get(key)?.as_ref();
    let seconds = value.and_then(|value| value.parse_as_delta_seconds().ok());
    Some(Duration::from_secs(seconds.unwrap_or(0).into()))
}

fn general(fields: &Fields) -> Option<CacheControl> {
    fields.get(Known::CacheControl)?;
    let values = fields.all(Known::CacheControl).map(HeaderValue::from_bytes);
    let map: HeaderMap = values
        .flatten()
        .map(|value| (CACHE_CONTROL, value))
        .collect();
    CacheControl::from_headers_named(CACHE_CONTROL.as_str(), &map)
}

/// `None` unless the field is a structured dictionary with something in it.
fn targeted(fields: &Fields) -> Option<CacheControl> {
    let text = fields.all_named(TARGETED).collect::<Vec<_>>().join(&b',');
    let members: Dictionary = Parser::new(&text).parse().ok()?;
    let directives = members.iter().filter_map(|(name, member)| {
        let ListEntry::Item(item) = member else {
            return None;
        };
        let key = DirectiveKey::from_lowercase(name.as_str());
        let value = match &item.bare_item {
            BareItem::Boolean(false) => return None,
            BareItem::Integer(seconds) => Some(seconds.to_string()),
            BareItem::String(names) if key == DirectiveKey::NoCache => Some(names.as_str().into()),
            _ => None,
        };
        Some((key, value.map(|value| DirectiveValue(value.into_bytes()))))
    });
    (!members.is_empty()).then(|| CacheControl {
        directives: directives.collect(),
        allow_float_seconds: false,
    })
}

/// `Surrogate-Control`, the forerunner of `CDN-Cache-Control`. A member with a `;` is for some
/// other device, and what follows a `+` is an extension that may be ignored.
fn for_surrogates(fields: &Fields) -> Option<CacheControl> {
    let members = fields.named_list("surrogate-control");
    let directives = members
        .filter(|member| !member.contains(&b';'))
        .filter_map(|member| {
            let member = member.to_ascii_lowercase();
            if member == b"no-store" {
                return Some((DirectiveKey::NoStore, None));
            }
            let seconds = member
                .strip_prefix(b"max-age=")?
                .split(|&b| b == b'+')
                .next()?;
            Some((DirectiveKey::MaxAge, Some(DirectiveValue(seconds.into()))))
        });
    let control = CacheControl {
        directives: directives.collect(),
        allow_float_seconds: false,
    };
    (!control.directives.is_empty()).then_some(control)
}
