//! A page in Chromium, which reports to its origin how it fared.

use super::*;
use crate::http_cache::setting::response;
use crate::streams::websocket::echoing;

const PAGE: &str = include_str!("page.html");

#[apply(on_both_lanes)]
async fn a_page_streams_a_fetch_and_talks_over_a_websocket(lane: Lane) {
    let origin = Origin::start("a");
    origin.handle(async |request| match &*request.target {
        "/" => response(200, "Content-Type: text/html", full(PAGE)),
        _ => respond(200, request.body?),
    });
    let config = Config::of(lane, [&origin])
        .pool("live", [echoing().await])
        .route("{pool: web}")
        .route("{path: /live, pool: live}");
    let (cirque, _) = start_with_tls(config).await;
    let received = |target| {
        origin
            .requests()
            .into_iter()
            .find(|each| each.target == target)
    };

    let _browser = Chromium::open(&format!("https://{}/", cirque.address()));

    eventually(async || received("/report").is_some()).await;
    let report = received("/report").unwrap().body.unwrap();
    assert_eq!(report, "fetch: 200 one two three; websocket: hello");
    assert_eq!(received("/upload").unwrap().header("content-length"), None);
    assert_logged(&cirque, "POST /upload", "HTTP/2", 200).await;
    // The general lane does not offer WebSocket over HTTP/2, so the browser opens a connection for it.
    let version = match lane {
        Lane::Express => "HTTP/2",
        Lane::General => "HTTP/1.1",
    };
    assert_logged(&cirque, "GET /live", version, 101).await;
}
