//! What `explain` says of a request is what a running balancer does with it.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::redis::Redis;
use crate::harness::*;

/// A method, a host with a target, and headers; no two are for the same cached URL.
const HTTP1: &[&str] = &[
    "GET a.test/",
    "GET a.test/apis",
    "GET a.test//x/../%61pi/./users/a%2Fb?q=1 | X-Debug: 1 | X-Env: mine | Accept: */*",
    "GET a.test/api/%2e%2e/elsewhere",
    "GET x.y.Example.COM.:8080/api/users",
    "GET nowhere.test/",
    "GET old.test/a/b?c=d",
    "GET a.test/ | X-Forwarded-For: 203.0.113.9 | X-Forwarded-Proto: https | X-Request-Id: mine",
    "GET a.test/ | Connection: X-Hop | X-Hop: 1 | X_Forwarded_For: 10.0.0.1",
    "GET a.test/ | Connection: upgrade | Upgrade: websocket",
    "POST a.test/ | Content-Length: 65536",
    "POST a.test/ | Content-Length: 65537",
    "POST a.test/ | Content-Length: 200000",
    "POST a.test/ | Transfer-Encoding: chunked",
    "POST a.test/ | Transfer-Encoding: chunked | Content-Length: 0",
    "GET a.test/ | Bad Name: 1",
    "GET a.test/ | X-Long: LONG",
    "CONNECT a.test/",
    "GET a.test/grpc",
    "GET a.test/cached/1",
    "GET a.test/cached/2 | Authorization: Basic YTpi",
    "GET a.test/cached/3 | Cache-Control: no-store",
    "GET a.test/cached/4 | If-Match: *",
    "GET a.test/cached/5 | Cache-Control: only-if-cached",
    "DELETE a.test/cached/6",
    "GET a.test/mcp | Accept-Encoding: gzip",
    "GET a.test/assigned | X-User: alice",
    "GET a.test/assigned | X-User: HUGE",
    "GET a.test/strict/1 | Cookie: sticky=v1.gone.1",
    "POST a.test/strict/2 | Cookie: sticky=v1.gone.1",
    "GET a.test/kv/public:%61",
    "GET a.test/kv?key=public:a",
    "GET a.test/kv/private:a",
    "GET a.test/kv",
    "PUT a.test/kv/public:a",
];

const HTTP2: &[&str] = &[
    "GET a.test/api/users | X-Debug: 1",
    "POST a.test/ | Content-Length: 3",
    "GET a.test/grpc",
    "GET a.test/ | X-Long: LONG",
    "GET nowhere.test/",
];

struct Case {
    method: String,
    host: String,
    target: String,
    headers: Vec<String>,
    body_length: usize,
}

impl Case {
    fn new(line: &str) -> Self {
        let line = line.replace("LONG", &"x".repeat(9000));
        let line = line.replace("HUGE", &"x".repeat(5000));
        let mut parts = line.split(" | ");
        let (method, url) = parts.next().unwrap().split_once(' ').unwrap();
        let (host, target) = url.split_at(url.find('/').unwrap());
        let length = line.split_once("Content-Length: ");
        Self {
            method: method.into(),
            host: host.into(),
            target: target.into(),
            headers: parts.map(String::from).collect(),
            body_length: length.map_or(0, |(_, length)| length.parse().unwrap()),
        }
    }

    async fn explained(&self, cirque: &Cirque, version: &str) -> Value {
        let url = format!("{}{}", self.host, self.target);
        let command = Command::new("explain").config(cirque.path("cirque.yaml"));
        let flag = (version != "1.1").then(|| format!("--http{version}"));
        let command = command
            .with(["--json", "-X", &self.method, &url])
            .with(flag);
        let headers = self.headers.iter().flat_map(|header| ["-H", header]);
        command.with(headers).run().await.json()
    }

    async fn sent(&self, cirque: &Cirque, version: &str) -> Reply {
        let (method, host, target) = (&self.method, &self.host, &self.target);
        let mut body = "b".repeat(self.body_length);
        if version == "2" {
            let client = Client::h2c(cirque.address()).await;
            let call = client.request(method.parse().unwrap(), target);
            let headers = self.headers.iter().filter_map(|it| it.split_once(": "));
            let call = headers.fold(call, |call, (name, value)| call.header(name, value));
            return call.header("host", host).body(body).await;
        }
        let headers: String = self.headers.iter().map(|it| format!("{it}\r\n")).collect();
        if headers.contains("chunked") {
            body += "0\r\n\r\n";
        }
        let head = format!("{method} {target} HTTP/{version}\r\nHost: {host}\r\n{headers}\r\n");
        let mut wire = cirque.send(head).await;
        wire.try_send(body).await;
        wire.reply().await
    }
}

fn config(lane: Lane, origin: &Origin, http2: &Origin, redis: &Redis) -> Config {
    let edits = "request_headers: {set: {X-Env: prod}, remove: [X-Debug]}";
    let keys = format!(
        "redis: {{url: '{}', key_prefix: 'public:', timeout: 1m}}",
        redis.url()
    );
    let config = Config::of(lane, [origin])
        .top("listeners: [{address: '127.0.0.1:0', h2c: true}]")
        .top("access_log: {format: json}")
        .top("limits: {header_size: 8KiB, body_size: 100kB}")
        .pool("api", [origin])
        .pool("wild", [origin])
        .pool("grpc", [http2])
        .with("protocol: http2")
        .pool("mcp", [origin])
        .with("affinity: {mode: mcp}")
        .pool("assigned", [origin])
        .with("affinity: {mode: assign, header: X-User}")
        .pool("strict", [origin])
        .with("affinity: {cookie: sticky, strict: true, unknown_backend: {grace: 0s}}")
        .route("{host: '*.example.com', pool: wild}")
        .route("{host: old.test, redirect: {to: 'https://new.test', status: 301}}")
        .route(format!("{{path: /api, pool: web, {edits}}}"));
    [
        "pool: web",
        &format!("path: /api, pool: api, strip_prefix: true, {edits}"),
        "path: /grpc, pool: grpc",
        "path: /cached, pool: web, cache: {}",
        "path: /mcp, pool: mcp",
        "path: /strict, pool: strict, cache: {}",
        "path: /assigned, pool: assigned",
        &format!("path: /kv, {keys}"),
    ]
    .iter()
    .fold(config, |all, keys| {
        all.route(format!("{{host: a.test, {keys}}}"))
    })
}

async fn assert_agreement(lane: Lane, trusted_proxies: &str) {
    let (origin, http2, redis) = (Origin::start("a"), Origin::http2("b"), Redis::start().await);
    redis.run::<()>("SET public:a public:a").await;
    let config = config(lane, &origin, &http2, &redis);
    let cirque = Cirque::start(config.top(format!("trusted_proxies: [{trusted_proxies}]"))).await;
    let cases = [("1.1", HTTP1), ("1.0", &HTTP1[..3]), ("2", HTTP2)];
    let cases = cases
        .iter()
        .flat_map(|(v, lines)| lines.iter().map(move |it| (*v, it)));

    let mut kinds = BTreeSet::new();
    for (number, (version, line)) in cases.enumerate() {
        let (case, forwarded_before) = (Case::new(line), origin.requests().len());
        let said = case.explained(&cirque, version).await;
        let reply = case.sent(&cirque, version).await;
        eventually(async || cirque.stdout.lines().len() > number).await;
        let logged: Value = serde_json::from_str(&cirque.stdout.lines()[number]).unwrap();
        println!("HTTP/{version} {line}\nsaid {said}\nlogged {logged}");

        assert_eq!(said["lane"]["name"], logged["lane"]);
        assert_eq!(said["pool"]["name"], logged["pool"]);
        assert_eq!(said["cache"]["forward"], logged["cache"]);
        if said["request"].is_object() {
            assert_eq!(said["request"]["client"], logged["client"]);
        }
        let outcome = &said["outcome"];
        let kind = outcome["kind"].as_str().unwrap();
        let (expected, actual) = match kind {
            "forward" => (json!([200, null]), json!([reply.status, logged["failure"]])),
            "cache_only" => (json!("not_cached"), logged["failure"].clone()),
            "redis" => (outcome["key"].clone(), reply.text().into()),
            "redirect" => (
                json!([outcome["status"], outcome["location"]]),
                json!([reply.status, reply.header("location")]),
            ),
            _ => (
                json!([outcome["status"], outcome["failure"]]),
                json!([reply.status, logged["failure"]]),
            ),
        };
        assert_eq!(expected, actual);
        let reaches_origin = kind == "forward" && logged["pool"] != "grpc";
        assert_eq!(origin.requests().len() > forwarded_before, reaches_origin);
        if reaches_origin {
            assert_same_head(outcome, &origin.last_request());
        }
        kinds.insert(kind.to_owned());
    }
    assert_eq!(kinds.len(), 5, "{kinds:?}");
}

fn assert_same_head(said: &Value, received: &Received) {
    assert_eq!(said["method"], received.method.as_str());
    assert_eq!(said["target"], received.target);
    let mut unexplained = received.headers.clone();
    unexplained.remove("transfer-encoding");
    for header in said["headers"].as_array().unwrap() {
        let value = unexplained.remove(header["name"].as_str().unwrap());
        let value = value.unwrap_or_else(|| panic!("{header} did not come"));
        if header["withheld"].is_null() {
            assert_eq!(header["value"], value.to_str().unwrap());
        }
    }
    assert!(unexplained.is_empty(), "{unexplained:?}");
}

#[apply(on_both_lanes)]
async fn explain_agrees_with_a_running_balancer(lane: Lane) {
    assert_agreement(lane, "").await;
}

#[tokio::test]
async fn explain_agrees_on_what_a_trusted_proxy_sends() {
    assert_agreement(Lane::Express, "127.0.0.1").await;
}

#[apply(on_both_lanes)]
async fn explain_names_the_backend_that_a_cookie_leads_to(lane: Lane) {
    let origins = Origin::several::<3>();
    let strict = Config::of(lane, &origins).with("affinity: {strict: true}");
    let cirque = Cirque::start(strict.route("{pool: web, cache: {}}")).await;
    let client = cirque.client();

    for _ in &origins {
        let first = client.get("/").await;
        let cookie = first
            .header("set-cookie")
            .unwrap()
            .split(';')
            .next()
            .unwrap();
        let explain = Command::new("explain").config(cirque.path("cirque.yaml"));
        let header = format!("Cookie: other=1; {cookie}");
        let said = explain
            .with(["--json", "-H", &header, "/"])
            .run()
            .await
            .json();

        let next = client.get("/").header("cookie", cookie).await;
        assert_eq!(said["affinity"]["backend"], next.origin());
        assert_eq!(said["outcome"]["kind"], "forward");
    }
}
