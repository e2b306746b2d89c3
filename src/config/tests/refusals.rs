use super::*;

#[test]
fn bad_top_level_values_are_refused() {
    for (keys, words) in [
        ("threads: 0", "from 1 to 1024"),
        ("threads: 1025", "from 1 to 1024"),
        ("threads:", "empty"),
        ("express: maybe", "`true` or `false`"),
        ("shutdown_timeout: 30", "no unit"),
        ("shutdown_timeout: 5M", "minutes or months"),
        ("shutdown_timeout: 2y", "at most 1 year"),
        ("shutdown_timeout: 18446744073709551615s 1000ms", "digits"),
        ("shutdown_timeout: -1s", "expected a duration"),
        ("access_log: {to: stderr}", "`none`"),
        ("limits: {header_size: 1023}", "1KiB to 512KiB"),
        ("limits: {header_size: 513KiB}", "1KiB to 512KiB"),
        ("limits: {streams: 0}", "from 1 to 4096"),
        ("via: maybe", "`true` or `false`"),
        ("routes: [{pool: web, upgrades: [H2C]}]", "past every route"),
        (
            "routes: [{pool: web, upgrades: [TLS/1.2]}]",
            "past every route",
        ),
        (
            "routes: [{pool: web, upgrades: ['a, h2c']}]",
            "protocol's name",
        ),
        ("limits: {body_size: 0}", "cannot be zero"),
        ("limits: {header_timeout: 0s}", "at least 1ms"),
        ("caches: {stats: {ttl: 0s}}", "at least 1ms"),
        ("admin: {address: 0.0.0.0:8080, token: t}", "clashes"),
        ("admin: {address: 0.0.0.0:9090}", "needs a `token`"),
        ("admin: {address: 127.0.0.1:9090, token: ''}", "empty"),
        ("admin: {address: 127.0.0.1:9090, token: null}", "empty"),
        (
            "admin: {address: 127.0.0.1:9090, token: a b}",
            "printable ASCII",
        ),
        ("admin:", "expected a mapping"),
        ("admin: {}", "`address` is missing"),
        ("routes: []", "`routes` is empty"),
        ("routes: [{path: /}]", "`pool`"),
        (
            "routes: [{pool: web, path: /a}, {pool: web, path: /a/}]",
            "same host and path",
        ),
    ] {
        refused(&top(keys), 3, words);
    }
}

#[test]
fn bad_pool_values_are_refused() {
    for (keys, words) in [
        ("retries: 11", "from 0 to 10"),
        ("hash: {header: X}", "needs `balance: hash`"),
        ("health: {rise: 0}", "from 1 to"),
        ("health: {host: a}", "needs `path`"),
        ("health: {status: 200}", "needs `path`"),
        ("health: {body_contains: a}", "needs `path`"),
        ("health: {path: up}", "starts with `/`"),
        ("health: {path: \"/a\\r\\nX: y\"}", "request line"),
        ("health: {path: /, host: \"a:80\\r\\n\"}", "host name"),
        ("connections: {max: 0}", "from 1 to"),
    ] {
        refused(&pool(keys), 5, words);
    }
    refused(
        &pool("balance: hash\n    hash: {header: a, query: b}"),
        6,
        "only one of",
    );
    refused(
        &pool("balance: hash\n    hash: {header: a b}"),
        6,
        "header or cookie name",
    );
    for (list, words) in [
        ("", "`backends` is empty"),
        ("127.0.0.1", "port"),
        ("127.0.0.1:0", "from 1 to 65535"),
        ("127.0.0.1:1, 127.0.0.1:1", "same name"),
        ("{address: 127.0.0.1:1, weight: 1001}", "from 1 to 1000"),
        ("{address: 127.0.0.1:1, name: a/b}", "a name may hold"),
        ("{address: 127.0.0.1:1, name: ..}", "cannot be"),
        ("[127.0.0.1:1]", "for an item of `backends`"),
    ] {
        refused(&backends(list), 4, words);
    }
    refused(
        &format!("{LISTENER}pools: {{a b: {{}}}}"),
        2,
        "a name may hold",
    );
}

#[test]
fn bad_routes_are_refused() {
    for (keys, words) in [
        ("host: 'a.com:80'", "leave the port out"),
        ("host: 'http://a.com'", "no scheme"),
        ("host: a.*.com", "first label"),
        ("host: a..com", "host name"),
        ("host: bücher.example", "xn--"),
        ("path: api", "starts with `/`"),
        ("path: /api/*", "already matches"),
        ("path: '/a?b'", "no query"),
    ] {
        refused(&route(keys), 3, words);
    }
}

#[test]
fn required_sections_are_named() {
    refused("", 1, "`listeners` is missing");
    refused(LISTENER, 1, "`pools` is missing");
    refused(
        &format!("{}  api: {{backends: [127.0.0.1:1]}}", pool("")),
        1,
        "`routes` is missing",
    );
}

#[test]
fn flags_are_validated_and_blamed() {
    let listen = ["127.0.0.1:80".parse().unwrap()];
    let error = |backends: &[String]| {
        Config::from_flags(&listen, backends)
            .unwrap_err()
            .to_string()
    };
    assert_eq!(
        error(&["127.0.0.1:0".into()]),
        "--backend 127.0.0.1:0: a port is from 1 to 65535"
    );
    assert!(error(&[]).contains("one --backend"));
    assert!(!error(&["http://me:hunter2@127.0.0.1".into()]).contains("hunter2"));
}

#[test]
fn flags_cannot_make_the_balancer_its_own_backend() {
    for (listen, backend, refused) in [
        ("127.0.0.1:8080", "127.0.0.1:8080", true),
        ("127.0.0.1:8080", "http://localhost:8080", true),
        ("0.0.0.0:8080", "127.0.0.1:8080", true),
        ("0.0.0.0:8080", "127.0.0.1:8081", false),
        ("0.0.0.0:8080", "192.0.2.1:8080", false),
        ("127.0.0.2:8080", "localhost:8080", false),
    ] {
        let config = Config::from_flags(&[listen.parse().unwrap()], &[backend.into()]);
        let named = config.err().map(|e| e.to_string().contains("itself"));
        assert_eq!(named, refused.then_some(true), "{listen} {backend}");
    }
}

#[cfg(not(feature = "kubernetes"))]
#[test]
fn a_build_without_kubernetes_says_how_to_get_it() {
    let text = "listeners: 8080\npools: {web: {discovery: {kubernetes: {service: web}}}}";
    refused(text, 2, "--features kubernetes");
}
