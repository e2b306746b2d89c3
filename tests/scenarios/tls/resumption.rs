//! Where a session may be resumed, and where it may not.

use std::net::SocketAddr;
use std::path::Path;
use std::time::UNIX_EPOCH;

use futures::future::join_all;
use tempfile::TempDir;

use super::{
    HANDSHAKES, TLS12_WITHOUT_PSS_KEYS, client_ca, field_for, listeners, presenting, s_client, site,
};
use crate::affinity::setting::{NEXT_SECRET, SECRET};
use crate::harness::*;

const KINDS: [(&str, &str, &str); 5] = [
    ("1.3", "-tls1_3", ""),
    ("1.2-ticket", TLS12_WITHOUT_PSS_KEYS, ""),
    ("1.2-id", TLS12_WITHOUT_PSS_KEYS, "-no_ticket"),
    ("openssl-1.3", "-tls1_3", "-groups P-521"),
    (
        "openssl-1.2",
        "-tls1_2",
        "-groups P-521:P-256 -maxfraglen 4096",
    ),
];
const ALL: &[&str] = &["1.3", "1.2-ticket", "1.2-id", "openssl-1.3", "openssl-1.2"];
const OF_RUSTLS: &[&str] = &["1.3", "1.2-ticket", "1.2-id"];
const TICKETS: &[&str] = &["1.3", "1.2-ticket"];
const NONE: &[&str] = &[];

/// A client's saved sessions, one of each kind.
struct Sessions(TempDir);

impl Sessions {
    async fn begin(address: SocketAddr, options: &str) -> Self {
        let sessions = Self(TempDir::new().unwrap());
        assert_eq!(
            sessions.connect(address, options, &["-sess_out"]).await,
            NONE
        );
        sessions
    }

    /// The kinds that are resumed. The others must be served after a full handshake.
    async fn resumed(&self, address: SocketAddr, options: &str) -> Vec<&'static str> {
        self.connect(address, options, &["-sess_in"]).await
    }

    async fn connect(
        &self,
        address: SocketAddr,
        options: &str,
        uses: &[&str],
    ) -> Vec<&'static str> {
        let attempts = KINDS.map(async |(kind, version, more)| {
            let files: Vec<_> = uses
                .iter()
                .map(|flag| format!("{flag} {}", self.file(kind)))
                .collect();
            let said = s_client(
                address,
                &format!("{version} {more} {options} {}", files.join(" ")),
            )
            .await;
            said.contains("\nReused, TLS").then_some(kind)
        });
        join_all(attempts).await.into_iter().flatten().collect()
    }

    fn file(&self, kind: &str) -> String {
        self.0.path().join(kind).display().to_string()
    }
}

#[tokio::test]
async fn sessions_outlive_a_new_certificate_and_tickets_an_upgrade() {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let config = Config::of(Lane::Express, [&origin]).tls(&[&site], "");
    let (cirque, stranger) = tokio::join!(Cirque::start(&config), Cirque::start(&config));
    let sessions = Sessions::begin(cirque.address(), "").await;

    authority.issue(&["cirque.test"]).write_over(&site);
    cirque.reload(&config).await;
    assert_eq!(sessions.resumed(cirque.address(), "").await, OF_RUSTLS);
    for (kind, count) in [("full", 3), ("resumed", 3), ("openssl", 4)] {
        cirque.until_metric(HANDSHAKES, &[kind], count).await;
    }

    let _successor = cirque.replace().await;
    assert_eq!(sessions.resumed(cirque.address(), "").await, TICKETS);

    assert_eq!(sessions.resumed(stranger.address(), "").await, NONE);
    let passed_to_openssl = format!("-groups P-521 -sess_in {}", sessions.file("1.3"));
    let said = s_client(cirque.address(), &passed_to_openssl).await;
    assert!(said.contains("\nNew, TLS"), "{said}");
}

#[tokio::test]
async fn a_ticket_is_resumed_by_every_replica_that_lists_its_secret() {
    let (origin, (_, site)) = (Origin::start("a"), site());
    let config = Config::of(Lane::Express, [&origin]).tls(&[&site], "");
    let with = |secret: &str| config.clone().secret(secret);
    let (first, second) = tokio::join!(Cirque::start(with(SECRET)), Cirque::start(with(SECRET)));
    let old = Sessions::begin(first.address(), "").await;
    assert_eq!(old.resumed(second.address(), "").await, TICKETS);

    second
        .reload(with(&format!("[{NEXT_SECRET}, {SECRET}]")))
        .await;
    assert_eq!(old.resumed(second.address(), "").await, TICKETS);
    let new = Sessions::begin(second.address(), "").await;
    assert_eq!(new.resumed(first.address(), "").await, NONE);

    first
        .reload(with(&format!("{{issue: {SECRET}, accept: {NEXT_SECRET}}}")))
        .await;
    assert_eq!(new.resumed(first.address(), "").await, TICKETS);

    second.reload(with(NEXT_SECRET)).await;
    assert_eq!(old.resumed(second.address(), "").await, NONE);
}

#[tokio::test]
async fn a_session_is_resumed_only_under_its_own_name_and_policy() {
    let (origin, (_, site)) = (Origin::start("a"), site());
    let (staff, partners) = (Certificate::authority(), Certificate::authority());
    let (alice, bob) = (staff.issue(&["alice"]), partners.issue(&["bob"]));
    let (staff_only, partners_only) = (client_ca(&staff), client_ca(&partners));
    let policies = [
        (staff_only.clone(), &alice),
        (String::new(), &alice),
        (format!("{staff_only}, client_auth: optional"), &alice),
        (
            format!("{staff_only}, hosts: [{{host: a.test, {partners_only}}}]"),
            &bob,
        ),
        (partners_only, &bob),
    ];
    let tls =
        |(policy, _): &(String, _)| format!("certificates: [{{{}}}], {policy}", site.settings());
    let config = Config::of(Lane::Express, [&origin])
        .secret(SECRET)
        .top(listeners(policies.iter().map(tls)));
    let (cirque, replica) = tokio::join!(Cirque::start(&config), Cirque::start(&config));
    let visit = |name: &str, client| format!("-servername {name} {}", presenting(client));
    let member = Sessions::begin(cirque.listeners[0], &visit("a.test", &alice)).await;
    let anonymous = Sessions::begin(cirque.listeners[1], "-servername a.test").await;

    // The replica does not know the session id, so there one kind needs the certificate again.
    for (process, own, kinds) in [
        (&cirque, String::new(), ALL),
        (&replica, presenting(&alice), TICKETS),
    ] {
        assert_eq!(
            member
                .resumed(process.address(), &format!("-servername a.test {own}"))
                .await,
            kinds
        );
        assert_eq!(
            origin.last_request().header("client-cert"),
            Some(&*field_for(&alice))
        );

        for options in [visit("b.test", &alice), presenting(&alice)] {
            assert_eq!(
                member.resumed(process.address(), &options).await,
                NONE,
                "{options}"
            );
        }
        for (&address, (policy, client)) in process.listeners.iter().zip(&policies).skip(1) {
            assert_eq!(
                member.resumed(address, &visit("a.test", client)).await,
                NONE,
                "{policy}"
            );
        }
        assert_eq!(
            anonymous
                .resumed(process.address(), &visit("a.test", &alice))
                .await,
            NONE
        );
    }
}

#[tokio::test]
async fn no_session_outlives_its_client_certificate() {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let config = Config::of(Lane::Express, [&origin]).tls(&[&site], &client_ca(&authority));
    let cirque = Cirque::start(config).await;
    let now = || UNIX_EPOCH.elapsed().unwrap().as_secs().cast_signed();
    let (address, expires) = (cirque.address(), now() + 4);
    let alice = authority.issue_until(&["alice"], expires);
    let sessions = Sessions::begin(address, &presenting(&alice)).await;
    // The tickets that a resumption brings must be no better.
    assert_eq!(
        sessions
            .connect(address, "", &["-sess_in", "-sess_out"])
            .await,
        ALL
    );

    eventually(async || now() > expires).await;

    for (kind, version, more) in KINDS {
        let (file, alice) = (sessions.file(kind), presenting(&alice));
        let line = format!(
            "s_client -connect {address} -ign_eof {version} {more} -sess_in {file} {alice}"
        );
        let client = Launch::command(line.replace("  ", " "))
            .program(Path::new("openssl"))
            .spawn();
        client.stderr.line("alert certificate expired").await;
    }
    let renewed = authority.issue(&["alice"]);
    assert_eq!(sessions.resumed(address, &presenting(&renewed)).await, NONE);
}
