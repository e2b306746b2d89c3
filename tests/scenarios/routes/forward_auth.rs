//! Asking an auth server.

use std::future::{pending, ready};

use super::*;

/// Goes by the cookie `s`: `ann` and `bob` are users, and the others stand for other answers.
fn auth_server() -> Origin {
    let server = Origin::start("sso");
    server.handle(|request| {
        ready(
            match request
                .header("cookie")
                .and_then(|it| it.strip_prefix("s="))
            {
                Some(user @ ("ann" | "bob")) => {
                    response(200, &[("x-user", user), ("x-other", "1")], "ok")
                }
                Some("renewed") => response(
                    204,
                    &[("set-cookie", "s=ann"), ("x-forwarded-email", "a@b")],
                    "",
                ),
                Some("banned") => response(403, &[("content-type", "text/html")], "<p>No"),
                Some("elsewhere") => response(302, &[("location", "https://login.test/")], ""),
                Some("broken") => response(500, &[], "trace"),
                _ => response(
                    401,
                    &[("www-authenticate", "Bearer"), ("set-cookie", "csrf=1")],
                    "who?",
                ),
            },
        )
    });
    server
}

fn guarded(way: Way, origin: &Origin, server: &Origin, settings: &str, options: &str) -> Config {
    let forward =
        format!("pool: sso, path: /check, copy_headers: [X-User, X-Forwarded-Email], {settings}");
    let route = format!("{{pool: web, auth: {{forward: {{{forward}}}}}, {options}}}");
    way.config([origin]).pool("sso", [server]).route(route)
}

#[apply(in_every_way)]
async fn the_auth_server_is_told_of_the_request_and_only_it_names_the_user(way: Way) {
    let (origin, server) = (Origin::start("a"), auth_server());
    let options = "request_headers: {set: {X-Who: '${auth.user} ${header.X-User}'}}";
    let (_cirque, client) = way.start(guarded(way, &origin, &server, "", options)).await;
    let forged = |call: Call| {
        let names = [
            "x-user",
            "x_user",
            "x.user",
            "x-forwarded-email",
            "x-forwarded-uri",
            "x-original-url",
            "x_original_uri",
        ];
        names
            .iter()
            .fold(call, |call, name| call.header(name, "forged"))
    };

    let call = client
        .post("/x/../a?b")
        .header("cookie", "s=ann")
        .header("if-none-match", "*");
    assert_eq!(forged(call).body("body").await.text(), "body");

    let (question, request) = (server.last_request(), origin.last_request());
    assert_eq!(
        (question.method.as_str(), &*question.target),
        ("GET", "/check")
    );
    assert_eq!(question.body.as_deref(), Some(&b""[..]));
    for (name, value) in [
        ("x-forwarded-method", Some("POST")),
        ("x-forwarded-uri", Some("/a?b")),
        ("x-forwarded-host", Some("cirque.test")),
        ("x-forwarded-for", Some("127.0.0.1")),
        ("x-original-url", Some("http://cirque.test/a?b")),
        ("x-request-id", request.header("x-request-id")),
        ("x_original_uri", None),
        ("x-user", None),
        ("if-none-match", None),
    ] {
        assert_eq!(question.header(name), value, "{name}");
    }
    let got =
        ["x-user", "x_user", "x-forwarded-email", "x-other", "x-who"].map(|it| request.header(it));
    assert_eq!(got, [Some("ann"), None, None, None, Some("ann ann")]);

    let reply = forged(client.get("/").header("cookie", "s=renewed")).await;
    assert_eq!(reply.header("set-cookie"), Some("s=ann"));
    assert_eq!(reply.header("cache-control"), Some("no-store"));
    let request = origin.last_request();
    assert_eq!(
        ["x-user", "x-forwarded-email"].map(|it| request.header(it)),
        [None, Some("a@b")]
    );
}

#[apply(on_both_lanes)]
async fn a_client_cannot_drop_the_user_or_name_one_in_a_trailer(lane: Lane) {
    let (origin, server) = (RawOrigin::start(), auth_server());
    let route = "{pool: web, auth: {forward: {pool: sso, copy_headers: [X-User]}}}";
    let cirque = Cirque::start(
        Config::of(lane, [&origin])
            .pool("sso", [&server])
            .route(route),
    )
    .await;
    let head = "POST / HTTP/1.1\r\nHost: a\r\nCookie: s=ann\r\nConnection: X-User\r\nTransfer-Encoding: chunked";

    let _client = cirque
        .send(format!("{head}\r\n\r\n1\r\na\r\n0\r\nX-User: root\r\n\r\n"))
        .await;

    let mut backend = origin.accept().await;
    assert!(backend.head().await.contains("X-User: ann\r\n"));
    assert_eq!(backend.read_until("\r\n\r\n").await, "1\r\na\r\n0\r\n\r\n");
}

#[apply(in_every_way)]
async fn a_denial_goes_to_the_client(way: Way) {
    let (origin, server) = (Origin::start("a"), auth_server());
    let (cirque, client) = way.start(guarded(way, &origin, &server, "", "")).await;

    for (session, status, field, body) in [
        ("s=none", 401, ("www-authenticate", "Bearer"), "who?"),
        ("s=banned", 403, ("content-type", "text/html"), "<p>No"),
        ("s=elsewhere", 302, ("location", "https://login.test/"), ""),
    ] {
        let reply = client.get("/").header("cookie", session).await;
        assert_eq!(
            (reply.status, reply.header(field.0), &*reply.text()),
            (status, Some(field.1), body)
        );
    }

    assert!(origin.requests().is_empty());
    assert_eq!(server.connections_used(), server.connections_open());
    cirque
        .until_metric("cirque_failures_total", &["auth_denied"], 3)
        .await;
}

#[apply(in_every_way)]
async fn a_401_becomes_a_redirect_to_the_login(way: Way) {
    let (origin, server) = (Origin::start("a"), auth_server());
    let login = "login: 'https://login.test/start?rd=${request.target|url}'";
    let (_cirque, client) = way.start(guarded(way, &origin, &server, login, "")).await;

    let reply = client.get("/a?b=1&c=%20").await;

    let location = Some("https://login.test/start?rd=%2Fa%3Fb%3D1%26c%3D%2520");
    assert_eq!((reply.status, reply.header("location")), (302, location));
    assert_eq!(reply.header("set-cookie"), Some("csrf=1"));
    assert_eq!(
        client.get("/").header("cookie", "s=banned").await.status,
        403
    );
}

#[apply(in_every_way)]
async fn an_auth_server_that_fails_hangs_or_is_down_means_503(way: Way) {
    let (origin, server) = (Origin::start("a"), auth_server());
    let (cirque, client) = way
        .start(guarded(way, &origin, &server, "timeout: 300ms", ""))
        .await;
    let ask = |session| client.get("/").header("cookie", session);

    assert_eq!(ask("s=broken").await.status, 503);
    server.handle(|_| pending());
    assert_eq!(ask("s=ann").await.status, 503);
    server.kill();
    assert_eq!(ask("s=ann").await.status, 503);

    assert!(origin.requests().is_empty());
    cirque
        .until_metric("cirque_failures_total", &["auth_unavailable"], 3)
        .await;
}

#[apply(in_every_way)]
async fn an_answer_is_reused_for_the_same_request_alone(way: Way) {
    let (origin, server) = (Origin::start("a"), auth_server());
    let (cirque, client) = way
        .start(guarded(way, &origin, &server, "cache: 1h", ""))
        .await;
    let ask = |target, session| client.get(target).header("cookie", session);

    for (call, questions) in [
        (ask("/", "s=ann"), 1),
        (ask("/", "s=ann"), 1),
        (ask("/other", "s=ann"), 2),
        (ask("/", "s=ann").header("x-tenant", "7"), 3),
        (client.put("/").header("cookie", "s=ann"), 4),
        (ask("/", "s=banned"), 5),
        (ask("/", "s=banned"), 6),
        (ask("/", "s=renewed"), 7),
        (ask("/", "s=renewed"), 8),
        (ask("/", "s=bob"), 9),
        (ask("/", "s=ann"), 9),
    ] {
        call.await;
        assert_eq!(server.requests().len(), questions);
    }
    assert_eq!(origin.last_request().header("x-user"), Some("ann"));

    cirque
        .reload(guarded(way, &origin, &server, "cache: 50ms", ""))
        .await;
    eventually(async || ask("/new", "s=ann").await.status == 200 && server.requests().len() > 10)
        .await;
}

#[apply(in_every_way)]
async fn one_users_page_never_reaches_another(way: Way) {
    let (origin, server) = (Origin::start("a"), auth_server());
    origin.handle(|request| {
        let sharing = if request.target == "/public" {
            "public, max-age=600"
        } else {
            "max-age=600"
        };
        ready(response(
            200,
            &[("cache-control", sharing)],
            request.header("x-user").unwrap(),
        ))
    });
    let (_cirque, client) = way
        .start(guarded(way, &origin, &server, "", "cache: {}"))
        .await;

    for target in ["/public", "/private"] {
        for user in ["ann", "bob", "ann", "bob"] {
            assert_eq!(
                client
                    .get(target)
                    .header("cookie", &format!("s={user}"))
                    .await
                    .text(),
                user
            );
        }
    }

    assert_eq!(origin.requests().len(), 2 + 4);
    assert_eq!(client.get("/public").await.status, 401);
}

#[apply(on_both_lanes)]
async fn a_connection_that_one_client_has_signed_in_answers_for_no_other(lane: Lane) {
    let way = Way {
        lane,
        is_http2: false,
    };
    let (origin, server) = (Origin::start("a"), auth_server());
    let cirque =
        Cirque::start(guarded(way, &origin, &server, "cache: 1h", "").top("threads: 1")).await;
    let signed_in = cirque.client();

    signed_in
        .get("/")
        .header("authorization", "Negotiate abc")
        .header("cookie", "s=ann")
        .await;
    signed_in.get("/").header("cookie", "s=ann").await;
    cirque.get("/").header("cookie", "s=ann").await;

    let connections: Vec<_> = server.requests().iter().map(|it| it.connection).collect();
    assert!(
        connections[0] == connections[1] && connections[1] != connections[2],
        "{connections:?}"
    );
}

#[apply(in_every_way)]
async fn a_token_can_be_exchanged_and_no_other_route_lets_a_client_name_the_user(way: Way) {
    let (origin, server) = (
        Origin::start("a"),
        answering("sso", 200, &[("authorization", "Bearer inner")], ""),
    );
    let config = (way.config([&origin]).pool("sso", [&server]))
        .route("{pool: web, auth: {forward: {pool: sso, copy_headers: [Authorization, X-User]}}}")
        .route("{path: /public, pool: web, auth: off}");
    let (_cirque, client) = way.start(config).await;
    let get = |target| client.get(target).header("authorization", "Bearer outer");

    get("/").await;
    assert_eq!(
        server.last_request().header("authorization"),
        Some("Bearer outer")
    );
    assert_eq!(
        origin.last_request().header("authorization"),
        Some("Bearer inner")
    );

    get("/public")
        .header("x-user", "root")
        .header("x_user", "root")
        .await;
    let request = origin.last_request();
    assert_eq!(
        ["authorization", "x-user", "x_user"].map(|it| request.header(it)),
        [Some("Bearer outer"), None, None]
    );
}

#[apply(in_every_way)]
async fn a_name_with_an_underscore_cannot_be_forged_with_a_dash(way: Way) {
    let (origin, server) = (
        Origin::start("a"),
        answering("sso", 200, &[("x_a_b", "ann")], ""),
    );
    let config = (way.config([&origin]).pool("sso", [&server]))
        .route("{pool: web, auth: {forward: {pool: sso, copy_headers: [X_A_B]}}}")
        .route("{path: /public, pool: web, auth: off}")
        .route("{path: /set, pool: sso, request_headers: {set: {X_A_B: ann}}}");
    let (_cirque, client) = way.start(config).await;
    let names = ["x-a-b", "x_a-b", "x_a_b"];

    for (target, backend, user) in [
        ("/", &origin, Some("ann")),
        ("/public", &origin, None),
        ("/set", &server, Some("ann")),
    ] {
        let forged = names
            .iter()
            .fold(client.get(target), |it, name| it.header(name, "root"));
        forged.await;
        let request = backend.last_request();
        assert_eq!(
            names.map(|it| request.header(it)),
            [None, None, user],
            "{target}"
        );
    }
}

#[apply(in_every_way)]
async fn removing_a_clients_headers_leaves_those_of_the_auth_server(way: Way) {
    let (origin, server) = (Origin::start("a"), auth_server());
    let options = "request_headers: {remove: [X-U*]}";
    let (_cirque, client) = way.start(guarded(way, &origin, &server, "", options)).await;
    let forged = ["x-user", "x-uid", "x.uid", "x.forwarded.for", "x~real~ip"];

    let call = client.get("/").header("cookie", "s=ann");
    forged
        .iter()
        .fold(call, |call, name| call.header(name, "forged"))
        .await;

    let request = origin.last_request();
    assert_eq!(request.header("x-user"), Some("ann"));
    assert!(
        request.headers.values().all(|it| it != "forged"),
        "{request:?}"
    );
}
