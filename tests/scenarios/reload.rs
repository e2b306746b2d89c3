//! A reload applies whole or not at all, and disturbs nothing that it does not change.

use crate::harness::*;

#[apply(on_both_lanes)]
async fn sighup_applies_the_file_even_to_open_connections(lane: Lane) {
    let [a, b] = Origin::several();
    let cirque = Cirque::start(Config::of(lane, [&a])).await;
    let client = cirque.client();
    assert_eq!(client.origins(2).await, "aa");

    cirque.reload_by_signal(Config::of(lane, [&b])).await;

    assert_eq!(client.origins(2).await, "bb");
    assert_eq!(cirque.metric("cirque_reloads_total", &["success"]).await, 1);
}

#[apply(on_both_lanes)]
async fn no_request_fails_across_20_reloads(lane: Lane) {
    let origins = Origin::several::<5>();
    let cirque = Cirque::start(Config::of(lane, &origins)).await;
    let mut load = Load::on(&cirque).await;

    for round in 0..20 {
        let method = ["random", "least_requests", "peak_ewma", "round_robin"][round % 4];
        let config = Config::of(lane, &origins[round % 4..][..2]);
        cirque
            .reload_by_signal(config.with(format!("balance: {method}")))
            .await;
        load.more_replies(10).await;
    }

    let requests = load.finish().await as u64;
    assert_eq!(
        cirque.metric("cirque_reloads_total", &["success"]).await,
        20
    );
    cirque
        .until_metric("cirque_requests_total", &["2xx"], requests)
        .await;
}

#[apply(on_both_lanes)]
async fn a_bad_file_changes_nothing_and_the_log_names_its_line(lane: Lane) {
    let [a, b] = Origin::several();
    let cirque = Cirque::start(Config::of(lane, [&a])).await;
    let mut good_part = Config::of(lane, [&b]).to_string();

    for bad_line in [
        "limits: {connections: 1]",
        "shutdown_timeot: 1s",
        "routes: [{pool: wbe}]",
    ] {
        good_part += "# one line further\n";
        cirque
            .reload_by_signal(format!("{good_part}{bad_line}\n"))
            .await;

        let place = format!("cirque.yaml:{}:", good_part.lines().count() + 1);
        assert!(cirque.stderr.line(&place).await.contains("reload failed"));
        assert_eq!(cirque.get("/").await.origin(), "a");
    }
    assert_eq!(cirque.metric("cirque_reloads_total", &["failure"]).await, 3);
}

#[tokio::test]
async fn the_admin_api_returns_the_error_and_a_later_reload_clears_it() {
    let [a, b] = Origin::several();
    let cirque = Cirque::start(Config::of(Lane::Express, [&a])).await;
    let next = Config::of(Lane::Express, [&b]);

    for (config, cause) in [
        (
            next.clone().with("balanse: random"),
            "did you mean `balance`",
        ),
        (
            next.clone().top("access_log: {to: none/such.log}"),
            "such.log",
        ),
    ] {
        let reply = cirque.try_reload(config).await;

        assert_eq!(reply.status, 400);
        assert!(reply.text().contains(cause), "{}", reply.text());
        assert_eq!(
            cirque.stats().await["reloads"]["error"],
            reply.json()["error"]
        );
        assert_eq!(cirque.get("/").await.origin(), "a");
    }
    cirque.reload(next).await;
    assert!(cirque.stats().await["reloads"]["error"].is_null());
}

#[apply(on_both_lanes)]
async fn streams_go_on_whatever_becomes_of_their_route(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [&a])
        .pool("api", [&b])
        .route("{pool: web}");
    let cirque = Cirque::start(&config).await;
    let mut stream = cirque.get("/events").stream().await;

    let unrelated_edit = config.route("{pool: api, path: /api}");
    let pool_removed = Config::new(lane).pool("api", [&b]);
    for config in [unrelated_edit, pool_removed] {
        cirque.reload(config).await;

        assert_eq!(cirque.get("/api").await.origin(), "b");
        a.emit("data: on\n\n");
        stream.expect("data: on\n\n").await;
    }
}

#[apply(on_both_lanes)]
async fn a_change_that_needs_a_restart_says_so_and_streams_survive(lane: Lane) {
    let ([a, b], port) = (Origin::several(), Port::reserve());
    let cirque = Cirque::start(Config::of(lane, [&a])).await;
    let mut stream = cirque.get("/events").stream().await;

    for (key, change) in [
        (
            "admin.address",
            format!("admin: {{address: '{}'}}", port.address),
        ),
        ("threads", "threads: 3".into()),
    ] {
        let error = cirque
            .try_reload(Config::of(lane, [&b]).top(change))
            .await
            .text();

        assert!(error.contains(key) && error.contains("restart"), "{error}");
        assert_eq!(cirque.get("/").await.origin(), "a");
        a.emit("data: on\n\n");
        stream.expect("data: on\n\n").await;
    }
}

#[apply(on_both_lanes)]
async fn health_counters_and_connections_are_kept(lane: Lane) {
    let [a, b] = Origin::several();
    b.set_healthy(false);
    let health = "health: {path: /healthz, interval: 1h, timeout: 1m}";
    let config = Config::of(lane, [&a, &b]).with(health);
    let cirque = Cirque::start(&config).await;
    let client = cirque.client();
    client.origins(3).await;
    b.set_healthy(true);

    cirque
        .reload(config.backends([&b, &a]).with("retries: 1"))
        .await;

    assert_eq!(client.origins(3).await, "aaa");
    assert_eq!((a.probes().len(), b.probes().len()), (1, 1));
    assert_eq!(a.connections_used(), 1);
    assert_eq!(
        cirque.metric("cirque_backend_requests_total", &["a"]).await,
        6
    );
    cirque
        .until_metric("cirque_requests_total", &["web", "2xx"], 6)
        .await;
}

#[apply(on_both_lanes)]
async fn cycling_2000_backends_through_200_reloads_leaves_nothing_behind(lane: Lane) {
    let origins = Origin::several::<10>();
    let generation = |n: usize| {
        let entry = |o: &Origin| format!("{{name: {}{n}, address: '{}'}}", o.name, o.address());
        let health = format!("health: {{path: /{n}, interval: 1h, timeout: 1m}}");
        Config::of(lane, origins.iter().map(entry)).with(health)
    };
    let cirque = Cirque::start(generation(0)).await;
    let (client, descriptors) = (cirque.client(), cirque.descriptors());
    let mut streams = Vec::new();

    for n in 1..=200 {
        assert_eq!(client.get("/").await.status, 200);
        if n % 20 == 0 {
            streams.push(cirque.get("/events").stream().await);
        }
        cirque.reload(generation(n)).await;
    }

    origins
        .iter()
        .for_each(|origin| origin.emit("data: on\n\n"));
    for stream in &mut streams {
        stream.expect("data: on\n\n").await;
    }
    for (cache, size) in [("health", 10), ("routing", 1), ("connection", 10)] {
        assert_eq!(cirque.cache(cache).await.size, size, "{cache}");
    }
    assert_eq!(cirque.metric("cirque_backend_up", &[]).await, 10);
    let held = 1 + 2 * streams.len();
    eventually(async || cirque.descriptors() <= descriptors + held).await;
}
