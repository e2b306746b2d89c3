//! The second cookie, which goes with a backend's own.

use std::future::ready;

use http::Response;

use super::*;

/// Each sets the cookie that `X-Set` asks for.
fn obliging() -> [Origin; 2] {
    Origin::several().map(|origin| {
        origin.handle(|request| {
            let head = Response::builder();
            let head = (request.header("x-set").into_iter())
                .fold(head, |head, it| head.header("set-cookie", it));
            ready(head.body(full("")).ok())
        });
        origin
    })
}

/// The pair and the attributes of the one hint that a reply sets.
#[track_caller]
fn hint_in(reply: &Reply) -> (&str, &str) {
    let mut cookies = reply.set_cookies();
    cookies.retain(|it| it.starts_with(HINT_COOKIE));
    assert_eq!(cookies.len(), 1, "{reply:?}");
    cookies[0].split_once("; ").unwrap()
}

#[apply(on_both_lanes)]
async fn it_begins_is_renamed_and_ends_with_the_backends_cookie(lane: Lane) {
    let apps = apps::<3>();
    let [first, second] = Cirque::replicas(&Config::of(lane, &apps).hinted(LEARN_COOKIE)).await;
    let mut browser = Browser::default();

    let home = browser.visit(&first, "/cookie/login").await.origin();
    browser.assert_settled(&[&first, &second], &home).await;
    assert_eq!(
        [hints(&first, "used").await, hints(&second, "used").await],
        [0, 2]
    );

    assert_eq!(browser.visit(&second, "/cookie/login").await.origin(), home);
    browser.assert_settled(&[&first, &second], &home).await;

    browser.visit(&first, "/cookie/logout").await;
    assert_eq!(browser.cookies(), "theme=dark");
}

#[apply(on_both_lanes)]
async fn a_session_that_begins_in_an_outage_works_everywhere(lane: Lane) {
    let (mut redis, apps) = (Redis::start().await, apps::<3>());
    let config = Config::of(lane, &apps).hinted(LEARN_COOKIE).store(&redis);
    let [first, second] = Cirque::replicas(&config).await;
    let mut browser = Browser::default();

    redis.stop();
    let home = browser.visit(&first, "/cookie/login").await.origin();

    browser.assert_settled(&[&second, &first], &home).await;
}

#[apply(on_both_lanes)]
async fn it_has_the_scope_that_the_client_sees_and_keeps_it_through_a_move(lane: Lane) {
    let origins = obliging();
    let config = (Config::of(lane, &origins).hinted(LEARN_COOKIE))
        .route("{path: /shop, pool: web, strip_prefix: true, rewrite_cookie_path: true}");
    let cirque = Cirque::start(config).await;
    let set = "sid=1; path=/cart; Domain=a.test; Max-Age=5000; Secure; SameSite=None";
    let assert_scope = |reply: &Reply| {
        let (scope, max_age) = hint_in(reply).1.split_once("; Max-Age=").unwrap();
        assert_eq!(
            scope,
            "Path=/shop/cart; HttpOnly; Domain=a.test; Secure; SameSite=None"
        );
        assert!((4900..=5000).contains(&max_age.parse().unwrap()));
    };

    let login = cirque.get("/shop/login").header("x-set", set).await;
    serving(&origins, &login.origin()).kill();
    let cookies = format!("sid=1; {}", hint_in(&login).0);
    let moved = cirque.get("/shop/cart").header("cookie", &cookies).await;

    assert_ne!(moved.origin(), login.origin());
    assert_scope(&login);
    assert_scope(&moved);
}

#[apply(on_both_lanes)]
async fn there_is_one_for_each_path_of_the_backends_cookie(lane: Lane) {
    let origin = Origin::start("a");
    origin.handle(|_| {
        let sets = ["sid=1; Path=/a", "sid=; Path=/old", "sid=1; Path=/b"].into_iter();
        let head = sets.fold(Response::builder(), |head, it| {
            head.header("set-cookie", it)
        });
        ready(head.body(full("")).ok())
    });
    let cirque = Cirque::start(Config::of(lane, [&origin]).hinted(LEARN_COOKIE)).await;

    let login = cirque.get("/").await;

    let hints = login.set_cookies().split_off(3).into_iter();
    assert_eq!(
        Vec::from_iter(hints.map(|it| it.split_once("; Path=").unwrap().1)),
        ["/old; HttpOnly; Max-Age=0", "/a; HttpOnly", "/b; HttpOnly"]
    );
}

#[apply(on_both_lanes)]
async fn a_session_from_before_hints_is_given_one_which_ends_with_it(lane: Lane) {
    let (origins, pool) = (obliging(), |origins| Config::of(lane, origins));
    let cirque = Cirque::start(pool(&origins).affinity(LEARN_COOKIE)).await;
    let login = cirque.get("/").header("x-set", "sid=1; Path=/app").await;
    cirque.reload(pool(&origins).hinted(LEARN_COOKIE)).await;
    let other = Cirque::start(pool(&origins).hinted(LEARN_COOKIE)).await;
    let mut browser = Browser([("sid".into(), "1".into())].into());

    let reply = browser.visit(&cirque, "/app").await;

    assert_eq!(hint_in(&reply).1, "Path=/; HttpOnly");
    browser
        .assert_settled(&[&cirque, &other], &login.origin())
        .await;
    let logout = other.get("/app").header("cookie", &browser.cookies());
    let logout = logout.header("x-set", "sid=; Path=/app").await;
    let ending = |path| format!("{HINT_COOKIE}=; Path={path}; HttpOnly; Max-Age=0");
    assert_eq!(logout.set_cookies()[1..], [ending("/app"), ending("/")]);
}

#[apply(on_both_lanes)]
async fn with_no_store_a_move_holds_on_every_replica_and_an_old_hint_undoes_nothing(lane: Lane) {
    let apps = apps::<3>();
    let [first, second] = Cirque::replicas(&Config::of(lane, &apps).hinted(LEARN_COOKIE)).await;
    let mut browser = Browser::default();
    let mut home = browser.visit(&second, "/cookie/login").await.origin();
    let mut earlier = Vec::new();

    for mover in [&first, &first, &second, &first] {
        earlier.push(browser.clone());
        let left = serving(&apps, &home);
        mover.order(left, "disable").await;
        home = browser.visit(mover, "/").await.origin();
        mover.order(left, "enable").await;
        assert_ne!(home, left.name);

        for mut replayed in earlier.clone() {
            assert_eq!(replayed.visit(mover, "/").await.origin(), home);
            // The hint that it is given in return is as good as the latest.
            replayed.assert_settled(&[mover], &home).await;
        }
        browser.assert_settled(&[&first, &second], &home).await;
    }
}

#[apply(on_both_lanes)]
async fn a_pin_overrides_it_and_it_is_then_corrected(lane: Lane) {
    let (redis, apps) = (Redis::start().await, apps::<3>());
    let config = Config::of(lane, &apps).hinted(LEARN_COOKIE).store(&redis);
    let [first] = Cirque::replicas(&config).await;
    let mut browser = Browser::default();
    let old_home = browser.visit(&first, "/cookie/login").await.origin();
    first.order(serving(&apps, &old_home), "disable").await;
    let home = browser.clone().visit(&first, "/").await.origin();
    let [second] = Cirque::replicas(&config).await;

    assert_eq!(browser.visit(&second, "/").await.origin(), home);

    let alone = Cirque::start(Config::of(lane, &apps).hinted(LEARN_COOKIE)).await;
    browser
        .assert_settled(&[&first, &second, &alone], &home)
        .await;
}

#[apply(on_both_lanes)]
async fn one_that_is_forged_or_another_sessions_selects_nothing(lane: Lane) {
    let apps = apps::<3>();
    let [first, second] = Cirque::replicas(&Config::of(lane, &apps).hinted(LEARN_COOKIE)).await;
    let (mut ours, mut theirs) = (Browser::default(), Browser::default());
    let session = Session::issued_in(&ours.visit(&first, "/cookie/login").await);
    theirs.visit(&first, "/cookie/login").await;
    let hint = &ours.0[HINT_COOKIE];

    for forged in [&tampered(hint, hint.len()), &theirs.0[HINT_COOKIE]] {
        let id = format!("{}; {HINT_COOKIE}={forged}", session.id);
        assert!(second.balances(&session.with_id(id)).await);
    }

    assert_eq!(hints(&second, "forged").await, 4);
}

#[apply(on_both_lanes)]
async fn a_strict_session_whose_backend_is_removed_is_refused_for_no_longer_than_a_pin(lane: Lane) {
    let (apps, mut browser) = (apps::<2>(), Browser::default());
    let config = |apps, ttl| {
        let affinity = format!("{LEARN_COOKIE}, strict: true, ttl: {ttl}, {NO_GRACE}");
        Config::of(lane, apps).hinted(affinity)
    };
    let issuer = Cirque::start(config(&apps[..1], "1h")).await;
    let cirque = Cirque::start(config(&apps[1..], "1h")).await;
    browser.visit(&issuer, "/cookie/login").await;

    assert_eq!(browser.visit(&cirque, "/").await.status, 503);
    cirque.reload(config(&apps[1..], "1ms")).await;

    eventually(async || browser.visit(&cirque, "/").await.status == 200).await;
}

#[apply(on_both_lanes)]
async fn it_is_never_stored_and_does_not_keep_a_client_from_the_cache(lane: Lane) {
    let origin = Origin::start("a");
    origin.handle(|request| {
        let head = match &*request.target {
            "/login" => Response::builder()
                .header("cache-control", "public, max-age=600")
                .header("set-cookie", "sid=1"),
            _ => Response::builder(),
        };
        ready(head.body(full("")).ok())
    });
    let config = Config::of(lane, [&origin]).hinted(LEARN_COOKIE);
    let cirque = Cirque::start(config.route("{pool: web, cache: {default_ttl: 10m}}")).await;
    let login = cirque.get("/login").await;
    let is_hit = |reply: &Reply| reply.header("cache-status").unwrap().contains("hit");

    for target in ["/login", "/page"] {
        let visit = || cirque.get(target).header("cookie", hint_in(&login).0);
        eventually(async || is_hit(&visit().await)).await;
        assert_eq!(visit().await.set_cookies(), [""; 0]);
    }
}
