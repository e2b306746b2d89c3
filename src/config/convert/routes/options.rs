//! Rate limits, timeouts, upgrades and mirroring.

use std::sync::Arc;

use super::{Reader, set};
use crate::config::convert::store::sharing;
use crate::config::error::{Problem, Result, ensure};
use crate::config::scope::Scope;
use crate::config::value::{count, duration, token};
use crate::config::yaml::{At, Text};
use crate::config::{HostPattern, Matcher, Mirror, RateLimit, RouteTimeouts, file};
use crate::path::{PathPattern, path_segments};

impl Reader<'_> {
    pub(super) fn rate_limit(
        &self,
        At { value, spot }: At<file::RateLimit>,
        route: &Matcher,
    ) -> Result<Arc<RateLimit>> {
        let file::RateLimit {
            requests,
            per,
            burst,
            header,
            shared,
        } = value;
        let scope = self.scope;
        let requests = scope.read(&requests.required("requests", spot)?, count)?;
        Ok(Arc::new(RateLimit {
            requests,
            per: scope.or(&per, "1s", duration)?,
            burst: scope.optional(&burst, count)?.unwrap_or(requests),
            header: scope.optional(&header, token)?,
            shared: sharing(&shared, self.store, scope)?,
            scope: identity(route),
        }))
    }

    pub(super) fn mirror(&self, At { value, spot }: At<file::Mirror>) -> Result<Mirror> {
        let file::Mirror {
            pool,
            percent,
            body_size,
        } = value;
        let scope = self.scope;
        let share = |text: &str| {
            let number = text.trim().trim_end_matches('%').parse().ok();
            (number.filter(|it| (0.0..=100.0).contains(it)))
                .ok_or_else(|| Problem::new("expected a number from 0 to 100"))
        };
        Ok(Mirror {
            pool: self.pool(&pool.required("pool", spot)?)?,
            percent: scope.or(&percent, "100", share)?,
            body_size: scope.or(&body_size, "1MiB", |it| scope.size(it))?,
        })
    }
}

/// Counters in the store are named by this, so for a host and a `path` it must never change.
fn identity(route: &Matcher) -> Vec<Vec<u8>> {
    let hosts = route.hosts.iter().flat_map(|host| match host {
        HostPattern::Any => ["", ""],
        HostPattern::Exact(host) => [host, ""],
        HostPattern::Wildcard(suffix) => ["", suffix],
    });
    let mut parts: Vec<Vec<u8>> = hosts.map(Into::into).collect();
    match &route.path {
        PathPattern::Segments(path) => parts.extend(path_segments(path).map(Into::into)),
        other => parts.extend([Vec::new(), other.key().into(), other.to_string().into()]),
    }
    parts.extend(route.conditions.iter().map(|it| it.identity().into()));
    parts
}

pub fn timeouts(
    keys: file::RouteTimeouts,
    timeouts: &mut RouteTimeouts,
    scope: &Scope,
) -> Result<()> {
    let file::RouteTimeouts {
        connect,
        r#try,
        response,
        stream_idle,
    } = keys;
    let read = |key| scope.optional(key, |text| duration(text).map(Some));
    set(&mut timeouts.connect, read(&connect)?);
    set(&mut timeouts.attempt, read(&r#try)?);
    set(&mut timeouts.response, read(&response)?);
    set(&mut timeouts.stream_idle, read(&stream_idle)?);
    Ok(())
}

pub fn upgrades(list: file::List<Text>, scope: &Scope) -> Result<Option<Vec<String>>> {
    let read = |list: At<Vec<Text>>| {
        list.value
            .iter()
            .map(|it| scope.read(it, protocol))
            .collect()
    };
    list.0.map(read).transpose()
}

/// A name, perhaps with a version, as in `Upgrade` (RFC 9110, section 7.8).
fn protocol(text: &str) -> Result<String> {
    let (name, version) = text.split_once('/').unwrap_or((text, "0"));
    ensure(
        token(name).is_ok() && token(version).is_ok(),
        "expected a protocol's name, like `tcp` or `SPDY/3.1`",
    )?;
    ensure(
        !matches!(&*name.to_ascii_lowercase(), "h2c" | "h2" | "http" | "tls"),
        "this tunnel would carry further requests past every route and limit",
    )?;
    Ok(text.into())
}
