//! A route's `cache`.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::Reader;
use crate::config::convert::Unique;
use crate::config::convert::store::sharing;
use crate::config::error::{Problem, Result, ensure};
use crate::config::file::{self, Entries, Scalar, Shape, Short, Texts};
use crate::config::value::{boolean, duration_or_zero, status_range, token};
use crate::config::yaml::Text;
use crate::config::{NamePatterns, QueryRules, RouteCache};

/// Each slice costs a request to the origin.
const MIN_SLICE: u64 = 64 * 1024;

impl Reader<'_> {
    pub(super) fn cache(&self, keys: file::RouteCache) -> Result<Arc<RouteCache>> {
        let file::RouteCache {
            ttl,
            default_ttl,
            stale_while_revalidate,
            stale_if_error,
            key,
            ignore_cookies,
            bypass,
            client_directives,
            slice,
            shared,
        } = keys;
        let file::CacheKey {
            ignore_query,
            sort_query,
            headers,
            cookies,
        } = key;
        let scope = self.scope;
        let header = |name: &str| token(name).map(|name| name.to_ascii_lowercase());
        Ok(Arc::new(RouteCache {
            ttl: self.lifetimes(ttl)?,
            default_ttl: scope.optional(&default_ttl, duration_or_zero)?,
            stale_while_revalidate: scope.or(&stale_while_revalidate, "0s", duration_or_zero)?,
            stale_if_error: scope.or(&stale_if_error, "0s", duration_or_zero)?,
            query: QueryRules {
                ignored: NamePatterns(self.names(ignore_query, parameter)?),
                is_sorted: scope.or(&sort_query, "false", boolean)?,
            },
            key_headers: self.names(headers, header)?,
            key_cookies: self.names(cookies, token)?,
            ignored_cookies: NamePatterns(self.names(ignore_cookies, token)?),
            bypass: self.alternatives("bypass", bypass)?,
            ignores_client_directives: !scope.or(&client_directives, "true", boolean)?,
            slice: scope.optional(&slice, |text| self.slice(text))?,
            is_shared: self.shares_responses(&shared)?,
        }))
    }

    fn slice(&self, text: &str) -> Result<u64> {
        let size = self.scope.size(text)?;
        ensure(size >= MIN_SLICE, "a slice is at least 64KiB")?;
        let cause = "a slice is at most `caches.response.max_object`";
        ensure(size <= self.caches.response.max_object, cause).map(|()| size)
    }

    fn shares_responses(&self, switch: &Scalar) -> Result<bool> {
        let is_shared = sharing(switch, self.store, self.scope)?;
        if is_shared && self.store.redis.is_none() && self.caches.response.shared.redis.is_none() {
            switch
                .forbid("peers hold no responses: give them a Redis in `caches.response.shared`")?;
        }
        Ok(is_shared)
    }

    /// An empty list is as good as none.
    fn names(&self, key: Texts, read: fn(&str) -> Result<String>) -> Result<Vec<String>> {
        match &key.0 {
            Some(Shape::List(list)) if list.value.is_empty() => Ok(Vec::new()),
            _ => Ok(self.scope.each(key, read)?.unwrap_or_default()),
        }
    }

    fn lifetimes(&self, key: Short<Entries<Text>>) -> Result<Vec<(RangeInclusive<u16>, Duration)>> {
        let scope = self.scope;
        let entries = match key.0 {
            None => return Ok(Vec::new()),
            Some(Shape::Text(ttl)) => {
                return Ok(vec![(200..=200, scope.read(&ttl, duration_or_zero)?)]);
            }
            Some(Shape::Mapping(entries)) => entries.value.0,
            Some(other) => return Err(Problem::wrong_shape(other.spot())),
        };
        let (mut lifetimes, mut seen) = (Vec::new(), Unique::new());
        for (statuses, ttl) in entries {
            let range = scope.read(&statuses, status_range)?;
            let cause = "these statuses have two lifetimes";
            seen.claim(range.clone(), statuses.spot, cause)?;
            lifetimes.push((range, scope.read(&ttl, duration_or_zero)?));
        }
        lifetimes.sort_by_key(|(range, _)| range.len());
        Ok(lifetimes)
    }
}

fn parameter(name: &str) -> Result<String> {
    ensure(
        !name.is_empty() && !name.contains(['&', '=']),
        "expected a parameter's name, like `utm_*`",
    )?;
    Ok(name.into())
}
