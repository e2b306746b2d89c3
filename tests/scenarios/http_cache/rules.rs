//! A route's rules, and what a proxy in front adds to the key.

use super::setting::*;

async fn ruled(lane: Lane, rules: &str, fields: &str) -> (Origin, Cirque) {
    let origin = Origin::start("a");
    origin.gives(200, fields);
    let cirque = Cirque::start(cached_with(lane, &origin, rules)).await;
    (origin, cirque)
}

#[apply(on_both_lanes)]
async fn ttl_takes_the_place_of_the_origin_s_lifetime_by_status(lane: Lane) {
    let (origin, cirque) = ruled(lane, "ttl: {2xx: 10m, 203: 0s, 500: 1m}", "").await;

    for (number, (status, fields, ttl)) in [
        (200, "Cache-Control: max-age=1", Some(600)),
        (201, "", Some(600)),
        (200, "Cache-Control: no-cache", Some(600)),
        (200, "Expires: 0", Some(600)),
        (500, "", Some(60)),
        (404, "Cache-Control: max-age=300", Some(300)),
        (203, FRESH, None),
        (200, "Cache-Control: no-store", None),
        (200, "Cache-Control: private", None),
        (200, "Set-Cookie: user=ann", None),
    ]
    .into_iter()
    .enumerate()
    {
        origin.gives(status, fields);
        cirque.get(&format!("/{number}")).await;
        let again = cirque.get(&format!("/{number}")).await;

        let left = again
            .header("cache-status")
            .unwrap()
            .split_once("hit; ttl=");
        let lifetime = left.map(|it| {
            it.1.parse::<u32>().unwrap() + again.header("age").unwrap().parse::<u32>().unwrap()
        });
        assert_eq!(lifetime, ttl, "{status} {fields}");
    }
}

#[apply(on_both_lanes)]
async fn ttl_lets_no_user_s_response_be_shared_that_would_not_be_without_it(lane: Lane) {
    let (origin, cirque) = ruled(lane, "ttl: 10m", "").await;

    for (number, (fields, credential, is_shared)) in [
        ("", "cookie", false),
        ("Cache-Control: max-age=0, must-revalidate", "cookie", false),
        ("Cache-Control: no-cache, max-age=60", "cookie", false),
        ("Cache-Control: max-age=60", "cookie", true),
        ("Cache-Control: max-age=60", "authorization", false),
        (
            "Cache-Control: public, no-cache | ETag: \"1\"",
            "authorization",
            false,
        ),
        (
            "Cache-Control: s-maxage=0 | ETag: \"1\"",
            "authorization",
            false,
        ),
        ("Cache-Control: public", "authorization", true),
    ]
    .into_iter()
    .enumerate()
    {
        origin.gives(200, fields);
        let ask = || cirque.get(&format!("/{number}"));
        let ann = ask().header(credential, "user=ann").await.text();
        let anonymous = ask().await.text();
        let bob = ask().header(credential, "user=bob").await.text();

        assert_eq!(
            (anonymous == ann, bob == anonymous),
            (is_shared, is_shared),
            "{fields}"
        );
    }
}

#[apply(on_both_lanes)]
async fn the_route_s_stale_while_revalidate_holds_unless_the_origin_forbids_stale_use(lane: Lane) {
    let (origin, cirque) = ruled(lane, "stale_while_revalidate: 1h", STALE).await;
    assert!(cirque.reuses("/").await);
    origin.until_requests(2).await;

    origin.gives(
        200,
        "Cache-Control: max-age=3600, must-revalidate | Age: 4000",
    );
    assert!(!cirque.reuses("/strict").await);
}

#[apply(on_both_lanes)]
async fn ignored_parameters_reach_neither_the_key_nor_the_backend(lane: Lane) {
    let rules =
        "key: {ignore_query: ['utm_*', fbclid], sort_query: true, headers: [], cookies: []}";
    let (origin, cirque) = ruled(lane, rules, FRESH).await;

    cirque.get("/a?utm_source=mail&z=1&b=2&fbclid=x").await;

    assert_eq!(origin.last_request().target, "/a?b=2&z=1");
    assert!(cirque.has("/a?b=2&z=1").await && cirque.has("/a?z=1&utm_term=y&b=2").await);
    assert!(!cirque.has("/a?b=2").await);
    cirque.stdout.line("/a?utm_source=mail").await;
}

#[tokio::test]
async fn a_purge_or_an_unsafe_request_finds_a_url_however_its_query_is_spelled() {
    let rules = "key: {ignore_query: 'utm_*', sort_query: true}";
    let (origin, cirque) = ruled(Lane::Express, rules, FRESH).await;

    cirque.get("/a?b=2&z=1").await;
    assert_eq!(
        cirque.purge("url=/a?z=1%26utm_x=1%26b=2").await.json()["purged"],
        1
    );

    cirque.get("/a?b=2&z=1").await;
    cirque.post("/a?z=1&utm_x=1&b=2").await;
    assert_eq!(origin.last_request().target, "/a?z=1&utm_x=1&b=2");
    assert!(!cirque.has("/a?b=2&z=1").await);
}

#[tokio::test]
async fn ignored_parameters_are_taken_off_a_rewritten_target_too() {
    let origin = Origin::start("a");
    origin.gives(200, FRESH);
    let route =
        "{path: /app, strip_prefix: true, pool: web, cache: {key: {ignore_query: 'utm_*'}}}";
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).route(route)).await;

    cirque.get("/app/a?utm_source=mail").await;

    assert_eq!(origin.last_request().target, "/a");
    assert!(cirque.has("/app/a").await);
}

#[apply(on_both_lanes)]
async fn headers_and_cookies_in_the_key_tell_responses_apart(lane: Lane) {
    let (_origin, cirque) =
        ruled(lane, "key: {headers: X-Country, cookies: currency}", FRESH).await;
    let ask = async |country, cookie| {
        let asking = cirque.get("/").header("x-country", country);
        asking.header("cookie", cookie).await.text()
    };

    assert_eq!(ask("fr", "currency=eur; other=1").await, "1");
    assert_eq!(ask("fr", "other=2; currency=eur").await, "1");
    assert_eq!(ask("ch", "currency=eur").await, "2");
    assert_eq!(ask("ch", "currency=chf").await, "3");
    assert_eq!(cirque.get("/").await.text(), "4");
}

#[tokio::test]
async fn no_client_has_one_variant_made_and_stored_as_another() {
    let (_origin, cirque) = ruled(
        Lane::Express,
        "key: {headers: X-Country, cookies: currency}",
        FRESH,
    )
    .await;

    for (number, (trick, victim)) in [
        (
            "X-Country: de\r\nConnection: x-country",
            ("x-country", "de"),
        ),
        (
            "Cookie: currency=eur\r\nConnection: cookie",
            ("cookie", "currency=eur"),
        ),
        ("X_Country: de", ("x-any", "")),
        ("Cookie: a=1, Currenc%79=eur", ("x-any", "")),
    ]
    .into_iter()
    .enumerate()
    {
        let head = format!("GET /{number} HTTP/1.1\r\nHost: cirque.test\r\n{trick}\r\n\r\n");
        let first = cirque.send(head).await.reply().await;

        let second = cirque
            .get(&format!("/{number}"))
            .header(victim.0, victim.1)
            .await;
        assert!(
            first.cache_status().ends_with("stored") && second.text() != first.text(),
            "{trick}"
        );
    }
}

#[apply(on_both_lanes)]
async fn ignored_cookies_neither_reach_the_backend_nor_block_caching(lane: Lane) {
    let (origin, cirque) = ruled(lane, "default_ttl: 1h, ignore_cookies: '_ga*'", "").await;
    let ask = async |cookie| cirque.get("/").header("cookie", cookie).await.text();

    assert_eq!(ask("_ga=1; _ga_X=2").await, "1");
    assert_eq!(origin.last_request().header("cookie"), None);
    assert_eq!(ask("_ga=3").await, "1");
    assert_eq!(ask("_ga=1; user=ann; theme=dark").await, "2");
    assert_eq!(
        origin.last_request().header("cookie"),
        Some("user=ann; theme=dark")
    );
}

#[apply(on_both_lanes)]
async fn a_request_that_meets_bypass_goes_past_the_cache_as_it_came(lane: Lane) {
    let rules = "ignore_cookies: '*', bypass: [{cookie: {session: {present: true}}}, {query: {preview: '1'}}]";
    let (origin, cirque) = ruled(lane, rules, FRESH).await;
    cirque.get("/").header("cookie", "theme=dark").await;

    let signed_in = cirque
        .get("/")
        .header("cookie", "session=ann; theme=dark")
        .await;

    assert_eq!(
        (&*signed_in.text(), &*signed_in.cache_status()),
        ("2", "fwd=bypass")
    );
    assert_eq!(
        origin.last_request().header("cookie"),
        Some("session=ann; theme=dark")
    );
    assert_eq!(cirque.get("/").await.text(), "1");
    assert!(!cirque.reuses("/?preview=1").await);
}

#[apply(on_both_lanes)]
async fn without_client_directives_no_client_forces_a_fetch(lane: Lane) {
    let (origin, cirque) = ruled(lane, "client_directives: false", FRESH).await;

    for directive in ["no-store", "no-cache", "max-age=0", "min-fresh=99999"] {
        assert_eq!(
            cirque
                .get("/")
                .header("cache-control", directive)
                .await
                .text(),
            "1"
        );
    }
    assert_eq!(
        (origin.requests().len(), cirque.has("/other").await),
        (1, false)
    );
}

#[apply(on_both_lanes)]
async fn what_a_proxy_says_of_a_request_is_in_its_key_but_for_addresses(lane: Lane) {
    let origin = Origin::start("a");
    origin.gives(200, FRESH);
    let cirque = Cirque::start(cached(lane, &origin).top("trusted_proxies: [127.0.0.1]")).await;
    let ask = async |name, value| cirque.get("/").header(name, value).await.text();

    for (name, value) in [
        ("x-forwarded-scheme", "http"),
        ("x-forwarded-port", "8443"),
        ("x-forwarded-prefix", "/app"),
        ("x-forwarded-ssl", "off"),
        ("forwarded", "for=192.0.2.1;proto=http"),
        ("x-original-url", "/admin"),
        ("x_http_method_override", "DELETE"),
    ] {
        assert_ne!(ask(name, value).await, ask("x-any", "").await, "{name}");
    }
    assert_eq!(
        ask("x-forwarded-for", "192.0.2.1").await,
        ask("x-real-ip", "192.0.2.2").await
    );
    assert_eq!(
        ask("forwarded", "for=192.0.2.1;proto=http").await,
        ask("forwarded", "for=192.0.2.2;proto=http").await
    );
}
