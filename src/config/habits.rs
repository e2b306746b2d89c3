//! What people write out of habit from nginx, HAProxy, Caddy, shells and Kubernetes, and what it
//! is here.

use super::error::Problem;

/// A key or a value of Cirque's, and the words that others have for it.
#[rustfmt::skip]
const WORDS: &[(&str, &[&str])] = &[
    ("least_requests", &["least_conn", "leastconn", "least_connections", "least_request"]),
    ("round_robin", &["roundrobin", "rr", "static-rr", "wrr", "weighted_round_robin"]),
    ("hash", &["ip_hash", "client_ip_hash", "source", "uri", "ring_hash", "maglev", "consistent"]),
    ("peak_ewma", &["ewma", "least_time"]),
    ("http1", &["h1", "http/1.1", "http"]),
    ("http2", &["h2", "h2c", "grpc", "http/2"]),
    ("listeners", &["listen", "bind", "frontend", "frontends", "entrypoints", "port"]),
    ("address", &["listen", "bind", "port", "url", "server"]),
    ("pools", &["upstream", "upstreams", "backend", "backends", "clusters", "services"]),
    ("backends", &["server", "servers", "upstreams", "endpoints", "targets"]),
    ("routes", &["location", "locations", "server", "servers", "sites", "rules"]),
    ("pool", &["proxy_pass", "reverse_proxy", "upstream", "backend", "use_backend"]),
    ("host", &["server_name", "domain", "domains"]),
    ("path", &["location"]),
    ("path_prefix", &["path_beg", "prefix"]),
    ("path_regex", &["path_reg", "regex"]),
    ("files", &["root", "alias", "file_server", "try_files", "static"]),
    ("respond", &["return"]),
    ("auth", &["auth_basic", "auth_request", "basic_auth", "basicauth", "forward_auth"]),
    ("request_headers", &["proxy_set_header", "header_up"]),
    ("response_headers", &["add_header", "header_down", "expires"]),
    ("rewrite_location", &["proxy_redirect"]),
    ("rewrite_cookie_path", &["proxy_cookie_path"]),
    ("intercept_errors", &["proxy_intercept_errors"]),
    ("body_size", &["client_max_body_size", "max_body_size"]),
    ("compress", &["gzip", "encode"]),
    ("rate_limit", &["limit_req"]),
    ("cache", &["proxy_cache"]),
    ("affinity", &["sticky", "stick"]),
    ("health", &["check", "httpchk", "healthcheck", "health_check"]),
    ("retry_on", &["proxy_next_upstream", "retry-on", "lb_retry_match"]),
    ("retry_unsafe", &["non_idempotent"]),
    ("eject", &["outlier_detection", "max_fails", "observe"]),
    ("try", &["per_try_timeout"]),
    ("request.target", &["request.uri", "request.url"]),
    ("tls", &["ssl", "https"]),
    ("threads", &["worker_processes", "workers", "nbthread"]),
    ("connections", &["maxconn", "worker_connections"]),
];

/// A variable of Cirque's, and its names in nginx (`$`), HAProxy (`%[]`) and Caddy (`{}`).
#[rustfmt::skip]
const VARIABLES: &[(&str, &[&str])] = &[
    ("client.ip", &["$remote_addr", "$proxy_add_x_forwarded_for", "%[src]", "{remote_host}", "{client_ip}", "{remote}"]),
    ("client.port", &["$remote_port", "%[src_port]", "{remote_port}"]),
    ("listener.port", &["$server_port", "%[dst_port]"]),
    ("request.scheme", &["$scheme", "{scheme}"]),
    ("request.host", &["$host", "$server_name", "{host}"]),
    ("request.authority", &["$http_host", "%[hdr(host)]", "%[req.hdr(host)]", "{hostport}"]),
    ("request.method", &["$request_method", "%[method]", "{method}"]),
    ("request.path", &["$uri", "$document_uri", "%[path]", "{path}"]),
    ("request.query", &["$args", "$query_string", "%[query]", "{query}"]),
    ("request.target", &["$request_uri", "%[pathq]", "%[capture.req.uri]", "{uri}"]),
    ("request.protocol", &["$server_protocol"]),
    ("request.id", &["$request_id", "%[unique-id]"]),
    ("auth.user", &["$remote_user"]),
    ("backend.address", &["$upstream_addr", "$proxy_host", "{upstream_hostport}"]),
    ("cache.status", &["$upstream_cache_status"]),
    ("response.status", &["$status"]),
    ("response.bytes", &["$body_bytes_sent"]),
    ("response.seconds", &["$request_time"]),
    ("time.common", &["$time_local"]),
    ("time.iso", &["$time_iso8601"]),
];

const BOTH_KINDS: &str =
    "write `${NAME}` for the environment's variables, and such as `${client.ip}` for a request's";

/// What Cirque may call the thing that others call `word`.
pub fn equivalents(word: &str) -> impl Iterator<Item = &'static str> {
    let known = WORDS
        .iter()
        .filter(move |(_, theirs)| theirs.contains(&word));
    known.map(|(ours, _)| *ours)
}

/// A warning about the first thing in a value that would be a variable elsewhere.
pub fn variable_in(value: &str) -> Option<Problem> {
    let mut starts = value.match_indices(['$', '%', '{']).map(|(at, _)| at);
    let found = starts.find_map(|at| {
        let (before, text) = value.split_at(at);
        if before.ends_with('$') {
            return None;
        }
        // In the middle of a word, it is more likely a part of a password, which must not be shown.
        let begins_word = !before.ends_with(|c: char| c.is_ascii_alphanumeric());
        of_a_proxy(text).or_else(|| of_the_environment(text).filter(|_| begins_word))
    });
    let Some((written, ours)) = found else {
        // One word could be a password, and so is not quoted.
        let is_name = |it: &str| match it.strip_prefix('(').and_then(|it| it.strip_suffix(')')) {
            Some(name) => name == word(name),
            None => {
                it.len() > 2 && it == word(it) && it.starts_with(char::is_alphabetic) && is_word(it)
            }
        };
        let is_unfilled = (value.contains("{{") && value.contains("}}"))
            || value.contains("{http.")
            || value.strip_prefix('$').is_some_and(is_name);
        let problem = Problem::new("this is plain text here, and its placeholder is not filled in");
        return is_unfilled.then(|| problem.help(BOTH_KINDS));
    };
    let problem = Problem::new(format!(
        "`{written}` is plain text here, and not a variable"
    ));
    // A name in lower case is more likely one of nginx's, which has none like it here.
    Some(
        match ours.contains(|c: char| c == '.' || c.is_ascii_uppercase()) {
            true => problem.help(format!("for the variable, write `${{{ours}}}`")),
            false => problem.help(BOTH_KINDS),
        },
    )
}

/// Advice for `${name}`, which nginx allows in place of `$name`.
pub fn nginx_variable(name: &str) -> Option<String> {
    let (_, ours) = of_a_proxy(&format!("${name}"))?;
    Some(format!(
        "for nginx's variable of this name, write `${{{ours}}}`"
    ))
}

/// The variable at the start of `text`, and Cirque's name for it.
fn of_a_proxy(text: &str) -> Option<(&str, String)> {
    let written = match text.as_bytes().first()? {
        b'$' => &text[..1 + word(&text[1..]).len()],
        b'%' => &text[..=text.find(']')?],
        _ => &text[..=text.find('}')?],
    };
    let listed = VARIABLES
        .iter()
        .find(|(_, theirs)| theirs.contains(&written));
    let ours = match written.split_once('_') {
        _ if listed.is_some() => listed?.0.into(),
        Some(("$http", name)) => format!("header.{}", name.replace('_', "-")),
        Some(("$cookie", name)) => format!("cookie.{name}"),
        Some(("$arg", name)) => format!("query.{name}"),
        _ => return None,
    };
    Some((written, ours))
}

/// `$NAME` as in a shell, `$(NAME)` as in Kubernetes, or `{$NAME}` and `{env.NAME}` as in Caddy.
fn of_the_environment(text: &str) -> Option<(&str, String)> {
    let forms = [("$(", ")"), ("{$", "}"), ("{env.", "}"), ("$", "")];
    forms.into_iter().find_map(|(open, close)| {
        let name = word(text.strip_prefix(open)?);
        // Only what reads as words is quoted. A password may well begin with `$`.
        let is_capitals = name.len() > 2 && name.chars().all(|c| c.is_ascii_uppercase());
        let is_usual = name.split('_').all(is_word) && (name.contains('_') || is_capitals);
        let written = text.get(..open.len() + name.len() + close.len())?;
        (is_usual && written.ends_with(close)).then(|| (written, name.into()))
    })
}

/// Unlike a random string, a word has few digits among its letters.
fn is_word(text: &str) -> bool {
    let letters = text.split(|c: char| c.is_ascii_digit());
    (1..=2).contains(&letters.filter(|run| !run.is_empty()).count())
}

fn word(text: &str) -> &str {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    &text[..end.unwrap_or(text.len())]
}

/// For `$1` in a URL, under a regex.
pub fn capture_in(url: &str) -> Option<Problem> {
    let mut after_dollars = url.split('$').skip(1);
    let number = after_dollars.find_map(|rest| rest.chars().next().filter(char::is_ascii_digit))?;
    let cause = format!("`${number}` is plain text here, and not a capture");
    Some(Problem::new(cause).help(format!("for the capture, write `${{match.{number}}}`")))
}

/// nginx and HAProxy read `10m` as a power of 1,024.
pub fn size(text: &str, bytes: u64) -> Option<Problem> {
    let number = text.trim().strip_suffix(['k', 'K', 'm', 'M', 'g', 'G'])?;
    let unit = text.trim()[number.len()..].to_ascii_uppercase();
    let cause = format!("this is {bytes} bytes here, and not a power of 1,024 as in nginx");
    let advice = format!("write `{number}{unit}iB` for that, or `{number}{unit}B` to keep it");
    Some(Problem::new(cause).help(advice))
}

/// For a `path_regex` that is valid as it is written.
pub fn path_regex(text: &str) -> Option<Problem> {
    let is_decoded = |after: &str| {
        let escape = after
            .get(..2)
            .filter(|it| it.bytes().all(|b| b.is_ascii_hexdigit()));
        escape.is_some_and(|it| !matches!(it, "2F" | "25"))
    };
    let (cause, advice) = match text {
        _ if text.starts_with('~') => (
            "`~` is part of the regex here",
            "leave it out; `(?i)` ignores case",
        ),
        _ if text.contains("\\?") => (
            "a regex is matched with the path, and not the query",
            "use `when.query`",
        ),
        _ if text.contains("//") => (
            "a regex is matched after `//` has become `/`",
            "write one slash",
        ),
        _ if text.split('%').skip(1).any(is_decoded) => (
            "a regex is matched with the decoded path",
            "write the character itself",
        ),
        _ => return None,
    };
    Some(Problem::new(cause).help(advice))
}

/// For a host that is valid as it is written.
pub fn host(name: &str) -> Option<Problem> {
    let cause = format!("this matches only a request for a host that is named `{name}`");
    matches!(name, "_" | "default_server" | "default")
        .then(|| Problem::new(cause).help("for any host, leave `host` out"))
}

/// Advice for a host that is refused.
pub fn refused_host(text: &str) -> Option<&'static str> {
    match text {
        _ if text.starts_with('.') => {
            Some("for a name and all under it, write `[example.com, \"*.example.com\"]`")
        }
        _ if text.starts_with('~') => {
            Some("for a regex, write `when: {header: {Host: {regex: ...}}}`")
        }
        _ if text.contains([' ', ',']) => Some("write several as a list: `[a.example, b.example]`"),
        _ => None,
    }
}

/// Advice for a path that is refused.
pub fn refused_path(text: &str) -> Option<&'static str> {
    match text.as_bytes() {
        [b'=', ..] => Some("for one path alone, use `path_exact`"),
        [b'^', b'~', ..] => Some("for a prefix that wins over regexes, add `priority: 1`"),
        [b'~' | b'^' | b'*', ..] => Some("for a regex, use `path_regex`"),
        _ => None,
    }
}
