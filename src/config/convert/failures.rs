//! What a pool does about a backend that fails requests: retries and ejection.

use std::ops::RangeInclusive;

use crate::config::error::{Problem, Result, Spot};
use crate::config::file::{self, Texts};
use crate::config::scope::Scope;
use crate::config::value::{boolean, count_or_zero, duration, number, status_range};
use crate::config::{Address, Backend, Eject, Pool, RetryOn, Statuses};

const ERROR_STATUS: &str =
    "a status from 400 to 599, a class like `5xx`, or a range like `502-504`";

pub fn retry_on(key: Texts, scope: &Scope) -> Result<RetryOn> {
    // `None` stands for `timeout`.
    let cause = |text: &str| match error_status(text) {
        None if !text.trim().eq_ignore_ascii_case("timeout") => Err(Problem::new(format!(
            "expected `timeout`, or {ERROR_STATUS}"
        ))
        .help("a connection that fails or closes is retried without being listed")),
        statuses => Ok(statuses),
    };
    let causes = scope.each(key, cause)?;
    Ok(RetryOn {
        timeout: causes.as_ref().map(|causes| causes.contains(&None)),
        statuses: Statuses(causes.into_iter().flatten().flatten().collect()),
    })
}

fn error_status(text: &str) -> Option<RangeInclusive<u16>> {
    status_range(text).ok().filter(|it| *it.start() >= 400)
}

/// Warns of a `retry_on` or a `timeouts.try`, written at these places, that retries nothing.
pub fn warn_of_idle_retries(
    pool: &Pool,
    listed_at: Option<Spot>,
    try_at: Option<Spot>,
    scope: &Scope,
) {
    let (cause, spot) = if pool.retries == 0 {
        ("this has no effect with `retries: 0`", listed_at.or(try_at))
    } else if pool.retry_on.timeout == Some(false) {
        (
            "`try` has no effect unless `retry_on` lists `timeout`",
            try_at,
        )
    } else if pool.attempt_limit(&pool.timeouts).is_none() {
        (
            "`try` has no effect unless it is shorter than `response`",
            try_at,
        )
    } else {
        return;
    };
    if let Some(spot) = spot {
        scope.warn(Problem::new(cause).at(spot));
    }
}

pub fn eject(keys: file::Eject, backends: &[Backend], scope: &Scope) -> Result<Eject> {
    let file::Eject {
        after,
        r#for,
        statuses,
        slow,
        max_percent,
    } = keys;
    let listed_at = statuses.spot().or(slow.spot());
    let status = |text: &str| {
        error_status(text).ok_or_else(|| Problem::new(format!("expected {ERROR_STATUS}")))
    };
    let percent = |text: &str| number(0..=100)(text.trim().trim_end_matches('%'));
    let eject = Eject {
        after: scope.or(&after, "5", count_or_zero)?,
        duration: scope.or(&r#for, "10s", duration)?,
        statuses: Statuses(scope.each(statuses, status)?.unwrap_or_default()),
        slow: scope.or(&slow, "false", boolean)?,
        max_percent: scope.or(&max_percent, "100", percent)?,
    };
    if let Some(spot) = listed_at.filter(|_| eject.after.is_none()) {
        scope.warn(Problem::new("this has no effect with `after: 0`").at(spot));
    }
    // A host name may stand for any number of backends.
    let is_counted = (backends.iter()).all(|it| !matches!(it.address, Address::Name { .. }));
    if let Some(spot) = max_percent.spot()
        && is_counted
        && backends.len() > 1
        && eject.most_of(backends.len()) == 0
    {
        let help = format!("one backend needs {}", 100_usize.div_ceil(backends.len()));
        let cause = "this is less than one backend, so none is ever ejected";
        scope.warn(Problem::new(cause).at(spot).help(help));
    }
    Ok(eject)
}
