//! `store.peers`.

use super::*;

/// On line 3. `keys` go in `peers`, and `beside` next to it.
fn peers(nodes: &str, keys: &str, beside: &str) -> String {
    let rest = "token: 0123456789abcdef, dir: state";
    top(&format!(
        "store: {{peers: {{nodes: [{nodes}], {rest}, {keys}}}, {beside}}}"
    ))
}

#[cfg(not(feature = "peers"))]
#[test]
fn a_build_without_them_says_how_to_get_them() {
    refused(&peers("a:1", "name: a", ""), 3, "--features peers");
}

#[cfg(feature = "peers")]
#[test]
fn nodes_on_one_host_need_only_a_name() {
    let config = valid(&peers(
        "localhost:7001, localhost:7002",
        "name: 'localhost:7002'",
        "",
    ));
    let peers = config.store.peers.unwrap();

    assert_eq!((peers.own, peers.nodes[1].second_port), (1, 7102));
    assert!(peers.bind.is_loopback());
    assert_eq!(peers.dir, Path::new("/etc/cirque/state"));
}

#[cfg(feature = "peers")]
#[test]
fn mistakes_are_named() {
    let ten = (0..10)
        .map(|number| format!("n{number}:1,"))
        .collect::<String>();
    for (nodes, keys, beside, words) in [
        ("a", "name: a", "", "a host and a port"),
        ("a:1, a:1", "name: a", "", "two nodes would use port 1"),
        ("a:1, a:101", "name: 'a:1'", "", "would use port 101"),
        ("a:1, a:2", "name: a", "", "more than one of `nodes`"),
        ("a:1", "name: 'a:2'", "", "not one of `nodes`"),
        ("a:65500", "name: a", "", "more than 65535"),
        ("0.0.0.0:1", "name: a", "", "belongs in `bind`"),
        (&ten, "name: n0", "", "at most 9"),
        ("a:1", "name: a, bind: a", "", "an IP address"),
        ("a:1", "name: a", "url: 'redis://a'", "cannot go with"),
        ("a:1", "name: a", "tls: {}", "needs `cert` and `key`"),
        ("a:1", "name: a", "tls: {ca: ca.pem}", "SSL_CERT_FILE"),
    ] {
        refused(&peers(nodes, keys, beside), 3, words);
    }
    let short = peers("a:1", "name: a", "").replace("0123456789abcdef", "hunter2");
    assert!(!refused(&short, 3, "at least 16").contains("hunter2"));
}

#[cfg(feature = "peers")]
#[test]
fn shared_responses_need_a_redis_among_them() {
    let sharing = peers("a:1", "name: a", "") + "routes: [{pool: web, cache: {shared: true}}]\n";

    refused(&sharing, 4, "give them a Redis");
    assert!(
        valid(&(sharing + "caches: {response: {shared: {url: 'redis://a'}}}")).shares_responses()
    );
}
