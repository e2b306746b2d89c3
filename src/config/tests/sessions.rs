use super::*;

fn store(keys: &str) -> String {
    top(&format!("store: {{{keys}}}"))
}

fn affinity(keys: &str) -> String {
    pool(&format!("affinity: {{{keys}}}"))
}

#[test]
fn the_store_is_in_process_by_default() {
    let Config {
        store,
        caches,
        pools,
        ..
    } = valid(&top(""));
    assert_eq!(
        store,
        Store {
            redis: None,
            peers: None,
            prefix: "cirque".into(),
            timeout: Duration::from_millis(250),
            ack: Ack::Leader,
            on_outage: OnOutage::Serve,
            follow: true,
            capacity: 1_000_000.try_into().unwrap()
        }
    );
    assert_eq!(
        caches.session,
        SessionCache {
            enabled: true,
            capacity: 100_000.try_into().unwrap(),
            ttl: secs(60)
        }
    );
    assert_eq!((&pools[0].affinity, pools[0].health.share), (&None, false));
}

#[test]
fn each_store_key_reaches_its_field() {
    let config = valid(&pool(
        "health: {share: true}
store: {url: 'redis://a', prefix: 'edge:1', timeout: 1s, ack: quorum, on_outage: refuse}
caches: {session: {enabled: false, capacity: 2, ttl: 3s}}",
    ));
    let Store {
        prefix,
        timeout,
        ack,
        on_outage,
        ..
    } = config.store;
    assert_eq!(
        (prefix.as_str(), timeout, ack, on_outage),
        ("edge:1", secs(1), Ack::Quorum, OnOutage::Refuse)
    );
    assert_eq!(
        config.caches.session,
        SessionCache {
            enabled: false,
            capacity: 2.try_into().unwrap(),
            ttl: secs(3)
        }
    );
    assert!(config.pools[0].health.share);
    assert_eq!(valid(&store("capacity: 4")).store.capacity.get(), 4);
}

#[test]
fn redis_has_three_topologies() {
    let topology = |keys| valid(&store(keys)).store.redis.unwrap().topology;
    let [a, b] = ["redis://a", "redis://b"].map(Secret::new);
    assert_eq!(
        topology("url: 'redis://me:${SECRET}@a/1'"),
        Topology::Single(Secret::new("redis://me:hunter2@a/1"))
    );
    assert_eq!(
        topology("cluster: [redis://a, redis://b]"),
        Topology::Cluster(vec![a.clone(), b.clone()])
    );
    assert_eq!(
        topology("sentinel: {master: main, nodes: [redis://a]}, url: redis://b"),
        Topology::Sentinel {
            master: "main".into(),
            nodes: vec![a],
            url: Some(b)
        }
    );
}

#[test]
fn bad_stores_are_refused_without_showing_a_password() {
    for (keys, words) in [
        ("url: 'http://me:hunter2@a'", "expected a Redis URL"),
        ("url: 'me:hunter2@a:6379'", "expected a Redis URL"),
        ("url: 'redis://:hunter2/x@a'", "expected a Redis URL"),
        ("url: 'redis://:hunter2'", "expected a Redis URL"),
        ("url: 'redis://:${SECRET}@a/x'", "expected a Redis URL"),
        ("url: 'unix:///a?pass=hunter2&db=x'", "expected a Redis URL"),
        ("url: 'rediss://a#insecure'", "verify: false"),
        (
            "url: 'redis://:hunter2@a', tls: {}",
            "needs a `rediss://` URL",
        ),
        ("url: redis://a, cluster: [redis://a]", "cannot go with"),
        ("cluster: []", "`cluster` is empty"),
        ("cluster: [redis://a/1]", "only database 0"),
        ("cluster: [redis://a, rediss://b]", "every node"),
        ("sentinel: {nodes: [redis://a]}", "`master` is missing"),
        ("sentinel: {master: main}", "`nodes` is missing"),
        ("ack: one", "needs Redis"),
        ("on_outage: refuse", "needs Redis"),
        ("ack: quorom", "did you mean `quorum`?"),
        ("prefix: '{a}'", "a prefix cannot"),
        ("prefix: a*", "a prefix cannot"),
        ("prefix: a b", "a prefix cannot"),
        ("capacity: 0", "from 1 to"),
    ] {
        let error = refused(&store(keys), 3, words);
        assert!(!error.contains("hunter2"), "{error}");
    }
    refused(&top("caches: {session: {capacity: 0}}"), 3, "from 1 to");
    refused(&pool("health: {share: true}"), 5, "needs a Redis `store`");
}

#[test]
fn each_affinity_mode_takes_its_own_sources() {
    let cookie = |name: &str| AffinityMode::Cookie(AffinityCookie::named(name));
    for (keys, mode, ttl, strict) in [
        ("", cookie("cirque_web"), 1800, false),
        (
            "mode: cookie, cookie: lb, ttl: 1s, strict: true",
            cookie("lb"),
            1,
            true,
        ),
        (
            "mode: learn, header: X-Id",
            AffinityMode::Learn(KeySource::Header("X-Id".into())),
            1800,
            false,
        ),
        (
            "mode: assign, query: room",
            AffinityMode::Assign(KeySource::Query("room".into())),
            1800,
            false,
        ),
        ("mode: mcp", AffinityMode::Mcp, 1800, true),
        ("mode: mcp, strict: false", AffinityMode::Mcp, 1800, false),
    ] {
        assert_eq!(
            valid(&affinity(keys)).pools[0].affinity,
            Some(Affinity {
                unknown_backend: UnknownBackend {
                    wait: Duration::from_secs(1),
                    grace: Duration::from_secs(30)
                },
                mode,
                ttl: secs(ttl),
                strict,
                hint: false,
            })
        );
    }
    for (keys, words) in [
        ("header: a", "`mode: cookie` takes no"),
        ("mode: learn", "`mode: learn` needs"),
        ("mode: learn, query: a", "`mode: learn` needs"),
        ("mode: assign", "`mode: assign` needs"),
        ("mode: assign, cookie: a, query: b", "only one of"),
        ("mode: mcp, header: a", "`mode: mcp` takes no"),
    ] {
        refused(&affinity(keys), 5, words);
    }
}

#[test]
fn the_default_cookie_name_is_a_token() {
    let mut config = valid(&affinity("").replace("web", "'a:[1]'"));
    assert_eq!(
        config.pools.remove(0).affinity.unwrap().mode,
        AffinityMode::Cookie(AffinityCookie::named("cirque_a%3A%5B1%5D"))
    );
}
