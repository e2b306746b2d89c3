//! Sessions, when requests or probes fail and it is not their backend's fault alone.

use std::time::Duration;

use super::setting::*;

const ISSUING: [(&str, &str); 2] = [(COOKIE, "/"), (LEARN, "/login")];

/// Has them answer `/bad` with this status, or drop it. Sessions have been opened already.
fn fail_one_url(apps: &[Origin], status: Option<u16>) {
    for app in apps {
        app.handle(move |request| async move {
            respond(
                if request.target.starts_with("/bad") {
                    status?
                } else {
                    200
                },
                "",
            )
        });
    }
}

#[apply(on_both_lanes)]
async fn a_url_that_fails_everywhere_ejects_nobody_and_moves_no_session(lane: Lane) {
    for ((mode, login), status) in ISSUING
        .into_iter()
        .flat_map(|it| [(it, None), (it, Some(503))])
    {
        let apps = apps::<3>();
        let config = Config::of(lane, &apps)
            .affinity(mode)
            .with("retry_on: 503")
            .with("eject: {statuses: 5xx, for: 1h}");
        let cirque = Cirque::start(config).await;
        let sessions = open_many(&cirque, login, 6).await;
        fail_one_url(&apps, status);

        for _ in 0..10 {
            let reply = cirque.get("/bad").session(&sessions[0]).await;
            assert!(reply.status >= 500 && reply.header("set-cookie").is_none());
        }
        assert_eq!(misrouted(&cirque, &sessions).await, 0, "{mode} {status:?}");
        for _ in 0..10 {
            assert!(cirque.get("/bad").await.status >= 500);
            assert!(cirque.post("/bad").await.status >= 500);
        }

        assert_eq!(
            cirque.metric("cirque_backend_ejections_total", &[]).await,
            0
        );
        assert_eq!(misrouted(&cirque, &sessions).await, 0, "{mode} {status:?}");
    }
}

#[apply(on_both_lanes)]
async fn a_session_whose_request_is_dropped_moves_to_the_backend_that_serves_it(lane: Lane) {
    let apps = apps::<2>();
    let cirque = Cirque::start(Config::of(lane, &apps).affinity(LEARN)).await;
    let session = cirque.open("/login").await;
    fail_one_url(std::slice::from_ref(serving(&apps, &session.home)), None);

    let other = cirque.get("/bad").session(&session).await.origin();

    assert_ne!(other, session.home);
    assert_eq!(cirque.home_of(&session).await, Some(other));
}

#[apply(on_both_lanes)]
async fn a_session_is_not_sent_elsewhere_for_a_status_or_for_try(lane: Lane) {
    for mode in [COOKIE, LEARN, ASSIGN, MCP] {
        let apps = apps::<2>();
        let config = Config::of(lane, &apps)
            .affinity(mode)
            .with("retry_on: [503, timeout]")
            .with("timeouts: {try: 10ms}");
        let cirque = Cirque::start(config).await;
        let session = match mode {
            COOKIE => cirque.open("/").await,
            LEARN => cirque.open("/login").await,
            ASSIGN => cirque.bring("key").await,
            _ => cirque.open("/mcp/initialize").await,
        };
        serving(&apps, &session.home).handle(async |_| {
            tokio::time::sleep(Duration::from_millis(100)).await;
            respond(503, "")
        });

        let reply = cirque.get("/").session(&session).await;

        assert_eq!(
            (reply.status, reply.origin()),
            (503, session.home),
            "{mode}"
        );
        assert_eq!(cirque.metric("cirque_retries_total", &[]).await, 0);
    }
}

#[apply(on_both_lanes)]
async fn with_when_all_down_try_sessions_stay_until_another_backend_is_seen_to_be_better(
    lane: Lane,
) {
    for strict in [false, true] {
        let origins = Origin::several::<3>();
        let config = Config::of(lane, &origins)
            .affinity(format!("{COOKIE}, strict: {strict}"))
            .with(PROBED_OFTEN)
            .with("when_all_down: try");
        let cirque = Cirque::start(config).await;
        let sessions = open_many(&cirque, "/", 3).await;

        origins.iter().for_each(|it| it.set_healthy(false));
        cirque.until_metric("cirque_backend_up", &[], 0).await;
        assert_eq!(misrouted(&cirque, &sessions).await, 0);

        let (lost, better) = (&sessions[0], &sessions[1].home);
        serving(&origins, better).set_healthy(true);
        eventually(async || {
            let reply = cirque.get("/").session(lost).await;
            match strict {
                true => reply.status == 503,
                false => reply.origin() == *better,
            }
        })
        .await;
    }
}

#[apply(on_both_lanes)]
async fn an_id_with_no_known_pin_is_not_sent_on_for_a_status_either(lane: Lane) {
    let apps = apps::<2>();
    fail_one_url(&apps, Some(503));
    let cirque = Cirque::start(
        Config::of(lane, &apps)
            .affinity(LEARN)
            .with("retry_on: 503"),
    )
    .await;

    assert_eq!(
        cirque.get("/bad").header("x-session", "1").await.status,
        503
    );

    assert_eq!(cirque.metric("cirque_retries_total", &[]).await, 0);
}

#[apply(on_both_lanes)]
async fn a_session_that_the_store_cannot_move_is_told_of_the_store(lane: Lane) {
    let (redis, apps) = (Redis::start().await, apps::<2>());
    let config = Config::of(lane, &apps).affinity(ASSIGN);
    let [cirque] = Cirque::replicas(&config.store_refusing(&redis)).await;
    let session = cirque.bring("key").await;
    assert!(cirque.honours(&session).await);
    serving(&apps, &session.home).kill();

    redis
        .run::<()>("ACL SETUSER default -@write -@scripting")
        .await;

    let reply = cirque.get("/").session(&session).await;
    assert_eq!(
        (reply.status, reply.header("retry-after")),
        (503, Some("1"))
    );
}

#[apply(on_both_lanes)]
async fn one_users_bad_requests_eject_nobody_while_others_are_served_the_like(lane: Lane) {
    for (mode, login) in ISSUING {
        let apps = apps::<2>();
        let config = Config::of(lane, &apps)
            .affinity(mode)
            .with("eject: {statuses: 5xx, for: 1h}");
        let cirque = Cirque::start(config).await;
        let sessions = open_many(&cirque, login, 2).await;
        for app in &apps {
            app.handle(async |request| {
                let is_bad = request.target.starts_with("/bad")
                    || request.header("host") == Some("bad.test")
                    || request.body.is_some_and(|body| body == "crash");
                respond(if is_bad { 500 } else { 200 }, "")
            });
        }

        for number in 0..8 {
            for bad in [
                cirque.get(&format!("/bad?_={number}")),
                cirque.post("/graphql").body("crash"),
                cirque.client().naming("bad.test").get("/"),
            ] {
                assert_eq!(bad.session(&sessions[0]).await.status, 500);
            }
            for good in [cirque.post("/graphql").body("query"), cirque.get("/")] {
                assert_eq!(good.session(&sessions[1]).await.status, 200);
            }
        }

        assert_eq!(
            cirque.metric("cirque_backend_ejections_total", &[]).await,
            0
        );
    }
}

#[apply(on_both_lanes)]
async fn a_session_whose_posts_are_all_dropped_moves_once_another_backend_serves_one(lane: Lane) {
    for (mode, login) in ISSUING {
        let apps = apps::<2>();
        let cirque = Cirque::start(Config::of(lane, &apps).affinity(mode)).await;
        let session = cirque.open(login).await;
        serving(&apps, &session.home).handle(async |_| None);
        let post = || cirque.post("/api").body("order").session(&session);

        for _ in 0..5 {
            assert_eq!(post().await.status, 502);
        }

        let reply = post().await;
        assert!(reply.status == 200 && reply.origin() != session.home);
        assert_eq!(reply.header("set-cookie").is_some(), mode == COOKIE);
        // A client that ignores the new cookie is served too.
        cirque.until_metric("cirque_backend_ejected", &[], 1).await;
        assert_eq!(post().await.status, 200);
    }
}

#[apply(on_both_lanes)]
async fn sessions_leave_a_backend_that_is_ejected_for_failing_several_of_them(lane: Lane) {
    let apps = apps::<2>();
    let config = Config::of(lane, &apps)
        .affinity(LEARN)
        .with("eject: {statuses: 5xx, for: 1h}");
    let cirque = Cirque::start(config).await;
    let sessions = open_many(&cirque, "/login", 12).await;
    apps[0].handle(async |_| respond(503, ""));

    let mut failures = 0;
    for session in sessions.iter().chain(&sessions) {
        failures += u32::from(
            cirque
                .post("/api")
                .body("order")
                .session(session)
                .await
                .status
                == 503,
        );
    }

    assert_eq!(failures, 5);
}

#[apply(on_both_lanes)]
async fn a_sessions_attempts_share_one_deadline_too(lane: Lane) {
    let apps = apps::<6>();
    let config = Config::of(lane, &apps)
        .affinity(COOKIE)
        .with("retries: 10")
        .with("retry_on: 503");
    let cirque = Cirque::start(
        config
            .route("{pool: web}")
            .route("{path: /bad, pool: web, timeouts: {response: 1s}}"),
    )
    .await;
    let session = cirque.open("/").await;
    for app in &apps {
        app.handle(async |_| {
            tokio::time::sleep(Duration::from_millis(400)).await;
            None
        });
    }

    assert_eq!(cirque.get("/bad").session(&session).await.status, 504);
}
