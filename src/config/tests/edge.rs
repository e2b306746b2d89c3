use std::time::UNIX_EPOCH;

use super::certificates::{FAR_FUTURE, Files};
use super::*;

#[test]
fn process_settings_reach_their_fields() {
    let config = valid(&top(
        "pid_file: run/a.pid\nuser: root\ntrusted_proxies: [10.1.2.3/8, '::1']",
    ));
    assert_eq!(config.pid_file, Some("/etc/cirque/run/a.pid".into()));
    assert_eq!(config.user.as_deref(), Some("root"));
    assert_eq!(
        config.trusted_proxies,
        ["10.0.0.0/8", "::1/128"].map(|net| net.parse().unwrap())
    );
    refused(&top("user: no-such-user-here"), 3, "no such user");
    refused(&top("trusted_proxies: [10.0.0.0/33]"), 3, "CIDR");
}

#[test]
fn the_proxy_protocol_needs_someone_to_trust() {
    let text = listeners(
        "{address: 127.0.0.1:1, proxy_protocol: true}, {address: 127.0.0.1:2, h2c: true}",
    );
    refused(&text, 2, "needs `trusted_proxies`");
    let config = valid(&format!("{text}trusted_proxies: [127.0.0.1]"));
    let flags: Vec<_> = config
        .listeners
        .iter()
        .map(|l| (l.proxy_protocol, l.h2c))
        .collect();
    assert_eq!(flags, [(true, false), (false, true)]);
}

#[test]
fn a_certificate_has_its_names_and_expiry() {
    let files = Files::new();
    files.issue("site", &["Example.com", "*.example.com"], FAR_FUTURE);
    files.issue("Plain", &[], FAR_FUTURE);
    let listener =
        |keys: &str| files.parse(&listeners(&format!("{{address: 127.0.0.1:1, {keys}}}")));
    let tls = "tls: {certificates: [{cert: site.pem, key: site.key}, {cert: Plain.pem, key: Plain.key}], client_ca: Plain.pem}";

    let ServerTls {
        certificates,
        clients,
        ..
    } = listener(tls).unwrap().listeners.remove(0).tls.unwrap();
    assert_eq!(
        clients.policies[0].as_ref().unwrap().ca,
        files.read("Plain.pem")
    );
    assert_eq!(certificates[0].path, files.0.path().join("site.pem"));
    assert_eq!(certificates[0].identity.chain, files.read("site.pem"));
    assert_eq!(certificates[0].names, ["example.com", "*.example.com"]);
    assert_eq!(
        certificates[0].validity.expires,
        UNIX_EPOCH + secs(FAR_FUTURE.unsigned_abs())
    );
    assert_eq!(certificates[1].names, ["plain"]);

    for (keys, words) in [
        ("tls: ", "expected a mapping"),
        ("tls: {}", "`certificates` is missing"),
        (
            "tls: {certificates: [{cert: site.pem, key: Plain.key}]}",
            "does not match",
        ),
        (&format!("h2c: true, {tls}"), "without TLS"),
    ] {
        let error = listener(keys).unwrap_err().to_string();
        assert!(
            error.contains("test.yaml:2:") && error.contains(words),
            "{error}"
        );
    }
}

#[test]
fn a_key_pasted_in_place_of_its_path_is_not_shown() {
    let pasted = "store:\n  url: rediss://a\n  tls:\n    ca: ";
    for value in [
        "|\n      -----BEGIN hunter2\n      hunter2",
        "'-----BEGIN hunter2'",
    ] {
        let error = parse(&top(&format!("{pasted}{value}")))
            .unwrap_err()
            .to_string();
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn a_backend_is_an_address_a_name_a_url_or_a_socket() {
    let ip = |text: &str| Address::Ip(text.parse().unwrap());
    let named = |port| Address::Name {
        host: "app.internal".into(),
        port,
    };
    for (written, address, name, tls) in [
        ("App.Internal:81", named(81), "app.internal:81", false),
        ("http://app.internal", named(80), "app.internal:80", false),
        (
            "https://app.internal/",
            named(443),
            "app.internal:443",
            true,
        ),
        (
            "https://127.0.0.1:8443",
            ip("127.0.0.1:8443"),
            "127.0.0.1:8443",
            true,
        ),
        ("https://[::1]", ip("[::1]:443"), "[::1]:443", true),
        (
            "unix:/run/a.sock",
            Address::Unix("/run/a.sock".into()),
            "unix:_run_a.sock",
            false,
        ),
        (
            "unix:a.sock",
            Address::Unix("/etc/cirque/a.sock".into()),
            "unix:a.sock",
            false,
        ),
    ] {
        let backend = valid(&backends(&format!("'{written}'")))
            .pools
            .remove(0)
            .backends
            .remove(0);
        assert_eq!(
            (backend.address, backend.name.as_str(), backend.tls),
            (address, name, tls)
        );
    }
    for (written, words) in [
        ("app.internal", "needs a port"),
        ("10.0.0.256:80", "not a valid IP address"),
        ("ftp://a", "`http://` or `https://`"),
        ("http://a/api", "no path"),
        ("'unix:'", "path of a socket"),
        (&format!("unix:/{}", "a".repeat(107)), "at most 107 bytes"),
    ] {
        refused(&backends(written), 4, words);
    }
}

#[test]
fn a_pools_tls_covers_every_backend_but_an_http_url() {
    let text = backends("a:1, http://b, https://c") + "    tls: {}\n    protocol: http2";
    let pool = valid(&text).pools.remove(0);
    assert_eq!(
        pool.backends.iter().map(|b| b.tls).collect::<Vec<_>>(),
        [true, false, true]
    );
    assert_eq!(
        (pool.protocol, &pool.tls),
        (Protocol::Http2, &ClientTls::default())
    );
    assert!(pool.tls.verify);
    refused(
        &(backends("unix:/a") + "    tls: {}"),
        4,
        "needs `tls.server_name`",
    );
}

#[test]
fn route_options_reach_their_fields() {
    let route = valid(&route("path: /a/b, strip_prefix: true, compress: true, rate_limit: {requests: 5},
      request_headers: {set: {Host: 'app:81', X-N: 1.10}, remove: [X-Debug]}, response_headers: {remove: [Server]}")).routes.remove(0);
    assert!(route.compress);
    assert_eq!(route.rewrite, Some(Rewrite::StripSegments(2)));
    assert_eq!(
        route.request_headers.set,
        [
            ("Host".into(), "app:81".into()),
            ("X-N".into(), "1.10".into())
        ]
    );
    assert_eq!(route.request_headers.remove, ["X-Debug"]);
    assert_eq!(
        route.response_headers,
        HeaderEdits {
            remove: vec!["Server".into()],
            ..Default::default()
        }
    );
    let five = 5.try_into().unwrap();
    assert_eq!(
        route.rate_limit.as_deref(),
        Some(&RateLimit {
            requests: five,
            per: secs(1),
            burst: five,
            header: None,
            shared: false,
            scope: ["", "", "a", "b"].map(Into::into).into(),
        })
    );
}

#[test]
fn a_rate_limit_is_shared_only_through_redis() {
    let text = route("rate_limit: {requests: 1, per: 1m, burst: 2, header: X-Key, shared: true}");
    refused(&text, 3, "needs a Redis `store`");
    let limit = valid(&(text + "store: {url: redis://a}"))
        .routes
        .remove(0)
        .rate_limit
        .unwrap();
    assert_eq!(
        (
            limit.per,
            limit.burst.get(),
            limit.header.as_deref(),
            limit.shared
        ),
        (secs(60), 2, Some("X-Key"), true)
    );
}

#[test]
fn unsafe_header_edits_are_refused() {
    for (edits, words) in [
        ("set: {Content-Length: 1}", "cannot be edited"),
        ("remove: [transfer-encoding]", "cannot be edited"),
        ("remove: [host]", "set but not removed"),
        ("set: {Host: a/b}", "host name"),
        ("set: {'a b': c}", "header or cookie name"),
        (r#"set: {A: "b\r\nC: d"}"#, "line breaks"),
        ("set: {A: '${STRUCTURE}'}", "line breaks"),
        ("set: {A: b, a: c}", "edited twice"),
        ("set: {A: b}, remove: [a]", "edited twice"),
    ] {
        refused(&route(&format!("request_headers: {{{edits}}}")), 3, words);
    }
}

#[test]
fn a_redirect_goes_to_an_absolute_url() {
    let redirect = |keys: &str| top(&format!("routes: [{{redirect: {keys}}}]"));
    for (keys, to, status) in [
        ("{to: 'https://a.example/'}", "https://a.example", 308),
        ("{to: 'http://a:81/b/', status: 302}", "http://a:81/b", 302),
    ] {
        assert_eq!(
            valid(&redirect(keys)).routes[0].action,
            Action::Redirect {
                to: Destination::Base(to.into()),
                status
            }
        );
    }
    for (keys, words) in [
        ("{to: /new}", "`http://` or `https://`"),
        ("{to: 'https://'}", "host name"),
        ("{to: 'https://a?b'}", "no query"),
        (r#"{to: "https://a/\r\nB: c"}"#, "request line"),
        (r#"{to: "https://a:1\r\n"}"#, "host name"),
        ("{to: 'https://a', status: 200}", "expected 301"),
        (
            "{to: 'https://a'}, pool: web",
            "exactly one of `pool`, `split`, `redirect`",
        ),
        (
            "{to: 'https://a'}, compress: true",
            "no effect on a redirect",
        ),
        (
            "{to: 'https://a'}, request_headers: {}",
            "no effect on a redirect",
        ),
    ] {
        refused(&redirect(keys), 3, words);
    }
}
