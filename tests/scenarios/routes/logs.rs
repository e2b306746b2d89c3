//! A format of the user's own, syslog, and the names of routes.

use tokio::net::{UdpSocket, UnixDatagram};

use super::*;

#[apply(in_every_way)]
async fn a_line_has_the_variables_of_its_format_escaped_and_without_session_ids(way: Way) {
    let origin = Origin::start("a");
    let format = "${query.sid} ${client.ip} \"${request.target}\" ${response.status} ${response.bytes} ${route.name} \
        ${backend.name} ${cache.status} ${query.q} ${header.Referer} ${response.failure:-ok}";
    let config = way
        .config([&origin])
        .with("affinity: {mode: assign, query: sid}");
    let config = config.top(format!("access_log: {{format: '{format}'}}"));
    let (cirque, client) = way
        .start(config.route("{name: shop, path: /shop, pool: web}"))
        .await;

    let call = client.post("/shop?sid=secret&q=a%0A%22").body("12345");
    call.header("referer", "/from?sid=secret").await;
    client.get("/").await;

    assert_eq!(
        cirque.stdout.line("/shop").await,
        r#"* 127.0.0.1 "/shop?sid=*&q=a%0A%22" 200 5 shop a - a\x0A\x22 /from?sid=* ok"#
    );
    assert!(
        cirque
            .stdout
            .line(" 404 ")
            .await
            .ends_with(" - - - - - no_route")
    );
}

#[apply(on_both_lanes)]
async fn a_route_can_be_left_out_of_the_log_and_is_still_counted(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin])
        .top("threads: 1")
        .top("access_log: stdout");
    let route = "{pool: web, access_log: off, routes: [{path: /logged, access_log: on}]}";
    let cirque = Cirque::start(config.route(route)).await;

    cirque.get("/quiet").await;
    cirque
        .until_metric("cirque_requests_total", &["web"], 1)
        .await;
    cirque.get("/logged").await;

    cirque.stdout.line("/logged").await;
    assert_eq!(cirque.stdout.lines().len(), 1);
}

#[tokio::test]
async fn a_format_that_is_a_json_object_stays_one() {
    let format = r#"{"q": "${query.q}", "at": "${time.iso}", "status": ${response.status}, "s": ${response.seconds}}"#;
    let config = Config::new(Lane::Express).top(format!("access_log: {{format: '{format}'}}"));
    let cirque = Cirque::start(config.route("{respond: 200}")).await;

    cirque.get("/?q=%22%5C%0A%C3%A9").await;
    cirque.send("nonsense\r\n\r\n").await.reply().await;

    for (status, q) in [(200, "\"\\\né"), (400, "")] {
        let line = cirque.stdout.line(&format!("\"status\": {status}")).await;
        let line: serde_json::Value = serde_json::from_str(&line).unwrap();
        assert_eq!(line["q"], q);
        assert!(
            line["at"]
                .as_str()
                .unwrap()
                .parse::<jiff::Timestamp>()
                .is_ok()
        );
    }
}

fn logging_to(server: impl Display) -> Config {
    let log = format!("access_log: {{to: 'syslog://{server}', format: '${{request.target}}'}}");
    Config::new(Lane::Express).top(log).route("{respond: 200}")
}

#[tokio::test]
async fn each_line_goes_to_syslog_as_a_datagram() {
    let server = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let port = server.local_addr().unwrap().port();
    let cirque = Cirque::start(logging_to(format!(
        "localhost:{port}?facility=local0&tag=edge"
    )))
    .await;
    let (client, mut buffer) = (cirque.client(), [0; 9000]);

    for target in ["/one", "/two", &format!("/{}", "x".repeat(20_000))] {
        client.get(target).await;
    }

    for line in ["/one", "/two", "/x+"] {
        let length = patiently(server.recv(&mut buffer)).await.unwrap();
        let form = format!(r"^<134>\w{{3}} [ \d]\d \d\d:\d\d:\d\d \S+ edge: {line}$");
        assert!(
            regex::bytes::Regex::new(&form)
                .unwrap()
                .is_match(&buffer[..length])
        );
        assert!(length <= 8192);
    }
}

#[tokio::test]
async fn a_syslog_server_that_is_away_costs_only_its_lines() {
    let directory = tempfile::TempDir::new().unwrap();
    let path = directory.path().join("log");
    let cirque = Cirque::start(logging_to(path.display())).await;

    assert_eq!(cirque.get("/lost").await.status, 200);
    cirque
        .until_metric("cirque_access_log_dropped_total", &[], 1)
        .await;

    cirque.stderr.line("the access log is losing lines").await;

    let (server, mut buffer) = (UnixDatagram::bind(&path).unwrap(), [0; 100]);
    eventually(async || {
        cirque.get("/heard").await;
        (server.try_recv(&mut buffer))
            .is_ok_and(|length| buffer[..length].ends_with(b" cirque: /heard"))
    })
    .await;
}

#[apply(on_both_lanes)]
async fn a_named_route_is_counted_across_reloads(lane: Lane) {
    let shop = "{name: shop, routes: [{path: /a, respond: 200}, {path: /b, respond: 503}]}";
    let config = Config::new(lane).top("caches: {stats: {enabled: false}}");
    let cirque = Cirque::start(config.clone().route(shop)).await;
    cirque.get("/a").await;

    cirque
        .reload(config.route("{path: /first, respond: 200}").route(shop))
        .await;
    for target in ["/first", "/b"] {
        cirque.get(target).await;
    }

    cirque
        .until_metric("cirque_route_requests_total", &["shop"], 2)
        .await;
    assert_eq!(
        cirque
            .metric("cirque_route_requests_total", &["shop", "5xx"])
            .await,
        1
    );
    assert_eq!(cirque.stats().await["routes"]["shop"]["errors"], 1);
    assert!(
        cirque
            .stdout
            .line("GET /b ")
            .await
            .contains(" route=shop pool=- ")
    );
    assert!(!cirque.stdout.line("GET /first ").await.contains("route="));
}
