//! Sessions of a backend that a replica does not have: not yet, or no longer.

use std::time::{Duration, Instant};

use futures::future::join_all;
use serde_json::json;

use super::setting::*;

/// Longer than any scenario takes to add the backend.
const WAITING: &str = "unknown_backend: {wait: 20s, grace: 1h}";
const NOT_WAITING: &str = "unknown_backend: {wait: 10ms, grace: 1h}";
const BRIEF_GRACE: &str = "unknown_backend: {wait: 10ms, grace: 300ms}";
const GRACE: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug)]
struct Case {
    affinity: &'static str,
    login: &'static str,
    has_secret: bool,
    has_store: bool,
    /// Otherwise the members come from a file.
    by_reload: bool,
    lane: Lane,
}

/// Every way to carry a session. Each learns of members by reload on one lane, and from a file on
/// the other.
fn cases(lane: Lane) -> impl Iterator<Item = Case> {
    let carriers = [
        (COOKIE, "/", false, false),
        (COOKIE, "/", true, false),
        (LEARN, "/login", false, true),
        (ASSIGN, "/", false, true),
        (
            "mode: learn, cookie: sid, hint: true",
            "/cookie/login",
            true,
            false,
        ),
        (
            "mode: learn, header: X-Session, hint: true",
            "/login",
            true,
            true,
        ),
        (MCP, "/mcp/initialize", false, true),
        ("mode: mcp, hint: true", "/mcp/initialize", true, false),
    ];
    let numbered = carriers.into_iter().enumerate();
    numbered.map(
        move |(index, (affinity, login, has_secret, has_store))| Case {
            affinity,
            login,
            has_secret,
            has_store,
            by_reload: matches!(index, 0 | 3 | 4 | 7) == (lane == Lane::Express),
            lane,
        },
    )
}

impl Case {
    /// Such a session is strict, and is told of its loss by 404.
    fn is_mcp(&self) -> bool {
        self.affinity.starts_with(MCP)
    }
}

enum Visitor {
    WithCookies(Browser),
    WithId(Session),
}

impl Visitor {
    async fn log_in(cirque: &Cirque, case: Case) -> Self {
        if case.affinity == ASSIGN {
            return Self::WithId(cirque.bring("ada").await);
        }
        let mut browser = Browser::default();
        let reply = browser.visit(cirque, case.login).await;
        match browser.0.is_empty() {
            true => Self::WithId(Session::issued_in(&reply)),
            false => Self::WithCookies(browser),
        }
    }

    async fn visit(&mut self, cirque: &Cirque) -> Reply {
        match self {
            Self::WithCookies(browser) => browser.visit(cirque, "/").await,
            Self::WithId(session) => cirque.get("/").session(session).await,
        }
    }
}

/// Two replicas with the backends `a` and `b`. Only the one that is ahead has `c` too.
struct Fleet {
    ahead: Cirque,
    behind: Cirque,
    apps: [Origin; 3],
    redis: Option<Redis>,
    config: Config,
    case: Case,
}

impl Fleet {
    /// With a visitor whose session has begun on `c`.
    async fn start(case: Case, settings: &str) -> (Self, Visitor) {
        let (apps, mut redis) = (apps::<3>(), None);
        let affinity = format!("{}, {settings}", case.affinity);
        let mut config = fixed(case.lane, &apps[..2]).affinity(affinity);
        if case.has_secret {
            config = config.secret(SECRET);
        }
        if case.has_store {
            config = config.store(redis.insert(Redis::start().await));
        }
        let [a, b, c] = &apps;
        let all = [a.with("drain: true"), b.with("drain: true"), c.to_string()];
        let [ahead] = Cirque::replicas(&config.clone().backends(all)).await;
        if !case.by_reload {
            config = with_source(config, FROM_FILE);
        }
        let behind = start_listing(&config, [a, b]).await;
        behind.until_store_is_up().await;
        let visitor = Visitor::log_in(&ahead, case).await;
        let fleet = Self {
            ahead,
            behind,
            apps,
            redis,
            config,
            case,
        };
        (fleet, visitor)
    }

    async fn give_behind(&self, backends: &[Origin], members: &str) {
        match self.case.by_reload {
            true => {
                self.behind
                    .reload(self.config.clone().backends(backends))
                    .await
            }
            false => list(&self.behind, backends),
        }
        until_states(&self.behind, members).await;
    }

    async fn catch_up(&self) {
        self.give_behind(&self.apps, "a:up b:up c:up").await;
    }

    /// If there is a store, its one pin names this backend.
    async fn assert_pinned_to(&self, backend: &str) {
        if let Some(redis) = &self.redis {
            let keys: Vec<String> = redis.run("KEYS cirque:pin:*").await;
            let pin: String = redis.run(&format!("GET {}", keys[0])).await;
            let wanted = (1, format!("v1:{backend}"));
            assert_eq!((keys.len(), pin), wanted, "{:?}", self.case);
        }
    }
}

async fn counted(cirque: &Cirque, result: &str) -> u64 {
    let name = "cirque_session_unknown_backend_total";
    cirque.metric(name, &["web", result]).await
}

#[apply(on_both_lanes)]
async fn a_request_waits_for_a_backend_that_its_replica_has_not_heard_of(lane: Lane) {
    let scenario = async |case: Case| {
        let (fleet, mut visitor) = Fleet::start(case, WAITING).await;

        let mut reply = Box::pin(visitor.visit(&fleet.behind));
        assert!(is_held_back(&mut reply).await, "{case:?}");
        fleet.catch_up().await;

        let reply = reply.await;
        assert_eq!(reply.origin(), "c", "{case:?}");
        assert_eq!(reply.set_cookies(), [""; 0], "{case:?}");
        fleet.assert_pinned_to("c").await;
    };
    join_all(cases(lane).map(scenario)).await;
}

#[apply(on_both_lanes)]
async fn after_the_wait_one_stand_in_serves_it_and_the_session_does_not_move(lane: Lane) {
    let scenario = async |case: Case| {
        let (fleet, mut visitor) = Fleet::start(case, NOT_WAITING).await;

        let first = visitor.visit(&fleet.behind).await;

        assert_eq!(
            (first.status, first.set_cookies()),
            (200, vec![]),
            "{case:?}"
        );
        for _ in 0..6 {
            let next = visitor.visit(&fleet.behind).await;
            assert_eq!(next.origin(), first.origin(), "{case:?}");
            assert_eq!(next.set_cookies(), [""; 0], "{case:?}");
        }
        assert!(counted(&fleet.behind, "served_elsewhere").await > 0);
        assert_eq!(counted(&fleet.behind, "moved").await, 0);
        fleet.assert_pinned_to("c").await;
        fleet.catch_up().await;
        for replica in [&fleet.ahead, &fleet.behind] {
            assert_eq!(visitor.visit(replica).await.origin(), "c", "{case:?}");
        }
    };
    join_all(cases(lane).filter(|it| !it.is_mcp()).map(scenario)).await;
}

#[apply(on_both_lanes)]
async fn a_strict_session_gets_503_and_not_404_until_its_backend_is_known(lane: Lane) {
    let scenario = async |case: Case| {
        let settings = format!("strict: true, {NOT_WAITING}");
        let (fleet, mut visitor) = Fleet::start(case, &settings).await;

        let reply = visitor.visit(&fleet.behind).await;

        let refusal = (reply.status, reply.header("retry-after"));
        assert_eq!(refusal, (503, Some("1")), "{case:?}");
        assert_eq!(reply.set_cookies(), [""; 0], "{case:?}");
        fleet.behind.stdout.line("failure=backend_unknown").await;
        assert_eq!(counted(&fleet.behind, "refused").await, 1);
        assert!(fleet.apps[..2].iter().all(|it| it.requests().is_empty()));
        fleet.catch_up().await;
        assert_eq!(visitor.visit(&fleet.behind).await.origin(), "c", "{case:?}");
    };
    join_all(cases(lane).map(scenario)).await;
}

#[tokio::test]
async fn after_the_grace_the_session_moves_to_its_stand_in() {
    let scenario = async |case: Case| {
        let (fleet, mut visitor) = Fleet::start(case, BRIEF_GRACE).await;
        let began = Instant::now();
        let stand_in = visitor.visit(&fleet.behind).await.origin();

        eventually(async || {
            let reply = visitor.visit(&fleet.behind).await;
            assert_eq!(reply.origin(), stand_in, "{case:?}");
            counted(&fleet.behind, "moved").await > 0
        })
        .await;

        assert!(began.elapsed() >= GRACE, "{case:?}");
        fleet.catch_up().await;
        let reply = visitor.visit(&fleet.behind).await;
        assert_eq!(reply.origin(), stand_in, "{case:?}");
        fleet.assert_pinned_to(&stand_in).await;
    };
    let movable = cases(Lane::Express).filter(|it| !it.is_mcp());
    join_all(movable.map(scenario)).await;
}

#[tokio::test]
async fn after_the_grace_a_strict_session_is_lost() {
    let scenario = async |case: Case| {
        let settings = format!("strict: true, {BRIEF_GRACE}");
        let (fleet, mut visitor) = Fleet::start(case, &settings).await;
        let began = Instant::now();

        eventually(async || {
            let status = visitor.visit(&fleet.behind).await.status;
            assert!(
                status == 503 || (case.is_mcp() && status == 404),
                "{case:?}"
            );
            let lost = fleet.behind.stdout.matching("failure=session_lost");
            status == 404 || (!case.is_mcp() && !lost.is_empty())
        })
        .await;

        assert!(began.elapsed() >= GRACE, "{case:?}");
    };
    join_all(cases(Lane::General).map(scenario)).await;
}

#[apply(on_both_lanes)]
async fn the_session_of_a_backend_that_was_seen_removed_leaves_it_at_once(lane: Lane) {
    let scenario = async |case: Case| {
        let (fleet, mut visitor) = Fleet::start(case, WAITING).await;
        fleet.catch_up().await;
        fleet.give_behind(&fleet.apps[..2], "a:up b:up").await;

        let reply = visitor.visit(&fleet.behind).await;

        assert_eq!(
            pool_stats(&fleet.behind, "unknown_backend").await,
            json!({"found": 0, "served_elsewhere": 0, "refused": 0, "moved": 0})
        );
        if case.is_mcp() {
            assert_eq!(reply.status, 404, "{case:?}");
        } else {
            fleet.assert_pinned_to(&reply.origin()).await;
            assert_eq!(reply.set_cookies().is_empty(), case.has_store, "{case:?}");
        }
    };
    join_all(cases(lane).map(scenario)).await;
}

/// A cookie from another replica, whose pool has one backend.
async fn cookie_for(config: Config) -> Session {
    let issuer = Cirque::start(config.affinity(COOKIE)).await;
    eventually(async || states(&issuer).await.ends_with(":up")).await;
    issuer.open("/").await
}

#[tokio::test]
async fn by_default_a_name_is_waited_for_once_and_for_a_second() {
    let [a, b] = apps();
    let session = cookie_for(fixed(Lane::Express, [&b])).await;
    let cirque = Cirque::start(fixed(Lane::Express, [&a]).affinity(COOKIE)).await;
    let began = Instant::now();

    let first = cirque.get("/").session(&session).await;

    assert!(began.elapsed() >= Duration::from_secs(1));
    assert_eq!((&*first.origin(), first.set_cookies()), ("a", vec![]));
    for _ in 0..20 {
        assert_eq!(cirque.status_of(&session).await, 200);
    }
    assert!(began.elapsed() < Duration::from_secs(20));
}

#[tokio::test]
async fn with_no_grace_the_session_moves_without_a_wait() {
    let [a, b] = apps();
    let session = cookie_for(fixed(Lane::Express, [&b])).await;
    let config = fixed(Lane::Express, [&a]).affinity("unknown_backend: {wait: 20s, grace: 0s}");
    let cirque = Cirque::start(config).await;
    let began = Instant::now();

    let reply = cirque.get("/").session(&session).await;

    assert_eq!(Session::issued_in(&reply).home, "a");
    assert!(began.elapsed() < Duration::from_secs(20));
}

#[tokio::test]
async fn no_session_moves_while_the_source_is_failing_nor_for_a_grace_after_that() {
    let [a, b] = apps();
    let session = cookie_for(fixed(Lane::Express, [&b])).await;
    let config = discovered(Lane::Express, FROM_FILE).affinity(BRIEF_GRACE);
    let cirque = start_listing(&config, [&a]).await;
    let moves = async || {
        let reply = cirque.get("/").session(&session).await;
        assert_eq!(reply.origin(), "a");
        reply.header("set-cookie").is_some()
    };
    write_file(&cirque, "[]");
    until_failing(&cirque).await;
    assert!(!moves().await);
    let met = Instant::now();

    eventually(async || met.elapsed() > GRACE).await;

    assert!(!moves().await);
    let mut seen_failing = Instant::now();
    list(&cirque, [&a]);
    eventually(async || {
        let asked = Instant::now();
        let is_up = pool_stats(&cirque, "discovery").await["up"] == true;
        if !is_up {
            seen_failing = asked;
        }
        is_up
    })
    .await;
    eventually(moves).await;
    assert!(seen_failing.elapsed() >= GRACE);
}

#[tokio::test]
async fn no_session_moves_while_a_listed_backend_awaits_its_first_probe() {
    let [a, b] = Origin::several();
    let session = cookie_for(fixed(Lane::Express, [&b])).await;
    let config = discovered(Lane::Express, FROM_FILE).with(PROBED_ON_RELEASE);
    a.release();
    let cirque = start_listing(&config.affinity(BRIEF_GRACE), [&a]).await;
    let assert_stays_and_reaches = async |name: &str| {
        let reply = cirque.get("/").session(&session).await;
        assert_eq!((&*reply.origin(), reply.set_cookies()), (name, vec![]));
    };
    list(&cirque, [&a, &b]);
    eventually(async || pool_stats(&cirque, "discovery").await["backends"] == 2).await;
    assert_stays_and_reaches("a").await;
    let met = Instant::now();

    eventually(async || met.elapsed() > GRACE).await;

    assert_stays_and_reaches("a").await;
    b.release();
    until_states(&cirque, "a:up b:up").await;
    assert_stays_and_reaches("b").await;
}

#[apply(on_both_lanes)]
async fn a_new_name_has_srv_records_asked_for_before_their_ttl_ends(lane: Lane) {
    let [a, b] = apps();
    let mut dns = Dnsmasq::start(3600, &[srv_record(&a, 0, 1)]).await;
    let cirque = Cirque::start(dns.config(lane).affinity(WAITING)).await;
    until_states(&cirque, "a:up").await;
    dns.publish(&[srv_record(&b, 0, 1)]).await;
    let session = cookie_for(dns.config(lane)).await;

    let reply = cirque.get("/").session(&session).await;

    assert_eq!((&*reply.origin(), reply.set_cookies()), ("b", vec![]));
    assert_eq!(counted(&cirque, "found").await, 1);
}

#[tokio::test]
async fn a_new_name_has_host_names_resolved_before_its_ttl_ends() {
    let ([app], dns) = (apps(), NameServer::start().await);
    let backend = format!(
        "{{name: app, address: 'app.test:{}'}}",
        app.address().port()
    );
    let config = fixed(Lane::Express, [backend]).top(dns.setting());
    dns.load("app.test A 127.0.0.2");
    let cirque = Cirque::start(config.clone().affinity(WAITING)).await;
    until_states(&cirque, "app:down").await;
    dns.load("app.test A 127.0.0.1");
    let session = cookie_for(config).await;

    let reply = cirque.get("/").session(&session).await;

    assert_eq!((&*reply.origin(), reply.set_cookies()), ("a", vec![]));
    assert_eq!(counted(&cirque, "found").await, 1);
}

#[tokio::test]
async fn a_successor_knows_the_backends_that_were_removed_before_it_and_with_it() {
    let apps = apps::<3>();
    let config = |backends: &[Origin]| {
        fixed(Lane::Express, backends).affinity(format!("strict: true, {NOT_WAITING}"))
    };
    let cirque = Cirque::start(config(&apps)).await;
    let sessions = open_many(&cirque, "/", 3).await;
    cirque.reload(config(&apps[..2])).await;
    cirque.rewrite(config(&apps[..1]));

    let _successor = cirque.replace().await;

    for session in sessions.iter().filter(|it| it.home != "a") {
        assert_eq!(cirque.status_of(session).await, 503);
    }
    assert_eq!(counted(&cirque, "refused").await, 0);
    let lost = cirque.until_metric("cirque_failures_total", &["session_lost"], 2);
    lost.await;
}
