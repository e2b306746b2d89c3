//! The samples in `conf/`, as they are but for their addresses.

use std::future::ready;

use super::*;
use crate::affinity::setting::{misrouted, open_many};

#[tokio::test]
async fn a_single_page_app_with_an_api() {
    let (api, authority) = (Origin::start("api"), Certificate::authority());
    let site = authority.issue(&["cirque.test"]);
    let replaced = [
        ("127.0.0.1:8001", api.address().to_string()),
        ("0.0.0.0", "127.0.0.1".into()),
    ];
    let launch = Launch::sample("single-page-app.yaml", &replaced)
        .file("site.pem", std::fs::read(site.cert_file()).unwrap())
        .file("site.key", std::fs::read(site.key_file()).unwrap())
        .file("dist/index.html", "<p>app")
        .file("dist/assets/app.1f3a.js", "code");
    let cirque = Cirque::ready(launch.spawn()).await;
    let hello = Hello::trusting(&authority).offering(&["h2"]);
    let client = hello
        .client(cirque.listeners[1])
        .await
        .naming("app.example.com");

    let plain = cirque.client().naming("app.example.com").get("/a").await;
    assert_eq!(plain.header("location"), Some("https://app.example.com/a"));
    let www = client
        .clone()
        .naming("www.app.example.com")
        .get("/a?b")
        .await;
    assert_eq!(www.header("location"), Some("https://app.example.com/a?b"));
    for (target, status, lifetime) in [
        ("/users/7", 200, "no-cache"),
        ("/assets/app.1f3a.js", 200, "max-age=31536000, immutable"),
        ("/assets/app.0000.js", 404, "no-store"),
    ] {
        let reply = client.get(target).await;
        assert_eq!(
            (reply.status, reply.header("cache-control")),
            (status, Some(lifetime))
        );
        assert!(reply.header("strict-transport-security").is_some());
    }
    assert_eq!(client.post("/api/users").await.origin(), "api");
    assert_eq!(api.last_request().header("x-real-ip"), Some("127.0.0.1"));
    api.handle(|_| ready(None));
    assert_eq!(
        client.post("/api/users").await.json()["error"],
        "backend_closed"
    );
    assert_eq!(cirque.stderr.matching("WARN"), [""; 0]);
}

#[tokio::test]
async fn an_app_under_a_sub_path() {
    let wiki = answering(
        "wiki",
        302,
        &[("location", "/login"), ("set-cookie", "id=1; Path=/")],
        "",
    );
    let launch = Launch::sample("sub-path.yaml", &[("127.0.0.1:8001", wiki.address())]);
    let cirque = Cirque::ready(launch.spawn()).await;

    let reply = cirque.get("/wiki/page").await;
    assert_eq!(wiki.last_request().target, "/page");
    assert_eq!(reply.header("location"), Some("/wiki/login"));
    assert_eq!(reply.header("set-cookie"), Some("id=1; Path=/wiki"));
    assert_eq!(cirque.get("/wiki").await.header("location"), Some("/wiki/"));
    assert_eq!(
        cirque.get("/pages/Home.html").await.header("location"),
        Some("/wiki/Home")
    );
    assert_eq!(cirque.get("/wiki/admin").await.status, 403);
    assert_eq!(cirque.stderr.matching("WARN"), [""; 0]);
}

#[tokio::test]
async fn a_canary() {
    let [stable, canary, shadow] = Origin::several();
    let backends = [
        ("127.0.0.1:8001", &stable),
        ("127.0.0.1:8002", &canary),
        ("127.0.0.1:8003", &shadow),
    ];
    let cirque = Cirque::ready(Launch::sample("canary.yaml", &backends).spawn()).await;

    let sessions = open_many(&cirque, "/", 400).await;

    let on_canary = sessions
        .iter()
        .filter(|session| session.home == "b")
        .count();
    assert!((1..=60).contains(&on_canary), "{on_canary}");
    assert_eq!(misrouted(&cirque, &sessions).await, 0);
    assert_eq!(
        cirque.get("/search").header("x-canary", "1").await.origin(),
        "b"
    );
    assert!(shadow.requests().is_empty());
    eventually(async || cirque.get("/search").await.status == 200 && !shadow.requests().is_empty())
        .await;
    assert_eq!(cirque.stderr.matching("WARN"), [""; 0]);
}
