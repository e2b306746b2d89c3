//! Ids in a header, which the client has wrapped and the backend bare.

use std::future::ready;

use http::Response;

use super::*;

const STRICT: &str = "mode: learn, header: X-Session, strict: true";

#[apply(on_both_lanes)]
async fn replicas_with_no_store_agree_on_every_session(lane: Lane) {
    for (mode, login, header) in [
        (STRICT, "/login", "x-session"),
        (MCP, "/mcp/initialize", "mcp-session-id"),
    ] {
        let apps = apps::<3>();
        let [first, second] = Cirque::replicas(&Config::of(lane, &apps).hinted(mode)).await;

        let sessions = open_many(&first, login, 6).await;

        assert_eq!(misrouted(&second, &sessions).await, 0);
        assert_eq!(hints(&second, "used").await, 12);
        for Session { id, home, .. } in &sessions {
            let requests = serving(&apps, home).requests();
            let with_id = requests
                .iter()
                .filter(|it| it.header(header) == Some(bare(id)));
            assert_eq!(with_id.count(), 2);
            assert!(id.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'.'));
        }
    }
}

#[apply(on_both_lanes)]
async fn a_session_that_begins_in_an_outage_works_everywhere_and_is_pinned_after_it(lane: Lane) {
    let (mut redis, apps) = (Redis::start().await, apps::<3>());
    let config = Config::of(lane, &apps).hinted(LEARN).store(&redis);
    let [first, second] = Cirque::replicas(&config).await;

    redis.stop();
    let sessions = open_many(&first, "/login", 6).await;

    assert_eq!(misrouted(&second, &sessions).await, 0);
    redis.restart_empty().await;
    for Session { id, home, .. } in &sessions {
        eventually(async || held(&redis, bare(id)).await.as_ref() == Some(home)).await;
    }
}

#[apply(on_both_lanes)]
async fn a_pin_and_an_ending_override_the_hint(lane: Lane) {
    let (redis, apps) = (Redis::start().await, apps::<3>());
    let config = Config::of(lane, &apps).hinted(LEARN).store(&redis);
    let [first] = Cirque::replicas(&config).await;
    let session = first.open("/login").await;

    serving(&apps, &session.home).kill();
    let new_home = first.home_of(&session).await.unwrap();
    serving(&apps, &session.home).restart();

    let [second] = Cirque::replicas(&config).await;
    assert_ne!(new_home, session.home);
    assert_eq!(second.home_of(&session).await, Some(new_home));
    first.about(http::Method::DELETE, &session.id).await;
    eventually(async || second.balances(&session).await).await;
}

#[apply(on_both_lanes)]
async fn a_forged_hint_selects_nothing(lane: Lane) {
    let apps = apps::<3>();
    let config = Config::of(lane, &apps).hinted(MCP);
    let [issuer, cirque] = Cirque::replicas(&config).await;
    let stranger = Cirque::start(config.secret(NEXT_SECRET)).await;
    let other_pool = Cirque::start(Config::new(lane).pool("api", &apps).hinted(MCP)).await;
    let sessions = open_many(&issuer, "/mcp/initialize", 2).await;
    let (id, other) = (&sessions[0].id, &sessions[1].id);

    let forged = [
        tampered(id, PREFIX_LENGTH - 1),
        [&other[..36], &id[36..]].concat(),
        [&other[..PREFIX_LENGTH], bare(id)].concat(),
        stranger.open("/mcp/initialize").await.id,
        other_pool.open("/mcp/initialize").await.id,
    ];

    for id in &forged {
        assert_eq!(cirque.status_of(&sessions[0].with_id(id)).await, 404);
    }
    assert_eq!(hints(&cirque, "forged").await, forged.len() as u64);
    assert_eq!(hints(&cirque, "used").await, 0);
}

#[apply(on_both_lanes)]
async fn with_no_store_a_session_whose_backend_is_removed_is_refused_until_it_is_ended(lane: Lane) {
    let apps = apps::<2>();
    let issuer = Cirque::start(Config::of(lane, &apps[..1]).hinted(STRICT)).await;
    let config = Config::of(lane, &apps[1..]).hinted(format!("{STRICT}, {NO_GRACE}"));
    let cirque = Cirque::start(config).await;
    let session = issuer.open("/login").await;

    assert_eq!(cirque.status_of(&session).await, 503);
    cirque.about(http::Method::DELETE, &session.id).await;

    assert_eq!(cirque.status_of(&session).await, 200);
}

/// Each gives the request's id back, or else issues `first_id`.
fn echoing(first_id: String) -> [Origin; 2] {
    Origin::several().map(|origin| {
        let first_id = first_id.clone();
        origin.handle(move |request| {
            let id = request.header("x-session").unwrap_or(&first_id);
            let status = request.target[1..].parse().unwrap_or(200);
            let head = Response::builder().status(status).header("x-session", id);
            ready(head.body(full("")).ok())
        });
        origin
    })
}

#[apply(on_both_lanes)]
async fn an_echoed_id_keeps_the_form_that_the_client_has(lane: Lane) {
    let (redis, origins) = (Redis::start().await, echoing("abc".into()));
    let base = Config::of(lane, &origins).store(&redis);
    let [cirque] = Cirque::replicas(&base.clone().affinity(LEARN)).await;
    let mut sessions = vec![cirque.bring("early").await];
    cirque.reload(base.clone().hinted(LEARN)).await;
    sessions.push(cirque.open("/").await);
    assert_eq!(bare(&sessions[1].id), "abc");

    let rotated = base
        .hinted(LEARN)
        .secret(format!("[{NEXT_SECRET}, {SECRET}]"));
    for config in [rotated.clone(), rotated.affinity(LEARN)] {
        cirque.reload(config).await;
        for session in &sessions {
            for target in ["/200", "/404"] {
                let reply = cirque.get(target).session(session).await;
                assert_eq!(reply.header("x-session"), Some(&*session.id));
                assert_eq!(reply.origin(), session.home);
            }
        }
    }
}

#[apply(on_both_lanes)]
async fn a_backends_own_id_may_look_wrapped_or_be_as_long_as_any(lane: Lane) {
    let look_alike = format!("h1.{0}.{0}.abc", "0".repeat(32));
    for id in [look_alike, "x".repeat(4096)] {
        let origins = echoing(id.clone());
        let [first, second] = Cirque::replicas(&Config::of(lane, &origins).hinted(STRICT)).await;

        let session = first.open("/").await;

        assert_eq!(bare(&session.id), id);
        assert!(second.honours(&session).await);
        assert!(first.honours(&session.with_id(&id)).await);
        let seen = serving(&origins, &session.home).requests();
        assert!(
            seen[1..]
                .iter()
                .all(|it| it.header("x-session") == Some(&id))
        );
        assert_eq!(hints(&first, "forged").await, 0);
    }
}

#[apply(on_both_lanes)]
async fn nothing_that_a_request_gives_rise_to_has_the_id_wrapped(lane: Lane) {
    let ([app], [auth, shadow, plain]) = (apps(), Origin::several());
    let config = (Config::of(lane, [&app]).h2c().hinted(MCP))
        .pool("auth", [&auth])
        .pool("shadow", [&shadow])
        .pool("plain", [&plain])
        .route("{path: /mcp, pool: web}")
        .route("{path: /plain, pool: plain}")
        .route("{path: /cached, pool: web, cache: {}}")
        .route(
            "{path: /all, pool: web, mirror: {pool: shadow}, auth: {forward: {pool: auth}}, \
             rewrite: '/new?${request.query}&copy=${query.sessionId}', \
             request_headers: {set: {X-Copy: '${header.mcp-session-id} ${request.target}'}}}",
        );
    let cirque = Cirque::start(config).await;
    let session = cirque.open("/mcp/initialize").await;
    let (wrapped, id) = (&session.id, bare(&session.id));

    for client in [cirque.client(), cirque.h2c().await] {
        for path in ["/mcp", "/plain", "/cached", "/all"] {
            let target = format!("{path}?sessionId={wrapped}");
            assert_eq!(client.get(&target).session(&session).await.status, 200);
        }
    }

    shadow.until_requests(2).await;
    let seen = [
        &app.requests()[1..],
        &auth.requests(),
        &shadow.requests(),
        &plain.requests(),
    ]
    .concat();
    assert_eq!(seen.len(), 12);
    for request in seen {
        assert_eq!(request.header("mcp-session-id"), Some(id));
        assert!(!format!("{request:?}").contains("h1."), "{request:?}");
    }
    assert_eq!(
        app.last_request().target,
        format!("/new?sessionId={id}&copy={id}")
    );
}

#[apply(on_both_lanes)]
async fn nor_has_a_retry_or_a_websocket(lane: Lane) {
    let (redis, apps) = (Redis::start().await, apps::<2>());
    let [cirque] = Cirque::replicas(&Config::of(lane, &apps).hinted(LEARN).store(&redis)).await;
    let session = cirque.open("/login").await;

    serving(&apps, &session.home).handle(|_| ready(None));
    let upgrade = cirque
        .get("/")
        .session(&session)
        .header("upgrade", "websocket");
    assert_ne!(
        upgrade.header("connection", "upgrade").await.origin(),
        session.home
    );

    for request in apps.iter().map(Origin::last_request) {
        assert_eq!(request.header("upgrade"), Some("websocket"));
        assert_eq!(request.header("x-session"), Some(bare(&session.id)));
    }
}

#[apply(on_both_lanes)]
async fn a_split_finds_a_sessions_pool_by_its_hint(lane: Lane) {
    let [a, b] = apps();
    for (mode, login) in [(MCP, "/mcp/initialize"), (LEARN_COOKIE, "/cookie/login")] {
        let pools = (Config::new(lane).pool("old", [&a]).hinted(mode))
            .pool("new", [&b])
            .hinted(mode);
        let first = Cirque::start(pools.clone().route("{split: {old: 0, new: 1}}")).await;
        let second = Cirque::start(pools.route("{split: {old: 1, new: 0}}")).await;
        let mut browser = Browser::default();
        let session = Session::issued_in(&browser.visit(&first, login).await);

        match mode {
            MCP => assert!(second.honours(&session).await),
            _ => browser.assert_settled(&[&second], "b").await,
        }
    }
}
