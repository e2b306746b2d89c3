//! When a session leaves its backend, and when it does not.

use futures::future::join_all;

use super::setting::*;

/// The modes in which a session begins with a request, and that request.
const ISSUING: [(&str, &str); 3] = [(COOKIE, "/"), (LEARN, "/login"), (MCP, "/mcp/initialize")];

#[apply(on_both_lanes)]
async fn none_of_100_sessions_moves_when_a_reload_adds_a_backend(lane: Lane) {
    for (mode, login) in ISSUING {
        let [a, b, c] = apps();
        let config = Config::of(lane, [&b, &c]).affinity(mode);
        let cirque = Cirque::start(&config).await;
        let sessions = open_many(&cirque, login, 100).await;

        cirque.reload(config.backends([&a, &c, &b])).await;
        cirque.until_state(&a, "up").await;

        assert_eq!(misrouted(&cirque, &sessions).await, 0, "{mode}");
        assert!(cirque.client().origins(3).await.contains('a'));
    }
}

#[apply(on_both_lanes)]
async fn a_session_follows_its_backends_name_to_a_new_address(lane: Lane) {
    for (mode, login) in ISSUING {
        let ([old, b], new) = (apps(), Origin::start("a"));
        let config = Config::of(lane, [&old]).affinity(mode);
        let cirque = Cirque::start(&config).await;
        let session = cirque.open(login).await;

        cirque.reload(config.backends([&b, &new])).await;
        cirque.until_state(&new, "up").await;

        assert!(cirque.honours(&session).await, "{mode}");
        assert_eq!(new.requests().len(), 2);
    }
}

#[apply(on_both_lanes)]
async fn a_draining_backend_keeps_its_sessions_and_gets_no_new_ones(lane: Lane) {
    for (mode, login) in ISSUING {
        let apps = apps::<3>();
        let cirque = Cirque::start(Config::of(lane, &apps).affinity(mode)).await;
        let session = cirque.open(login).await;

        cirque.order(serving(&apps, &session.home), "drain").await;

        assert!(cirque.honours(&session).await, "{mode}");
        let newcomers = open_many(&cirque, login, 6).await;
        assert!(newcomers.iter().all(|new| new.home != session.home));
    }
}

#[apply(on_both_lanes)]
async fn replicas_that_race_to_move_a_session_agree_and_it_stays_moved(lane: Lane) {
    let (redis, apps) = (Redis::start().await, apps::<4>());
    let config = Config::of(lane, &apps).affinity(LEARN).store(&redis);
    let config = config.with("balance: random").with("eject: {after: 0}");
    let replicas: [_; 3] = Cirque::replicas(&config).await;
    let mut sessions = open_many(&replicas[0], "/login", 120).await;
    sessions.retain(|session| session.home == "a");
    assert_eq!(misrouted(&replicas[1], &sessions).await, 0);

    apps[0].kill();
    for session in &mut sessions {
        let racers = replicas.iter().cycle().take(6);
        let replies = join_all(racers.map(|it| it.get("/").session(session).begin())).await;

        session.home = held(&redis, &session.id).await.unwrap();
        assert!(
            replies.iter().all(|it| it.origin() == session.home),
            "{replies:?}"
        );
    }
    apps[0].restart();

    for replica in &replicas {
        assert_eq!(misrouted(replica, &sessions).await, 0);
    }
}

#[apply(on_both_lanes)]
async fn a_session_moves_off_a_disabled_backend_on_every_replica(lane: Lane) {
    let (redis, apps) = (Redis::start().await, apps::<3>());
    let config = Config::of(lane, &apps).affinity(ASSIGN).store(&redis);
    let [first, second] = Cirque::replicas(&config).await;
    let before = second.bring("ada").await;

    first.order(serving(&apps, &before.home), "disable").await;
    let after = first.bring("ada").await;

    assert_ne!(after.home, before.home);
    eventually(async || second.honours(&after).await).await;
}

#[apply(on_both_lanes)]
async fn a_strict_session_is_refused_until_its_backend_returns(lane: Lane) {
    for (mode, login) in [(COOKIE, "/"), (LEARN, "/login")] {
        let apps = apps::<3>();
        let config = Config::of(lane, &apps).affinity(format!("{mode}, strict: true"));
        let cirque = Cirque::start(config).await;
        let session = cirque.open(login).await;
        let home = serving(&apps, &session.home);

        home.kill();
        for _ in 0..6 {
            let reply = cirque.get("/").session(&session).await;
            assert_eq!((reply.status, reply.header("set-cookie")), (503, None));
        }
        cirque.until_state(home, "ejected").await;
        home.restart();
        assert!(cirque.honours(&session).await);

        cirque.order(home, "disable").await;
        assert_eq!(cirque.status_of(&session).await, 503);
        cirque
            .until_metric("cirque_failures_total", &["session_lost"], 7)
            .await;
    }
}

#[apply(on_both_lanes)]
async fn a_name_in_the_store_that_is_no_member_is_never_dialled(lane: Lane) {
    let (redis, [member, outsider]) = (Redis::start().await, apps());
    for (strict, status, pinned) in [
        (true, 503, &*outsider.address().to_string()),
        (false, 200, "a"),
    ] {
        let affinity = format!("{ASSIGN}, strict: {strict}, {NO_GRACE}");
        let config = Config::of(lane, [&member]).affinity(affinity);
        let [cirque] = Cirque::replicas(&config.store(&redis)).await;
        let planted = format!("SET {} v1:{} EX 600", pin_key("ada"), outsider.address());
        redis.run::<()>(&planted).await;

        let reply = cirque.get("/").header("x-session", "ada").await;

        assert_eq!(reply.status, status);
        assert_eq!(held(&redis, "ada").await.unwrap(), pinned);
        assert_eq!(
            (outsider.requests().len(), outsider.connections_open()),
            (0, 0)
        );
    }
}

#[apply(on_both_lanes)]
async fn a_session_does_not_move_because_its_backend_is_full(lane: Lane) {
    let apps = apps::<2>();
    let config = Config::of(lane, &apps).affinity(LEARN);
    let cirque = Cirque::start(config.with("connections: {max: 1}")).await;
    let session = cirque.open("/login").await;
    let stream = cirque.get("/events").session(&session).stream().await;

    let mut queued = Box::pin(cirque.get("/").session(&session).begin());
    assert!(is_held_back(&mut queued).await);
    drop(stream);

    assert_eq!(queued.await.origin(), session.home);
}
