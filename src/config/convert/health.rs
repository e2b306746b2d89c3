//! A pool's probe.

use std::ops::RangeInclusive;

use crate::config::error::Result;
use crate::config::file::{self, Texts};
use crate::config::scope::Scope;
use crate::config::value::{count, duration, host_header, request_target, status_range};
use crate::config::{Health, HttpCheck, Store};

const NEEDS_PATH: &str = "this key needs `path`, without which the check is only a TCP connect";

pub fn health(health: file::Health, store: &Store, scope: &Scope) -> Result<Health> {
    let file::Health {
        interval,
        timeout,
        rise,
        fall,
        path,
        host,
        status,
        body_contains,
        share,
    } = health;
    let http = match scope.optional(&path, request_target)? {
        Some(path) => Some(HttpCheck {
            path,
            host: scope.optional(&host, host_header)?,
            status: statuses(status, scope)?,
            body_contains: scope.optional(&body_contains, |text| Ok(text.into()))?,
        }),
        None => {
            host.forbid(NEEDS_PATH)?;
            body_contains.forbid(NEEDS_PATH)?;
            status.forbid(NEEDS_PATH)?;
            None
        }
    };
    Ok(Health {
        interval: scope.or(&interval, "2s", duration)?,
        timeout: scope.or(&timeout, "2s", duration)?,
        rise: scope.or(&rise, "2", count)?,
        fall: scope.or(&fall, "3", count)?,
        http,
        share: super::store::sharing(&share, store, scope)?,
    })
}

fn statuses(status: Texts, scope: &Scope) -> Result<Vec<RangeInclusive<u16>>> {
    Ok(scope.each(status, status_range)?.unwrap_or(vec![200..=399]))
}
