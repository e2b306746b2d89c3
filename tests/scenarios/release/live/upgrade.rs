//! SIGUSR2, from the release to the current binary.

use std::cell::{Cell, RefCell};
use std::fs;

use futures::future::join_all;

use crate::release::setting::*;

const VISITORS: usize = 8;
/// Before the signal, and again after the old process has gone.
const SESSIONS: usize = 100;

/// Opens sessions and uses earlier ones, on a connection that it keeps until it is told to close.
async fn visit(cirque: &Cirque, sessions: &RefCell<Vec<Session>>, is_over: &Cell<bool>) {
    let mut client = cirque.client();
    while !is_over.get() {
        let login = cirque.post("/login").await;
        assert_eq!(login.status, 200, "{login:?}");
        let new = Session::issued_in(&login);
        sessions.borrow_mut().push(new.clone());
        let earlier = fastrand::choice(sessions.borrow().iter()).cloned().unwrap();
        for session in [new, earlier] {
            let reply = client.get("/").session(&session).await;
            assert_eq!((reply.status, reply.origin()), (200, session.home));
            if reply.header("connection") == Some("close") {
                client = cirque.client();
            }
        }
    }
}

async fn upgrade_under_load(config: Config) {
    let launch = Launch::run(config.top("shutdown_timeout: 10m")).program(&release_binary());
    let cirque = Cirque::ready(launch.installed().spawn()).await;
    cirque.until_store_is_up().await;
    install(current_binary(), &cirque.path("cirque"));
    let (sessions, is_over) = (RefCell::new(Vec::new()), Cell::new(false));
    let more_sessions = async || {
        let wanted = sessions.borrow().len() + SESSIONS;
        eventually(async || sessions.borrow().len() >= wanted).await;
    };

    let load = join_all((0..VISITORS).map(|_| visit(&cirque, &sessions, &is_over)));
    let (_, successor) = tokio::join!(load, async {
        more_sessions().await;
        let successor = cirque.replace().await;
        more_sessions().await;
        is_over.set(true);
        successor
    });

    // The link to a binary that has been replaced ends in "(deleted)".
    let running = fs::read_link(format!("/proc/{}/exe", successor.pid)).unwrap();
    assert!(running.ends_with("cirque"), "{running:?}");
    assert_eq!(misrouted(&cirque, &sessions.into_inner()).await, 0);
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn no_request_fails_and_no_session_moves() {
    let (redis, apps) = (Redis::start().await, apps::<3>());

    for lane in [Lane::Express, Lane::General] {
        let config = Config::of(lane, &apps).affinity(LEARN);
        upgrade_under_load(config.clone().top(format!("store: {{{PATIENT}}}"))).await;
        upgrade_under_load(config.store(&redis)).await;
    }
}
