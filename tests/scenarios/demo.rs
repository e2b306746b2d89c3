//! The tour that `cirque demo` gives, checked against what the admin API says.

use crate::harness::*;

/// The backend that, by this line, served all of a session's requests.
fn sole_server(line: &str) -> &str {
    let (_, share) = line.split_once("20 requests, ").expect(line);
    share.strip_suffix(" served 20.").expect(line)
}

#[tokio::test]
async fn the_demo_shows_affinity_caching_and_a_failing_backend_by_itself() {
    let cirque = Cirque::ready(Launch::command("demo --port 0 --admin-port 0").spawn()).await;
    let dashboard = format!("dashboard:  http://{}/", cirque.admin().address);
    cirque.stdout.line(&dashboard).await;

    let affinity = cirque.stdout.line("1. Affinity").await;
    let caching = cirque.stdout.line("2. Caching").await;
    let failure = cirque.stdout.line("The session has moved").await;
    let recovery = cirque.stdout.line("4. Recovery").await;

    let (first, second) = (sole_server(&affinity), sole_server(&failure));
    assert!(caching.contains("the cache answered 19."), "{caching}");
    assert!(failure.contains(&format!("{first} is down")), "{failure}");
    assert_ne!(first, second);
    assert_eq!(sole_server(&recovery), second);

    let pin = cirque.admin().get("/pools/shop/sessions/tour").await;
    assert_eq!(pin.json()["backend"], second);
    let suggested = cirque.get("/shop").header("cookie", "session=tour").await;
    assert_eq!(suggested.header("x-backend"), Some(second));
    assert!(
        cirque
            .metric("cirque_backend_probe_failures_total", &[first])
            .await
            > 0
    );
    assert!(cirque.cache("response").await.hits > 19);
    assert_eq!(cirque.metric("cirque_requests_total", &["web"]).await, 0);
}
