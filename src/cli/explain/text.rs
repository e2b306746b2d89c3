//! An explanation, for a person: one step after another, in the order in which they are taken.

use crate::cli::terminal::table;
use crate::proxy::explain::{
    Affinity, Asked, Cache, ChosenRoute, Edits, Explanation, Header, Lost, Match, Outcome, Pool,
    RateLimit, RouteOption, Tls,
};

const BACKENDS_SHOWN: usize = 8;
const MISSES_SHOWN: usize = 20;

pub fn of(explanation: &Explanation) -> String {
    let Explanation {
        request,
        tls,
        lane,
        route,
        misses,
        guards,
        rate_limit,
        options,
        cache,
        pool,
        affinity,
        request_headers,
        response_headers,
        compression,
        outcome,
    } = explanation;
    let coding = |coding| vec![format!("{coding}, if the response is of a kind that gains")];
    let steps = [
        ("request", request.as_ref().map(asked)),
        ("tls", tls.as_ref().map(self::tls)),
        ("lane", Some(vec![format!("{}: {}", lane.name, lane.why)])),
        ("route", route.as_ref().map(self::route)),
        ("no match", Some(self::misses(misses))),
        ("guards", Some(guards.iter().map(option).collect())),
        ("rate limit", rate_limit.as_ref().map(self::rate_limit)),
        ("options", Some(options.iter().map(option).collect())),
        ("cache", cache.as_ref().map(self::cache)),
        ("pool", pool.as_ref().map(self::pool)),
        ("affinity", affinity.as_ref().map(self::affinity)),
        ("request edits", request_headers.as_ref().map(edits)),
        ("response edits", response_headers.as_ref().map(edits)),
        ("compression", compression.as_ref().map(coding)),
        ("outcome", Some(self::outcome(outcome, cache.as_ref()))),
    ];
    let mut rows = Vec::new();
    for (mut label, lines) in steps {
        for line in lines.unwrap_or_default() {
            rows.push(vec![std::mem::take(&mut label).into(), line]);
        }
    }
    table(&rows, 0..0)
}

fn asked(asked: &Asked) -> Vec<String> {
    let Asked {
        method,
        host,
        target,
        normal_path,
        version,
        client,
        listener,
        has_listener,
        from_trusted_proxy,
    } = asked;
    let mut lines = vec![format!("{method} {host}{target} {version}, from {client}")];
    lines.extend(
        listener
            .iter()
            .map(|name| format!("by the listener {name}")),
    );
    if !has_listener {
        lines.push("no listener takes this URL's scheme, so no client could send it".into());
    }
    if *from_trusted_proxy {
        lines.push("a trusted proxy sends it, so its forwarded headers are believed".into());
    }
    if target.split('?').next() != Some(normal_path) {
        lines.push(format!("routed as {normal_path}"));
    }
    lines
}

fn tls(tls: &Tls) -> Vec<String> {
    let lines = [
        tls.certificate
            .as_ref()
            .map(|file| format!("the certificate in {file}")),
        tls.acme
            .as_ref()
            .map(|name| format!("a certificate that ACME orders for {name}")),
        (!tls.covers_host).then(|| {
            "no certificate covers this host, so a client would refuse the handshake".into()
        }),
        (tls.client_auth != "none").then(|| format!("a client certificate is {}", tls.client_auth)),
        tls.http3.then(|| "HTTP/3 is offered with Alt-Svc".into()),
    ];
    lines.into_iter().flatten().collect()
}

fn route(route: &ChosenRoute) -> Vec<String> {
    let beaten = route
        .beats
        .iter()
        .map(|other| format!("not {}", lost(other)));
    [rule(&route.rule)].into_iter().chain(beaten).collect()
}

/// Those that came nearest are shown first.
fn misses(misses: &[Lost]) -> Vec<String> {
    let mut nearest: Vec<_> = misses.iter().collect();
    nearest.sort_by_key(|it| std::cmp::Reverse(it.nearness));
    let shown = nearest.into_iter().take(MISSES_SHOWN).map(lost);
    let rest = misses.len().saturating_sub(MISSES_SHOWN);
    shown
        .chain((rest > 0).then(|| format!("and {rest} more, which --json lists")))
        .collect()
}

fn lost(lost: &Lost) -> String {
    format!("{}; {}", rule(&lost.rule), lost.why)
}

fn rule(rule: &Match) -> String {
    let Match {
        place,
        name,
        host,
        path_key,
        path,
        conditions,
        priority,
        ..
    } = rule;
    let name = name
        .as_ref()
        .map_or_else(String::new, |name| format!(" ({name})"));
    let mut parts = vec![
        format!("{place}{name}: host {host}"),
        format!("{path_key} {path}"),
    ];
    parts.extend(conditions.iter().cloned());
    parts.extend((*priority != 0).then(|| format!("priority {priority}")));
    parts.join(", ")
}

fn option(RouteOption { key, effect }: &RouteOption) -> String {
    format!("{key}: {effect}")
}

fn rate_limit(limit: &RateLimit) -> Vec<String> {
    let (requests, per, burst) = (limit.requests, &limit.per, limit.burst);
    let header = limit.header.as_ref();
    let header = header.map_or_else(String::new, |name| format!("header {name}, or else by "));
    let scope = if limit.shared {
        "all replicas"
    } else {
        "each replica"
    };
    vec![format!(
        "{requests} per {per}, burst {burst}, on {scope}; counted by {header}client address"
    )]
}

fn cache(cache: &Cache) -> Vec<String> {
    if !cache.consulted {
        return vec![format!("not consulted: {}", cache.why)];
    }
    let default_ttl = cache.default_ttl.as_deref().unwrap_or("guessed");
    let stale_if_error = cache.stale_if_error.as_deref().unwrap_or_default();
    let while_revalidating = cache.stale_while_revalidate.as_deref().unwrap_or_default();
    let key = cache.key.iter().map(|part| match &part.value {
        Some(value) => format!("{} {value}", part.name),
        None => part.name.clone(),
    });
    let mut lines = vec![
        format!("consulted: {}", cache.why),
        format!("key: {}", key.collect::<Vec<_>>().join(", ")),
        format!(
            "default_ttl {default_ttl}, stale_if_error {stale_if_error}, \
            stale_while_revalidate {while_revalidating}"
        ),
    ];
    let ttl = cache.ttl.iter();
    lines.extend(ttl.map(|(statuses, ttl)| format!("ttl {ttl} for {statuses}")));
    lines.push(match &cache.response {
        Some(it) if it.stored => format!("this {} is stored: {}", it.status, it.why),
        Some(it) => format!("this {} is not stored: {}", it.status, it.why),
        None => "to see whether an answer is stored, give it with --response-header".into(),
    });
    lines
}

fn pool(pool: &Pool) -> Vec<String> {
    let hashed = pool.hashed.as_ref();
    let hashed = hashed.map_or_else(String::new, |key| format!(" of {key}"));
    let (shown, rest) = pool
        .backends
        .split_at(pool.backends.len().min(BACKENDS_SHOWN));
    let mut line = format!(
        "{}: {}{hashed} over {}",
        pool.name,
        pool.balance,
        pool.discovery
            .as_ref()
            .map_or(shown.join(", "), |it| format!("the backends from {it}"))
    );
    if !rest.is_empty() {
        line += &format!(" and {} more", rest.len());
    }
    let all_down =
        (pool.tries_when_all_down).then(|| "they are tried even if all fail their probes".into());
    [line]
        .into_iter()
        .chain(pool.retries.clone())
        .chain(all_down)
        .chain(
            pool.proxy_protocol
                .map(|it| format!("a PROXY header ({it}) names the client")),
        )
        .collect()
}

fn affinity(affinity: &Affinity) -> Vec<String> {
    let (mode, source, ttl) = (affinity.mode, &affinity.source, &affinity.ttl);
    let strict = if affinity.strict { ", strict" } else { "" };
    let hint = if affinity.hint { ", with hints" } else { "" };
    vec![
        format!("{mode} mode, by {source}, ttl {ttl}{strict}{hint}"),
        affinity.why.clone(),
    ]
}

fn edits(Edits { set, add, remove }: &Edits) -> Vec<String> {
    let kinds = [("set", set), ("add", add), ("remove", remove)].into_iter();
    let used = kinds.filter(|(_, names)| !names.is_empty());
    used.map(|(verb, names)| format!("{verb} {}", names.join(", ")))
        .collect()
}

fn outcome(outcome: &Outcome, cache: Option<&Cache>) -> Vec<String> {
    let line = match outcome {
        Outcome::Forward {
            method,
            target,
            headers,
        } => {
            let opening = match cache.is_some_and(|cache| cache.consulted) {
                true => "answered from the cache, or else forwarded as",
                false => "forwarded as",
            };
            let lines = [opening.into(), format!("  {method} {target}")];
            return lines
                .into_iter()
                .chain(headers.iter().map(header))
                .collect();
        }
        Outcome::CacheOnly => "answered from the cache, or else refused with 504".into(),
        Outcome::Tcp { tls, close_on_down } => {
            let how = match *tls {
                "ended" => "its TLS ends here, and its bytes go to a backend",
                "passed" => "its TLS goes to a backend unopened",
                _ => "its bytes go to a backend as they are",
            };
            let until = if *close_on_down {
                ", until that goes down"
            } else {
                ""
            };
            format!("{how}{until}")
        }
        Outcome::Redirect { status, location } => format!("redirected with {status} to {location}"),
        Outcome::Respond { status } => format!("answered by Cirque with {status}"),
        Outcome::File { status, path } => format!("answered with {status} from the file {path}"),
        Outcome::Redis { key } => format!("answered with the value of the Redis key {key}"),
        Outcome::Refuse {
            status,
            failure,
            why,
        } => format!("refused with {status} ({failure}): {why}"),
    };
    vec![line]
}

fn header(
    Header {
        name,
        value,
        withheld,
    }: &Header,
) -> String {
    match value {
        Some(value) => format!("  {name}: {value}"),
        None => format!("  {name}: ({})", withheld.unwrap_or_default()),
    }
}
