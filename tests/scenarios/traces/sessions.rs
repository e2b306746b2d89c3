//! A span says what became of a session, and holds nothing that would let anyone use it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use memchr::memmem;

use super::H2C;
use super::collector::Collector;
use crate::affinity::setting::*;
use crate::http_cache::setting::response;

fn cookie_in(reply: &Reply) -> String {
    let line = reply.header("set-cookie").unwrap();
    line.split(';').next().unwrap().to_owned()
}

#[apply(on_both_lanes)]
async fn a_span_says_whether_a_pin_was_made_kept_moved_or_lost(lane: Lane) {
    let (origins, collector) = (Origin::several::<3>(), Collector::start());
    let config = Config::of(lane, &origins).top(collector.tracing());
    let cirque = Cirque::start(config.clone().affinity(ASSIGN)).await;
    let visit = || cirque.get("/").header("x-session", "key");

    cirque.get("/").await;
    let home = visit().await.origin();
    visit().await;
    cirque.order(serving(&origins, &home), "disable").await;
    let next = visit().await.origin();
    cirque
        .reload(config.affinity(format!("{ASSIGN}, strict: true")))
        .await;
    cirque.order(serving(&origins, &next), "disable").await;
    assert_eq!(visit().await.status, 503);

    let spans = collector.last_spans_of(&cirque).await;
    let pins = spans.requests::<5>().map(|span| span.text("cirque.pin"));
    assert_eq!(pins, ["none", "new", "kept", "moved", "lost"]);
}

#[apply(on_both_lanes)]
async fn a_span_says_when_a_session_s_backend_is_unknown_here(lane: Lane) {
    let ([known, unknown], collector) = (Origin::several(), Collector::start());
    let affinity = format!("{COOKIE}, unknown_backend: {{wait: 1ms, grace: 1h}}");
    let ahead = Cirque::start(Config::of(lane, [&unknown]).affinity(&affinity)).await;
    let config = Config::of(lane, [&known]).top(collector.tracing());
    let behind = Cirque::start(config.affinity(&affinity)).await;

    let own = cookie_in(&behind.get("/").await);
    let foreign = cookie_in(&ahead.get("/").await);
    for cookie in [own, foreign] {
        assert_eq!(
            behind.get("/").header("cookie", &cookie).await.origin(),
            "a"
        );
    }

    let spans = collector.last_spans_of(&behind).await;
    let pins = spans.requests::<3>().map(|span| span.text("cirque.pin"));
    assert_eq!(pins, ["new", "kept", "unknown_backend"]);
}

#[apply(on_both_lanes)]
async fn no_session_id_cookie_query_or_credential_is_exported(lane: Lane) {
    const ASKED: &str = "{forward: {pool: plain, path: '/check?for=${request.target|url}'}}";
    const ISSUED: &str = "Set-Cookie: sid=hunter2-issued | Mcp-Session-Id: hunter2-mcp";
    let (origin, collector) = (Origin::start("a"), Collector::start());
    origin.handle(
        async |request| match request.target.starts_with("/broken") {
            true => None,
            false => response(200, ISSUED, full("hunter2-reply")),
        },
    );
    let config = Config::of(lane, [&origin])
        .affinity(LEARN_COOKIE)
        .pool("mcp", [&origin])
        .affinity(MCP)
        .pool("keyed", [&origin])
        .affinity("mode: assign, query: room")
        .pool("plain", [&origin])
        .route("{pool: web}")
        .route("{path: /mcp, pool: mcp}")
        .route("{path: /keyed, pool: keyed, rewrite: '/rooms?key=hunter2-rewritten'}")
        .route("{path: /cached, pool: plain, cache: {}}")
        .route(format!("{{path: /guarded, pool: web, auth: {ASKED}}}"))
        .route("{path: /copied, pool: web, mirror: {pool: plain}}")
        .route("{path: /moved, redirect: {to: 'https://example.com'}}")
        .top(H2C)
        .top(collector.tracing_with("headers: {Authorization: Bearer hunter2-collector}"));
    let cirque = Cirque::start(config).await;
    let password = STANDARD.encode("ada:hunter2");

    assert_eq!(cirque.post("/mcp").await.status, 200);
    for client in [cirque.client(), Client::h2c(cirque.address()).await] {
        for path in [
            "/cart;jsessionid=hunter2-parameter",
            "/cart;jsessionid=hunter2-parameter/items;v=hunter2-second",
            "/mcp",
            "/keyed",
            "/cached",
            "/guarded",
            "/copied",
            "/moved",
            "/broken",
        ] {
            client
                .get(&format!("{path}?room=hunter2-room&token=hunter2-query"))
                .header("authorization", &format!("Basic {password}"))
                .header("proxy-authorization", "Bearer hunter2-proxy")
                .header("cookie", "sid=hunter2-issued; theme=hunter2-cookie")
                .header("mcp-session-id", "hunter2-mcp")
                .header("x-api-key", "hunter2-key")
                .header("referer", "http://cirque.test/?sid=hunter2-referer")
                .await;
        }
    }
    let absolute =
        "GET http://cirque.test/a;b=hunter2?c=hunter2 HTTP/1.1\r\nHost: cirque.test\r\n\r\n";
    assert_eq!(cirque.send(absolute).await.reply().await.status, 200);

    let spans = collector.last_spans_of(&cirque).await;
    assert_eq!(spans.requests::<20>()[1].text("url.path"), "/cart");
    for export in collector.server.requests() {
        let bytes = export.body.unwrap();
        for secret in ["hunter2", "jsessionid", "token=", password.as_str()] {
            let found = memmem::find(&bytes, secret.as_bytes());
            assert_eq!(found, None, "{secret} is in {}", bytes.escape_ascii());
        }
    }
}
