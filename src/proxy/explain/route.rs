//! A route's options.

use super::{Edits, Guard, RateLimit, RouteOption, duration, statuses};
use crate::config::{self, Action, Auth, Config, Files, HeaderEdits, Rewrite, Route};
use crate::proxy::client::Client;
use crate::telemetry::trace::Sampling;
use crate::template::Template;
use crate::wire::Request;

pub fn guards(route: &Route, config: &Config, client: &Client) -> Vec<Guard> {
    let address = route.access.is_restricted().then(|| {
        let verdict = if route.access.admits(client.known_ip()) {
            "is let in"
        } else {
            "is refused"
        };
        ("allow and deny", format!("{} {verdict}", client.address))
    });
    let cors = (route.cors.as_ref()).map(|it| ("cors", format!("for {}", it.origins.join(", "))));
    let auth = route.auth.as_ref().map(|auth| match auth {
        Auth::Basic(basic) => (
            "auth.basic",
            format!(
                "a name and password from the file, which has {}",
                basic.users.len()
            ),
        ),
        Auth::Forward(forward) => {
            let mut effect = format!(
                "pool {} decides, and is taken to allow it",
                config.pools[forward.pool].name
            );
            if !forward.copy_headers.is_empty() {
                effect += &format!("; only it can give {}", forward.copy_headers.join(", "));
            }
            ("auth.forward", effect)
        }
    });
    listed([address, cors, auth])
}

/// `target` is the request's, after any rewrite.
pub fn options(route: &Route, config: &Config, target: &str) -> Vec<RouteOption> {
    let pool = |index: usize| &config.pools[index].name;
    let split = match &route.action {
        Action::Split(shares) => Some(
            shares
                .iter()
                .map(|(it, weight)| format!("{} {weight}", pool(*it))),
        ),
        _ => None,
    };
    let split = split.map(|shares| format!("{}; a session stays in its pool", joined(shares)));
    let pages = route.error_pages.iter().map(|(range, _)| statuses(range));
    let whose = if route.intercept_errors {
        "a backend's errors too"
    } else {
        "Cirque's own errors"
    };
    let pages = (!route.error_pages.is_empty()).then(|| format!("{}, for {whose}", joined(pages)));
    let prefixes = |all: &config::Replacements| match all.is_empty() {
        true => "the backend's own URLs become paths".into(),
        false => joined(all.iter().map(|(from, _)| format!("under {from}"))),
    };
    let rewrite = route.rewrite.as_ref().map(|rewrite| match rewrite {
        Rewrite::StripSegments(1) => ("strip_prefix", "1 leading segment is taken off".into()),
        Rewrite::StripSegments(count) => (
            "strip_prefix",
            format!("{count} leading segments are taken off"),
        ),
        Rewrite::StripBytes(_) => ("strip_prefix", "the route's path is taken off".into()),
        Rewrite::To(_) => ("rewrite", "the target is replaced".into()),
    });
    let timeout = |key, value: Option<_>| value.map(|it| (key, duration(it)));
    listed([
        rewrite,
        route.files.as_ref().map(|it| ("files", files(it, target))),
        split.map(|it| ("split", it)),
        route.mirror.map(|it| {
            (
                "mirror",
                format!("{}% is copied to {}", it.percent, pool(it.pool)),
            )
        }),
        route
            .body_size
            .map(|it| ("body_size", bytesize::ByteSize(it).to_string())),
        timeout("timeouts.connect", route.timeouts.connect),
        timeout("timeouts.try", route.timeouts.attempt),
        timeout("timeouts.response", route.timeouts.response),
        timeout("timeouts.stream_idle", route.timeouts.stream_idle),
        (route.retry_unsafe).then(|| {
            (
                "retry_unsafe",
                "it may be sent twice, whatever its method".into(),
            )
        }),
        route
            .rewrite_location
            .as_ref()
            .map(|it| ("rewrite_location", prefixes(it))),
        route
            .rewrite_cookie_path
            .as_ref()
            .map(|it| ("rewrite_cookie_path", prefixes(it))),
        pages.map(|it| ("error_pages", it)),
        (route.is_unlogged).then(|| ("access_log", "the request is left out".into())),
    ])
}

fn files(files: &Files, target: &str) -> String {
    let path = target.split('?').next().unwrap_or_default();
    let mut effect = format!("{path} is looked for in {}", files.root.display());
    if !files.extensions.is_empty() {
        effect += &format!(", also with .{}", files.extensions.join(" or ."));
    }
    if let Some(fallback) = &files.fallback {
        effect += &format!("; the fallback is /{}", fallback.display());
    }
    if let Some(value) = &files.cache_control {
        effect += &format!("; Cache-Control is {value}");
    }
    effect
}

pub fn tracing(settings: &config::Tracing, request: &Request) -> RouteOption {
    let always = config::Tracing {
        sample: 1.0,
        ..settings.clone()
    };
    let which = match Sampling::of(&request.fields, &always) {
        Sampling::Recorded(context) if context.parent.is_some() && settings.follow_parent => {
            "its traceparent has it recorded".into()
        }
        Sampling::Recorded(_) => format!("a share of {} of traces is recorded", settings.sample),
        Sampling::Passed | Sampling::Skipped => {
            "its traceparent keeps it from being recorded".into()
        }
    };
    RouteOption {
        key: "tracing",
        effect: format!("{which}; spans go to {}", settings.collector.url),
    }
}

fn listed<const N: usize>(all: [Option<(&'static str, String)>; N]) -> Vec<RouteOption> {
    let option = |(key, effect)| RouteOption { key, effect };
    all.into_iter().flatten().map(option).collect()
}

fn joined(parts: impl Iterator<Item = String>) -> String {
    parts.collect::<Vec<_>>().join(", ")
}

pub fn rate_limit(limit: &config::RateLimit) -> RateLimit {
    RateLimit {
        requests: limit.requests.get(),
        per: duration(limit.per),
        burst: limit.burst.get(),
        header: limit.header.clone(),
        shared: limit.shared,
    }
}

pub fn edits(edits: &HeaderEdits) -> Option<Edits> {
    let names = |lines: &[(String, Template)]| {
        let mut names: Vec<_> = lines.iter().map(|(name, _)| name.clone()).collect();
        names.dedup();
        names
    };
    (!edits.is_empty()).then(|| Edits {
        set: names(&edits.set),
        add: names(&edits.add),
        remove: edits.remove.clone(),
    })
}
