//! `mode: cookie`, where Cirque issues the key and needs no store.

use super::setting::*;

#[apply(on_both_lanes)]
async fn a_cookie_is_issued_once_and_honoured_by_a_replica_with_no_store(lane: Lane) {
    let apps = apps::<3>();
    let [first, second] = Cirque::replicas(&Config::of(lane, &apps).affinity(COOKIE)).await;

    let sessions = open_many(&first, "/", 3).await;

    assert_eq!(misrouted(&second, &sessions).await, 0);
    assert!(apps.iter().all(|app| app.requests().len() == 3));
    let next = second.get("/").session(&sessions[0]).await;
    assert_eq!(next.header("set-cookie"), None);
}

#[apply(on_both_lanes)]
async fn the_cookie_shows_no_address(lane: Lane) {
    let [app] = apps();
    let config = Config::of(lane, [app.address()]).affinity(COOKIE);
    let cirque = Cirque::start(config).await;

    let reply = cirque.get("/").await;

    let (pair, attributes) = reply
        .header("set-cookie")
        .unwrap()
        .split_once("; ")
        .unwrap();
    let [name, token, issued] = pair.split('.').collect::<Vec<_>>().try_into().unwrap();
    let digest = openssl::sha::sha256(format!("cirque cookie v1 web {}", app.address()).as_bytes());
    assert_eq!(name, "cirque_web=v1");
    assert_eq!(
        u128::from_str_radix(token, 16).unwrap().to_be_bytes(),
        digest[..16]
    );
    assert!(issued.parse::<u64>().is_ok());
    assert_eq!(attributes, "Path=/; Max-Age=1981; HttpOnly");
}

#[apply(on_both_lanes)]
async fn it_arrives_beside_the_backends_own_two_as_a_separate_header(lane: Lane) {
    let config = |apps| Config::of(lane, apps).affinity("cookie: route");
    let apps = apps::<1>();
    let cirque = Cirque::start(config(&apps)).await;

    let reply = cirque.post("/cookie/login").await;

    let cookies = reply.headers.get_all("set-cookie").iter();
    let names = cookies.map(|cookie| cookie.to_str().unwrap().split('=').next().unwrap());
    assert_eq!(names.collect::<Vec<_>>(), ["sid", "theme", "route"]);
}

#[apply(on_both_lanes)]
async fn a_dead_backends_cookie_is_replaced_by_one_that_holds(lane: Lane) {
    let apps = apps::<3>();
    let cirque = Cirque::start(Config::of(lane, &apps).affinity(COOKIE)).await;
    let old = cirque.open("/").await;

    serving(&apps, &old.home).kill();
    let reply = cirque.get("/").session(&old).await;
    serving(&apps, &old.home).restart();

    let new = Session::issued_in(&reply);
    assert_eq!(reply.status, 200);
    assert_ne!(new.home, old.home);
    assert!(cirque.honours(&new).await);
}

#[apply(on_both_lanes)]
async fn a_cookie_that_is_getting_old_is_renewed_for_the_same_backend(lane: Lane) {
    let apps = apps::<3>();
    let cirque = Cirque::start(Config::of(lane, &apps).affinity(COOKIE)).await;
    let session = cirque.open("/").await;
    let (stem, issued) = session.id.rsplit_once('.').unwrap();
    let old = session.with_id(format!("{stem}.{}", issued.parse::<u64>().unwrap() - 600));

    let renewed = Session::issued_in(&cirque.get("/").session(&old).await);

    assert_eq!(renewed.home, session.home);
    assert!(renewed.id.starts_with(stem) && renewed.id >= session.id);
}

#[apply(on_both_lanes)]
async fn a_cookie_that_cirque_did_not_issue_is_replaced(lane: Lane) {
    let [member, outsider] = apps();
    let config = Config::of(lane, [&member]).affinity(format!("{COOKIE}, {NO_GRACE}"));
    let cirque = Cirque::start(config).await;
    let session = cirque.open("/").await;
    let address = outsider.address();

    for value in ["", "v1..", "v2.a.1", "v1.a.1", &format!("{address}")] {
        let reply = cirque.get("/").session(&session.with_id(value)).await;
        assert!(
            Session::issued_in(&reply).id[..35] == session.id[..35],
            "{value}"
        );
    }
    assert!(outsider.requests().is_empty());
}

#[apply(on_both_lanes)]
async fn with_a_secret_v1_is_honoured_and_replaced_until_it_is_refused(lane: Lane) {
    let apps = apps::<3>();
    let config = Config::of(lane, &apps).affinity(COOKIE);
    let cirque = Cirque::start(&config).await;
    let v1 = cirque.open("/").await;

    cirque.reload(config.clone().secret(SECRET)).await;
    let v2 = Session::issued_in(&cirque.get("/").session(&v1).await);
    assert!(cirque.honours(&v1).await);
    assert!(v2.id.starts_with("v2.") && v2.home == v1.home);

    cirque
        .reload(
            config
                .secret(SECRET)
                .affinity("accept_v1: false, strict: true"),
        )
        .await;
    assert!(cirque.honours(&v2).await);
    // Neither its unkeyed token nor one under another secret selects a backend.
    assert!(cirque.balances(&v1).await);
    assert!(
        cirque
            .balances(&v1.with_id(v1.id.replace("v1", "v2")))
            .await
    );
    let stranger = Config::of(lane, &apps).affinity(COOKIE).secret(NEXT_SECRET);
    let foreign = Cirque::start(stranger).await.open("/").await;
    assert!(cirque.balances(&foreign).await);
}

#[apply(on_both_lanes)]
async fn it_has_the_attributes_that_are_asked_for_and_one_from_before_does_not_hide_it(lane: Lane) {
    let apps = apps::<3>();
    let config = Config::of(lane, &apps).affinity(COOKIE);
    let cirque = Cirque::start(&config).await;
    let old = cirque.open("/").await;
    let attributes =
        "same_site: none, secure: true, domain: .A.test, path: /app, partitioned: true";
    let config = config
        .secret(SECRET)
        .affinity(format!("attributes: {{{attributes}}}"));
    cirque.reload(config).await;

    let reply = cirque.get("/app/page").session(&old).await;

    for elsewhere in ["/favicon.ico", "/apple"] {
        assert_eq!(cirque.get(elsewhere).await.header("set-cookie"), None);
    }
    let (pair, attributes) = reply
        .header("set-cookie")
        .unwrap()
        .split_once("; ")
        .unwrap();
    assert_eq!(
        attributes,
        "Path=/app; Max-Age=1981; HttpOnly; Domain=a.test; Secure; SameSite=None; Partitioned"
    );
    let both = old.with_id(format!("{}; {pair}", old.id));
    assert_eq!(
        cirque.get("/app").session(&both).await.header("set-cookie"),
        None
    );
}
