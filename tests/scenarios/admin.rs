//! The admin API: who may ask, and what it reports.

use http::Method;

use crate::harness::*;

const WITH_TOKEN: &str = "admin: {address: '127.0.0.1:0', token: '${TOKEN}'}";

async fn guarded(config: &Config) -> Cirque {
    let launch = Launch::run(config.clone().top(WITH_TOKEN));
    Cirque::ready(launch.env("TOKEN", "sesame").spawn()).await
}

#[tokio::test]
async fn all_but_the_liveness_routes_need_the_token() {
    let origin = Origin::start("a");
    let cirque = guarded(&Config::of(Lane::Express, [&origin])).await;
    let admin = cirque.admin();

    for (method, target) in [
        (Method::GET, "/metrics"),
        (Method::GET, "/stats"),
        (Method::GET, "/healthz/../stats"),
        (Method::POST, "/reload"),
        (Method::POST, "/cache/flush"),
        (Method::POST, "/pools/web/backends/a/disable"),
    ] {
        let ask = || admin.request(method.clone(), target);
        let refusal = ask().await;
        assert_eq!(refusal.status, 401, "{target}");
        assert_eq!(refusal.header("www-authenticate"), Some("Bearer"));
        for wrong in [
            "Bearer sesam",
            "Bearer sesame2",
            "Bearer ",
            "Basic sesame",
            "sesame",
        ] {
            assert_eq!(ask().header("authorization", wrong).await.status, 401);
        }
        assert_eq!(cirque.get("/").await.status, 200);

        let reply = ask().header("authorization", "Bearer sesame").await;
        assert_eq!(reply.status, 200, "{target}");
        assert!(!reply.text().contains("sesame"));
    }
    assert_eq!(admin.get("/healthz").await.status, 200);
    assert_eq!(admin.get("/readyz").await.status, 200);
    assert_eq!(cirque.stderr.matching("sesame"), [""; 0]);
}

#[tokio::test]
async fn without_a_token_a_page_of_another_origin_is_refused() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin])).await;

    for (page, status, then) in [
        ("https://example.com", 403, 200),
        ("null", 403, 200),
        ("http://localhost", 200, 503),
    ] {
        let order = cirque.admin().post("/pools/web/backends/a/disable");
        assert_eq!(order.header("origin", page).await.status, status, "{page}");
        assert_eq!(cirque.get("/").await.status, then);
    }
}

#[tokio::test]
async fn no_other_site_may_change_anything_with_a_token_or_without() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]).with("affinity: {mode: assign, query: id}");

    for cirque in [Cirque::start(&config).await, guarded(&config).await] {
        for (method, target) in [
            (Method::POST, "/reload"),
            (Method::POST, "/cache/flush"),
            (Method::POST, "/cache/purge?tag=news"),
            (Method::POST, "/pools/web/backends/a/disable"),
            (Method::DELETE, "/pools/web/sessions/one"),
        ] {
            for (name, value) in [
                ("origin", "https://example.com"),
                ("origin", "http://localhost:3000"),
                ("origin", "https://example.com/localhost"),
                ("origin", "null"),
                ("sec-fetch-site", "cross-site"),
                ("sec-fetch-site", "same-site"),
            ] {
                for credentials in ["Bearer sesame", "Bearer wrong"] {
                    let call = cirque.admin().request(method.clone(), target);
                    let call = call.header("authorization", credentials);
                    assert_eq!(
                        call.header(name, value).await.status,
                        403,
                        "{target} {value}"
                    );
                }
            }
        }
        assert_eq!(cirque.get("/").await.status, 200);
    }
}

#[tokio::test]
async fn the_dashboard_may_give_orders_through_a_proxy_that_rewrites_the_host() {
    let origin = Origin::start("a");
    let cirque = guarded(&Config::of(Lane::Express, [&origin])).await;

    let order = cirque.admin().post("/pools/web/backends/a/drain");
    let order = order.header("authorization", "Bearer sesame");
    let order = order.header("origin", "https://balancer.example.com");

    assert_eq!(
        order.header("sec-fetch-site", "same-origin").await.status,
        200
    );
}

#[tokio::test]
async fn without_a_token_another_site_may_link_to_a_page_but_not_read_it() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin])).await;

    for target in ["/", "/metrics"] {
        let link = || {
            cirque
                .admin()
                .get(target)
                .header("sec-fetch-site", "cross-site")
        };
        assert_eq!(link().await.status, 200);
        for (name, value) in [
            ("origin", "https://example.com"),
            ("sec-fetch-mode", "no-cors"),
        ] {
            assert_eq!(link().header(name, value).await.status, 403, "{name}");
        }
        assert_eq!(
            link().header("sec-fetch-mode", "navigate").await.status,
            200
        );
    }
}

#[tokio::test]
async fn without_a_token_only_a_loopback_host_is_answered() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin])).await;
    let ask = |host, target| cirque.admin().naming(host).get(target);

    for host in [
        "localhost",
        "LocalHost.:19090",
        "cirque.localhost:9090",
        "127.0.0.1:9090",
        "127.8.9.10",
        "[::1]:9090",
        "[::ffff:127.0.0.1]",
    ] {
        assert_eq!(ask(host, "/stats").await.status, 200, "{host}");
    }
    for host in [
        "example.com:9090",
        "localhost.example.com",
        "127.0.0.1.example.com",
        "notlocalhost",
        "192.0.2.1:9090",
        "0.0.0.0:9090",
        "[2001:db8::1]",
        "[::1",
    ] {
        for target in ["/", "/stats", "/metrics", "/healthz/../stats", "/nothing"] {
            let refusal = ask(host, target).await;
            assert_eq!(refusal.status, 403, "{host}{target}");
            assert!(refusal.text().contains("admin.token"));
        }
        let order = cirque
            .admin()
            .naming(host)
            .post("/pools/web/backends/a/disable");
        let order = order.header("origin", &format!("http://{host}"));
        assert_eq!(
            order.header("sec-fetch-site", "same-origin").await.status,
            403
        );
        assert_eq!(ask(host, "/healthz").await.status, 200);
        assert_eq!(ask(host, "/readyz").await.status, 200);
    }
    assert_eq!(cirque.get("/").await.status, 200);

    let address = cirque.admin().address;
    let nameless = curl(&format!("--http1.0 -H Host: http://{address}/stats")).await;
    assert!(nameless.contains("uptime_seconds"));
}

#[tokio::test]
async fn with_a_token_any_host_is_answered_and_the_dashboard_loads_without_it() {
    let origin = Origin::start("a");
    let cirque = guarded(&Config::of(Lane::Express, [&origin])).await;
    let admin = cirque.admin().naming("balancer.example.com");

    let stats = admin.get("/stats").header("authorization", "Bearer sesame");
    assert_eq!(stats.await.status, 200);
    for target in ["/", "/dashboard/main.js"] {
        let file = admin.get(target).await;
        assert_eq!(file.status, 200);
        let policy = file.header("content-security-policy").unwrap();
        assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"));
    }
    for target in ["/dashboard/../stats", "/dashboard/mod.rs"] {
        assert_eq!(admin.get(target).await.status, 401);
    }
}

#[tokio::test]
async fn no_route_shows_a_secret() {
    let origin = Origin::start("a");
    let store = redis::Redis::start().await;
    // This Redis knows no such user, so there is an error to report.
    let url = store.url().replace("://", "://me:hush-password@");
    let config = Config::of(Lane::Express, [&origin])
        .with("affinity: {mode: assign, query: id}")
        .top("admin: {address: '127.0.0.1:0', token: hush-token}")
        .top(format!("store: {{url: '{url}'}}"))
        .route("{pool: web, request_headers: {set: {Authorization: hush-key}}}")
        .route("{path: /own, pool: web, request_headers: {set: {X-Origin: hush-value}}}")
        .route(format!(
            "{{path: /kv, redis: {{url: '{url}', key_prefix: p}}}}"
        ));
    let cirque = Cirque::start(&config).await;
    cirque.get("/?id=hush-id").await;
    cirque.get("/kv/a").await;
    let ask = async |method, target| {
        let call = cirque.admin().request(method, target);
        let reply = call.header("authorization", "Bearer hush-token").await;
        let shown = format!("{:?} {}", reply.headers, reply.text());
        assert!(!shown.contains("hush"), "{target}: {shown}");
        reply
    };

    for (right, wrong) in [
        ("token:", "tokn:"),
        ("hush-token", "hush token"),
        ("hush-token", "[hush-token]"),
        ("store: {url: 'redis", "store: {url: 'http"),
        ("store: {url: '", "store: {url: "),
        ("hush-password", "hush-other"),
        ("hush-key", "\"hush\\nkey\""),
        ("key_prefix", "key_prefx"),
        ("/own, pool: web", "/own, pool: wbe"),
        ("token: hush", "token hush"),
        ("hush-token", "start,hush-token"),
    ] {
        cirque.rewrite(config.to_string().replace(right, wrong));
        assert_eq!(ask(Method::POST, "/reload").await.status, 400, "{wrong}");
        let stats = ask(Method::GET, "/stats").await.json();
        assert!(stats["reloads"]["error"].is_string() && stats["store"]["last_error"].is_string());
    }
    for target in ["/", "/metrics", "/pools/web/sessions/hush-id"] {
        ask(Method::GET, target).await;
    }
    ask(Method::DELETE, "/pools/web/sessions/hush-id").await;
}

#[tokio::test]
async fn stats_give_the_reason_for_each_state() {
    let [a, b, c] = Origin::several();
    let backends = [a.to_string(), b.to_string(), c.with("drain: true")];
    let config = Config::of(Lane::Express, backends).with(PROBED_OFTEN);
    let cirque = Cirque::start(config).await;
    let reason = async |origin| cirque.backend(origin).await["reason"].clone();

    assert!(reason(&a).await.is_null());
    assert_eq!(reason(&c).await, "the config has `drain: true`");
    cirque.order(&a, "drain").await;
    assert_eq!(reason(&a).await, "drained through the admin API");
    a.set_healthy(false);
    cirque.until_state(&a, "down").await;
    assert_eq!(
        reason(&a).await,
        "its probe failed: the status is 503 Service Unavailable"
    );
    assert_eq!(cirque.backend(&a).await["order"], "drain");
    cirque.order(&a, "disable").await;
    assert_eq!(reason(&a).await, "disabled through the admin API");
}

#[tokio::test]
async fn stats_say_for_how_long_a_backend_is_ejected() {
    let [a, b] = Origin::several();
    let config = Config::of(Lane::Express, [&a, &b]).with("eject: {after: 1, for: 1h}");
    let cirque = Cirque::start(config).await;

    b.kill();
    eventually(async || {
        cirque.get("/").await;
        cirque.backend(&b).await["state"] == "ejected"
    })
    .await;
    assert_eq!(
        cirque.backend(&b).await["reason"],
        "live requests failed, so it is left out for 1h"
    );
}

#[tokio::test]
async fn a_reload_changes_the_token() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]);
    let cirque = guarded(&config).await;
    let stats = |token| cirque.admin().get("/stats").header("authorization", token);

    cirque.rewrite(config.top(WITH_TOKEN.replace("${TOKEN}", "barley")));
    cirque.signal(SIGHUP);
    cirque.stderr.line("reloaded").await;

    assert_eq!(stats("Bearer sesame").await.status, 401);
    assert_eq!(stats("bearer barley").await.status, 200);
}

#[tokio::test]
async fn a_mistaken_request_is_told_what_is_wrong() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin])).await;

    for (target, status, cause) in [
        ("/nothing", 404, "no such admin route"),
        ("/pools/api/backends/a/drain", 404, "no such pool"),
        ("/pools/web/backends/b/drain", 404, "no such backend"),
        ("/stats", 405, "use GET"),
    ] {
        let reply = cirque.admin().post(target).await;
        assert_eq!(reply.status, status, "{target}");
        assert!(reply.json()["error"].as_str().unwrap().contains(cause));
    }
    let reply = cirque.admin().get("/pools/web/backends/a/disable").await;
    assert_eq!((reply.status, reply.header("allow")), (405, Some("POST")));
    assert_eq!(cirque.get("/stats").await.origin(), "a");
}

#[tokio::test]
async fn a_backend_without_a_name_is_ordered_by_its_address() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(Lane::Express, [origin.address()])).await;

    let target = format!("/pools/web/backends/{}/disable", origin.address());
    assert_eq!(
        cirque.admin().post(&target).await.json()["state"],
        "disabled"
    );

    assert_eq!(cirque.get("/").await.status, 503);
}

#[apply(on_both_lanes)]
async fn stats_and_metrics_agree_with_what_was_served(lane: Lane) {
    let [a, b] = Origin::several();
    a.handle(async |_| respond(200, "four"));
    b.handle(async |_| respond(500, "four"));
    let config = Config::of(lane, [&a, &b]).route("{path: /api, pool: web}");
    let cirque = Cirque::start(config).await;
    let client = cirque.client();

    for target in [
        "/api/chosen-by-client",
        "/api",
        "/api",
        "/api",
        "/chosen-by-client",
    ] {
        client.get(target).await;
    }
    cirque.until_metric("cirque_requests_total", &[], 5).await;
    cirque.flush("stats").await;

    for (name, labels, value) in [
        ("cirque_requests_total", &["web", "2xx"][..], 2),
        ("cirque_requests_total", &["web", "5xx"], 2),
        ("cirque_requests_total", &["", "4xx"], 1),
        ("cirque_lane_requests_total", &[lane.label()], 5),
        ("cirque_response_bytes_total", &["web"], 16),
        (
            "cirque_request_duration_seconds_bucket",
            &["web", "+Inf"],
            4,
        ),
        ("cirque_backend_requests_total", &["b"], 2),
        ("cirque_backend_in_flight", &[], 0),
        ("cirque_connections", &[], 1),
    ] {
        assert_eq!(
            cirque.metric(name, labels).await,
            value,
            "{name} {labels:?}"
        );
    }
    let stats = cirque.stats().await;
    assert_eq!(stats["totals"]["requests"], 5);
    assert_eq!(stats["totals"]["error_rate"], 0.4);
    assert!(stats["totals"]["mean_latency_ms"].as_f64().unwrap() > 0.0);
    assert_eq!(stats["latency"][0]["le_ms"], 0.5);
    assert_eq!(stats["latency"][13]["requests"], 5);
    assert_eq!(stats["pools"]["web"]["errors"], 2);
    assert_eq!(stats["failures"]["no_route"], 1);
    assert_eq!(cirque.backend(&a).await["requests"], 2);
    let page = cirque.admin().get("/metrics").await.text();
    assert!(!page.contains("chosen-by-client"));
}
