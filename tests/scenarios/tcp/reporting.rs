//! A connection in the access log, the metrics and `/stats`.

use serde_json::{Value, json};

use super::setting::*;
use crate::tls::site;

const BYTES: &str = "cirque_tcp_bytes_total";

#[tokio::test]
async fn one_combined_line_is_written_when_the_connection_ends() {
    let greeter = Greeter::start("a");
    let cirque = Cirque::start(relaying_to([&greeter])).await;

    assert_echoes(&mut greeted_by('a', cirque.address()).await, 5).await;

    let line = cirque.stdout.line("lane=tcp").await;
    let middle = r#"] "-" 200 6 "-" "-" pool=web backend=a lane=tcp us="#;
    assert!(line.starts_with("127.0.0.1 - - ["), "{line}");
    assert!(line.contains(middle), "{line}");
    assert!(line.ends_with(" id=- failure=- received=5 sni=-"), "{line}");
    cirque.signal(SIGTERM);
    cirque.exit().await;
    assert_eq!(cirque.stdout.lines(), [line]);
}

/// The line, in this format, for a connection to `db.test` whose TLS ends here.
async fn logged_as(format: &str) -> (Cirque, String) {
    let (greeter, (authority, site)) = (Greeter::start("a"), site());
    let config = relaying_to([&greeter])
        .top(listeners([format!("{TO_WEB}, {}", serving(&site, ""))]))
        .top(format!("access_log: {{format: '{format}'}}"));
    let cirque = Cirque::start(config).await;

    let hello = Hello::trusting(&authority).name("db.test");
    let mut client = hello.connect(cirque.address()).await.unwrap();
    greeting(&mut client).await;
    assert_echoes(&mut client, 5).await;
    drop(client);

    let line = cirque.stdout.line("db.test").await;
    (cirque, line)
}

#[tokio::test]
async fn a_json_line_has_the_server_name_and_the_bytes_each_way() {
    let (_cirque, line) = logged_as("json").await;

    let entry: Value = serde_json::from_str(&line).unwrap();
    let expected = json!({
        "client": "127.0.0.1", "lane": "tcp", "protocol": "TCP", "host": "db.test", "status": 200,
        "bytes": 6, "bytes_received": 5, "pool": "web", "backend": "a", "failure": null,
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&entry[key], value, "{key} in {line}");
    }
}

#[tokio::test]
async fn a_format_of_ones_own_has_the_variables_of_a_connection() {
    let format = "${client.ip} ${listener.port} ${request.protocol} ${request.host} \
        ${pool.name} ${backend.name} ${response.status} ${response.bytes}";

    let (cirque, line) = logged_as(format).await;

    let port = cirque.address().port();
    assert_eq!(line, format!("127.0.0.1 {port} TCP db.test web a 200 6"));
}

#[tokio::test]
async fn bytes_are_counted_while_the_connection_is_open_and_it_is_no_request() {
    const LENGTH: u64 = 1 << 20;
    let (greeter, origin) = (Greeter::start("a"), Origin::start("b"));
    let config = relaying_to([&greeter])
        .top(listeners([TO_WEB, "name: http"]))
        .pool("site", [&origin])
        .route("{pool: site}");
    let cirque = Cirque::start(config).await;

    let mut client = greeted_by('a', cirque.address()).await;
    assert_echoes(&mut client, LENGTH as usize).await;

    cirque.until_metric(BYTES, &["received"], LENGTH).await;
    cirque.until_metric(BYTES, &["sent"], LENGTH + 1).await;
    assert_eq!(cirque.metric(IN_FLIGHT, &["a"]).await, 1);
    assert!(cirque.stdout.lines().is_empty());

    drop(client);
    cirque.until_metric(IN_FLIGHT, &["a"], 0).await;
    cirque
        .until_metric("cirque_tcp_connections_total", &["web"], 1)
        .await;
    let counts = json!({
        "connections": 1, "failures": 0, "bytes_received": LENGTH, "bytes_sent": LENGTH + 1,
    });
    eventually(async || cirque.stats().await["pools"]["web"]["tcp"] == counts).await;
    let stats = cirque.stats().await;
    assert_eq!(stats["pools"]["site"].get("tcp"), Some(&Value::Null));

    Client::to(cirque.listeners[1]).get("/").await;
    cirque.stdout.line("GET /").await;
    cirque.until_metric("cirque_requests_total", &[], 1).await;
}
