//! Retries, ejection and probes.

use super::*;

#[test]
fn nothing_is_retried_or_ejected_for_a_status_unless_the_file_asks() {
    let pool = valid(&pool("retries: 2")).pools.remove(0);
    assert_eq!(pool.retry_on, RetryOn::default());
    assert_eq!(pool.attempt_limit(&pool.timeouts), None);
    assert!(pool.eject.statuses.is_empty() && !pool.eject.slow);
    assert_eq!(pool.when_all_down, WhenAllDown::Refuse);
}

#[test]
fn either_try_or_timeout_limits_an_attempt() {
    for (keys, limit) in [
        ("timeouts: {try: 2s}", Some(2)),
        ("timeouts: {try: 2s}\n    retry_on: [503, TIMEOUT]", Some(2)),
        ("timeouts: {try: 2s}\n    retry_on: 503", None),
        ("retry_on: timeout", Some(20)),
    ] {
        let pool = valid(&pool(keys)).pools.remove(0);
        assert_eq!(
            pool.attempt_limit(&pool.timeouts),
            limit.map(secs),
            "{keys}"
        );
    }
}

#[test]
fn what_cannot_work_is_refused() {
    for (keys, words) in [
        ("retry_on: [http_503]", "expected `timeout`, or a status"),
        ("retry_on: [200]", "from 400 to 599"),
        ("retry_on: []", "the list is empty"),
        ("proxy_next_upstream: timeout", "`retry_on`"),
        ("eject: {statuses: [timeout]}", "from 400 to 599"),
        ("eject: {max_percent: 101}", "from 0 to 100"),
        ("when_all_down: tri", "`try`"),
        ("health: {port: 0}", "from 1 to 65535"),
        ("health: {method: HEAD}", "needs `path`"),
        ("health: {headers: {A: b}}", "needs `path`"),
        (
            "health: {path: /, method: CONNECT}",
            "cannot use this method",
        ),
        (
            "health: {path: /, method: HEAD, body_contains: a}",
            "has no body",
        ),
        ("health: {path: /, headers: {Content-Length: 1}}", "framing"),
        (
            "health: {path: /, headers: {A: \"b\\r\\nC: d\"}}",
            "line breaks",
        ),
        (
            "health: {path: /, host: a, headers: {Host: b}}",
            "only one `Host`",
        ),
        ("health: {grpc: {}, path: /}", "gRPC"),
        ("health: {grpc: {}, protocol: http1}", "needs `http2`"),
    ] {
        refused(&pool(keys), 5, words);
    }
    let on_a_socket = backends("'unix:/run/app.sock'") + "    health: {port: 80}";
    refused(&on_a_socket, 5, "no other port");
    let redirect = top("routes: [{redirect: {to: 'https://a.test'}, retry_unsafe: true}]");
    refused(&redirect, 3, "no effect");
}

#[test]
fn what_has_no_effect_is_warned_of() {
    let warnings =
        |keys| valid(&(backends("10.0.0.1:1, 10.0.0.2:1, 10.0.0.3:1") + "    " + keys)).warnings;
    for (keys, words) in [
        ("retry_on: 503\n    retries: 0", "`retries: 0`"),
        ("retry_on: 503\n    timeouts: {try: 1s}", "lists `timeout`"),
        ("timeouts: {try: 1m}", "shorter than `response`"),
        ("eject: {after: 0, slow: true}", "`after: 0`"),
        ("eject: {max_percent: 33}", "one backend needs 34"),
    ] {
        assert!(warnings(keys).concat().contains(words), "{keys}");
    }
    let sound = "retry_on: [5xx, timeout]\n    eject: {max_percent: 34%}\n    health: {grpc: {service: ''}}";
    assert_eq!(warnings(sound), [""; 0]);
}
