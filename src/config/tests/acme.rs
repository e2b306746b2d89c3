//! What `acme` orders, and what it refuses.

use super::*;

fn ordering(keys: &str) -> String {
    format!("{{address: 443, name: edge, tls: {{acme: {{accept_terms: true, {keys}}}}}}}")
}

#[test]
fn a_listener_orders_the_hosts_that_it_can_serve_and_no_wildcard_covers() {
    let edge = ordering("domains: ['*.Shop.test', b.test], dns: {command: [hook]}");
    let routes = "routes: [
        {host: [a.test, b.test, www.shop.test, a.b.shop.test, shop.test], pool: web},
        {host: inside.test, listener: plain, pool: web},
        {host: clear.test, when: {scheme: http}, pool: web}]";

    let config = valid(&(listeners(&format!("{edge}, {{address: 80, name: plain}}")) + routes));

    let acme = config.acme().next().unwrap();
    assert_eq!(
        acme.names,
        [
            "*.shop.test",
            "b.test",
            "a.test",
            "a.b.shop.test",
            "shop.test"
        ]
    );
    assert_eq!(acme.issuer.challenges, Challenge::ALL);
}

#[test]
fn settings_that_could_never_give_a_certificate_are_refused() {
    for (keys, words) in [
        ("domains: ['*.a.test']", "a wildcard needs `dns`"),
        ("domains: [192.0.2.1]", "is no IP address"),
        ("domains: [../a]", "host name"),
        ("challenges: [dns-01]", "`dns-01` needs `dns`"),
        ("directory: 'http://ca.test/dir'", "`https://` URL"),
        ("email: 'a@a.test, b@a.test'", "one email address"),
        ("eab: {kid: a, key: '!'}", "base64"),
        ("dns: {}", "one of `rfc2136` and `command`"),
    ] {
        refused(&listeners(&ordering(keys)), 2, words);
    }
    let other = "{address: 444, tls: {acme: {accept_terms: true, domains: [a.test], profile: p}}}";
    for (list, words) in [
        ("{address: 443, tls: {acme: {}}}", "`accept_terms: true`"),
        ("{address: 80, http3: true}", "`http3` needs `tls`"),
        (
            &format!("{}, {other}", ordering("domains: [a.test]")),
            "orders a.test with other settings",
        ),
    ] {
        refused(&listeners(list), 2, words);
    }
}

#[test]
fn no_key_is_shown_in_an_error_or_a_dump() {
    const KEY: &str = "YS1rZXktb2Ytc2l4dGVlbg";
    let keys = format!(
        "eab: {{kid: a, key: {KEY}}}, dns: {{rfc2136: {{server: '::1', key_name: k, key: {KEY}}}}}"
    );

    let error = refused(
        &listeners(&ordering(&format!("{keys}, email: x"))),
        2,
        "email",
    );
    let dump = format!("{:?}", valid(&listeners(&ordering(&keys))).listeners);

    assert!(!error.contains(KEY) && !dump.contains(KEY), "{error}");
    assert_eq!(dump.matches("<secret>").count(), 2);
}
