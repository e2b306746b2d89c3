//! `cirque kv`. Its default ports may be in use here, so they are only read from its help.

use super::*;

fn kv(redis: &Redis, more: &str) -> Launch {
    let port = redis.port();
    Launch::command(format!(
        "kv --redis-host 127.0.0.1 --redis-port {port} {more}"
    ))
}

#[track_caller]
fn until_served(client: Client, target: &str, value: &str) -> impl Future {
    eventually(async move || client.get(target).await.text() == value)
}

#[tokio::test]
async fn the_flags_and_their_defaults_are_those_of_rp() {
    let process = Launch::command("kv -h").spawn();
    assert!(process.exit().await.success());

    let flags = [
        ("--debug", ""),
        ("-k, --key-expiry", "[default: 5s]"),
        ("-c, --cache-capacity", "[default: 15000]"),
        ("--redis-host", "[default: localhost]"),
        ("--redis-port", "[default: 6379]"),
        ("-w, --workers", "[default: 1]"),
        ("-C, --concurrency", "[default: 30]"),
        ("--shutdown-timeout", "[default: 2s]"),
        ("--bind", "[default: 127.0.0.1]"),
        ("-P, --port", "[default: 3000]"),
        ("-d, --daemonize", ""),
        ("-p, --pid", ""),
        ("-h, --help", ""),
    ];
    let help = process.stdout.lines().join("\n");
    let entries: Vec<_> = help.split("\n  ").map(str::trim).collect();
    let entries = entries.chunk_by(|_, next| !next.starts_with('-'));
    let entries: Vec<_> = entries.skip(1).map(|lines| lines.join(" ")).collect();
    assert_eq!(entries.len(), flags.len(), "{help}");
    for (entry, (flag, default)) in entries.iter().zip(flags) {
        assert!(
            entry.starts_with(flag) && entry.ends_with(default),
            "{entry}"
        );
    }
}

#[tokio::test]
async fn it_serves_keys_on_loopback_and_says_so() {
    let redis = Redis::start().await;
    redis.run::<()>("MSET a 1 cirque:a 2").await;
    let cirque = Cirque::ready(kv(&redis, "-P 0").spawn()).await;

    assert_eq!(cirque.address().ip().to_string(), "127.0.0.1");
    cirque.stderr.line("loopback only; --bind").await;
    until_served(cirque.client(), "/a", "1").await;
    until_served(cirque.client(), "/?key=a", "1").await;
    assert_eq!(cirque.get("/").await.status, 400);
    assert_eq!(cirque.get("/cirque:a").await.status, 403);

    cirque.signal(SIGTERM);
    assert!(cirque.exit().await.success());
    assert!(cirque.stdout.lines().is_empty());
    assert!(cirque.stderr.matching("cache miss").is_empty());
}

#[tokio::test]
async fn its_flags_take_effect() {
    let redis = Redis::start().await;
    redis.run::<()>("SET a 1").await;
    let flags = "-P 0 --bind 127.0.0.2 --debug -k 1h -c 7 -C 9 -w 3 --shutdown-timeout 100ms";
    let cirque = Cirque::ready(kv(&redis, flags).spawn()).await;

    assert_eq!(cirque.address().ip().to_string(), "127.0.0.2");
    let settings = cirque.stderr.line("kv cache of prefix").await;
    for setting in ["capacity 7,", "ttl 3600s,", "concurrency 9"] {
        assert!(settings.contains(setting), "{settings}");
    }
    let ready = cirque.stderr.line("ready: pid").await;
    assert!(ready.contains(", 3 "), "{ready}");
    until_served(cirque.client(), "/a", "1").await;
    cirque.stderr.line("kv cache miss: a").await;
    cirque.stdout.line("GET /a").await;

    cirque.signal(SIGTERM);
    cirque.stderr.line("100ms").await;
    assert!(cirque.exit().await.success());
}

#[tokio::test]
async fn the_environment_names_redis_unless_a_flag_does() {
    let (first, second) = (Redis::start().await, Redis::with("bind 127.0.0.2").await);
    first.run::<()>("SET a first").await;
    second.run::<()>("SET a second").await;

    for (launch, value) in [
        (Launch::command("kv -P 0"), "second"),
        (kv(&first, "-P 0"), "first"),
    ] {
        let launch = launch.env("REDIS_HOST", "127.0.0.2");
        let cirque = Cirque::ready(launch.env("REDIS_PORT", second.port()).spawn()).await;
        until_served(cirque.client(), "/a", value).await;
    }
}

#[tokio::test]
async fn a_daemon_serves_once_its_launcher_returns() {
    let (redis, port) = (Redis::start().await, Port::reserve());
    redis.run::<()>("SET a 1").await;
    let launcher = kv(&redis, &format!("-d -p pid -P {}", port.address.port())).spawn();

    assert!(launcher.exit().await.success());
    let daemon = Descendant::named_in(&launcher.path("pid"));
    launcher.stderr.line("loopback only").await;
    until_served(Client::to(port.address), "/a", "1").await;

    daemon.signal(SIGTERM);
    daemon.until_gone().await;
    assert!(!launcher.path("pid").exists());
}

#[tokio::test]
async fn a_bad_value_is_blamed_on_its_flag() {
    let redis = Redis::start().await;
    for flag in [
        "--key-expiry 5",
        "--cache-capacity 0",
        "--concurrency many",
        "--workers 0",
        "--shutdown-timeout soon",
    ] {
        let process = kv(&redis, &format!("-P 0 {flag}")).spawn();
        assert!(!process.exit().await.success());
        process.stderr.line(&format!("error: {flag}: ")).await;
    }
}
