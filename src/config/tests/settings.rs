use std::num::NonZeroU32;

use super::*;

#[test]
fn the_sample_spells_out_the_defaults_and_asks_for_retries_and_ejection() {
    let listen = ["127.0.0.1:8080".parse().unwrap()];
    let backends = [8001, 8002, 8003].map(|port| format!("127.0.0.1:{port}"));
    let mut defaults = Config::from_flags(&listen, &backends).unwrap();
    assert_eq!(defaults.pools[0].name, "default");
    defaults.pools[0].name = "web".into();
    defaults.admin = Some(Admin {
        tls: None,
        address: "127.0.0.1:9090".parse().unwrap(),
        token: None,
    });
    let sample = valid(SAMPLE);
    let (asked, pool) = (sample.pools[0].clone(), &mut defaults.pools[0]);
    assert!(asked.retry_on.statuses.contains(503) && asked.eject.statuses.contains(503));
    (pool.retry_on, pool.timeouts.attempt) = (asked.retry_on, asked.timeouts.attempt);
    (pool.eject, pool.slow_start) = (asked.eject, asked.slow_start);
    assert_eq!(sample, defaults);
}

#[test]
fn each_top_level_key_reaches_its_field() {
    let config = valid(&top("threads: 3
express: false
shutdown_timeout: 0
access_log: {to: logs/access.log, format: json}
admin: {address: 0.0.0.0:9090, token: 0123}
limits: {header_size: 2KiB, header_timeout: 1s, body_size: 1.5MB, client_timeout: 1m 2s, connections: 7_000}
caches: {health: {ttl: 7s}, routing: {enabled: false}, stats: {ttl: 1y}}"));
    assert_eq!(config.threads.unwrap().get(), 3);
    assert!(!config.express);
    assert_eq!(config.shutdown_timeout, Duration::ZERO);
    assert_eq!(
        config.access_log,
        AccessLog {
            to: LogTarget::File("/etc/cirque/logs/access.log".into()),
            format: LogFormat::Json
        }
    );
    assert_eq!(config.admin.unwrap().token, Some(Secret::new("0123")));
    assert_eq!(
        config.limits,
        Limits {
            streams: 256,
            memory: None,
            header_size: 2048,
            header_timeout: secs(1),
            body_size: 1_500_000,
            client_timeout: secs(62),
            connections: NonZeroU32::new(7000).unwrap()
        }
    );
    assert_eq!(
        config.caches.health,
        TimedCache {
            enabled: true,
            ttl: secs(7)
        }
    );
    assert_eq!(
        config.caches.routing,
        TimedCache {
            enabled: false,
            ttl: secs(2)
        }
    );
    assert_eq!(config.caches.stats.ttl, secs(31_557_600));
}

#[test]
fn each_pool_key_reaches_its_field() {
    let pool = valid(&pool("balance: hash
    hash: {cookie: Id}
    health: {interval: 1s, timeout: 3s, rise: 4, fall: 5, path: '/up?a=1', host: 'app:81', body_contains: ok}
    eject: {after: 0, for: 6s}
    slow_start: 7s
    retries: 0
    timeouts: {connect: 8s, response: 9s, stream_idle: 10s}
    connections: {enabled: no, max_idle: 11, idle_timeout: 12s, max_lifetime: 13s, max: 14, queue_timeout: 15s}")).pools.remove(0);
    assert_eq!(
        pool.balance,
        Balance::Hash(Some(KeySource::Cookie("Id".into())))
    );
    let Health {
        interval,
        timeout,
        rise,
        fall,
        check,
        ..
    } = pool.health;
    assert_eq!(
        (interval, timeout, rise.get(), fall.get()),
        (secs(1), secs(3), 4, 5)
    );
    assert_eq!(
        check,
        Check::Http {
            request: CheckRequest {
                method: http::Method::GET,
                path: "/up?a=1".into(),
                host: Some("app:81".into()),
                headers: Vec::new(),
            },
            status: Statuses(vec![200..=399]),
            body_contains: Some("ok".into())
        }
    );
    assert_eq!((pool.eject.after, pool.eject.duration), (None, secs(6)));
    assert_eq!((pool.slow_start, pool.retries), (secs(7), 0));
    assert_eq!(
        pool.timeouts,
        Timeouts {
            connect: secs(8),
            attempt: None,
            response: secs(9),
            stream_idle: secs(10)
        }
    );
    assert_eq!(
        pool.connections,
        Connections {
            enabled: false,
            max_idle: 11,
            idle_timeout: secs(12),
            max_lifetime: secs(13),
            max: NonZeroU32::new(14),
            queue_timeout: secs(15)
        }
    );
}

#[test]
fn a_backend_is_named_by_its_address_unless_it_has_a_name() {
    let config = valid(&backends(
        "'[0::1]:80', {address: 127.0.0.1:1, name: a, weight: 1000, drain: true}, {address: 127.0.0.1:2, backup: true}",
    ));
    let seen: Vec<_> = config.pools[0]
        .backends
        .iter()
        .map(|b| (b.name.as_str(), b.weight.get(), b.drain, b.is_backup()))
        .collect();
    assert_eq!(
        seen,
        [
            ("[::1]:80", 1, false, false),
            ("a", 1000, true, false),
            ("127.0.0.1:2", 1, false, true)
        ]
    );
}

#[test]
fn a_status_is_a_code_a_class_a_range_or_a_list() {
    for (written, ranges) in [
        ("204", vec![204..=204]),
        ("2xx", vec![200..=299]),
        ("200-204", vec![200..=204]),
        ("[200, 3XX, 401-403]", vec![200..=200, 300..=399, 401..=403]),
    ] {
        let mut config = valid(&pool(&format!("health: {{path: /, status: {written}}}")));
        let check = config.pools.remove(0).health.check;
        assert!(matches!(check, Check::Http { status, .. } if status.0 == ranges));
    }
    for written in ["99", "600", "6xx", "xx", "300-200", "[200, ok]"] {
        refused(
            &pool(&format!("health: {{path: /, status: {written}}}")),
            5,
            "a class like",
        );
    }
    refused(&pool("health: {path: /, status: []}"), 5, "empty");
    refused(
        &pool("health: {path: /, status: {a: b}}"),
        5,
        "for `status`",
    );
}

#[test]
fn routes_are_normalised_and_point_at_pools_in_file_order() {
    let config = valid(&format!(
        "{LISTENER}pools: {{z: {{backends: [127.0.0.1:1]}}, a: {{backends: [127.0.0.1:1]}}}}
routes:
  - {{host: Example.COM., path: /a//x/../%62/, pool: a}}
  - {{host: '*.Example.com', pool: z}}
  - {{host: '[::1]', pool: z}}"
    ));
    let [exact, wildcard, literal] = &config.routes[..] else {
        panic!()
    };
    assert_eq!(
        exact.matcher.hosts,
        [HostPattern::Exact("example.com".into())]
    );
    assert_eq!(exact.matcher.path.literal(), b"/a/b");
    assert_eq!(exact.action, Action::Pool(1));
    assert_eq!(
        wildcard.matcher.hosts,
        [HostPattern::Wildcard("example.com".into())]
    );
    assert_eq!(wildcard.action, Action::Pool(0));
    assert_eq!(literal.matcher.hosts, [HostPattern::Exact("[::1]".into())]);
}

#[test]
fn listeners_clash_only_when_they_could_not_both_bind() {
    let pair = |a, b| listeners(&format!("{{address: '{a}'}}, {{address: '{b}'}}"));
    for (a, b) in [
        ("127.0.0.1:0", "127.0.0.1:0"),
        ("0.0.0.0:80", "[::]:80"),
        ("127.0.0.1:80", "127.0.0.2:80"),
    ] {
        assert_eq!(valid(&pair(a, b)).listeners.len(), 2);
    }
    for (a, b) in [
        ("127.0.0.1:80", "127.0.0.1:80"),
        ("0.0.0.0:80", "127.0.0.1:80"),
        ("[::1]:80", "[::]:80"),
    ] {
        refused(&pair(a, b), 2, "clashes");
    }
}
