//! Names that the system's resolver answers, as time passes and name servers fail.

use std::fs;
use std::time::{Duration, Instant};

use tokio::net::UdpSocket;

use super::setting::{addresses, addresses_of, backend_at};
use crate::harness::*;

const LONGEST_TTL: Duration = Duration::from_secs(30);

#[track_caller]
fn until_at(cirque: &Cirque, name: &str, list: &str) -> impl Future {
    eventually(async move || addresses_of(cirque, name).await == addresses(list))
}

fn resolver_threads(cirque: &Cirque) -> usize {
    let threads = fs::read_dir(format!("/proc/{}/task", cirque.pid())).unwrap();
    let names = threads.flat_map(|thread| fs::read_to_string(thread?.path().join("comm")));
    names.filter(|name| name == "resolver\n").count()
}

#[apply(on_its_own_machine)]
async fn a_name_is_looked_up_again_when_its_ttl_ends_and_no_sooner(machine: &Machine) {
    let [system, other] = &machine.servers;
    let names = ["brief", "alias", "lasting"];
    let backends = names.map(|name| format!("{{name: {name}, address: '{name}.test:81'}}"));
    let config = Config::of(Lane::Express, backends);

    for (server, config, questions_a_lookup) in [
        (system, config.clone(), 2),
        (other, config.top(other.setting()), 1),
    ] {
        let publish = |ip| {
            server.load(&format!(
                "brief.test A {ip} 1
                alias.test CNAME lasting.test 1
                lasting.test A {ip} 3600"
            ));
        };
        let lookups =
            |name: &str| server.questions_for(&format!("{name}.test")) / questions_a_lookup;
        publish("127.0.1.1");
        let (began, cirque) = (Instant::now(), Cirque::start(config).await);
        eventually(async || names.iter().all(|name| lookups(name) > 0)).await;

        publish("127.0.1.2");

        // At the pace of an answer whose TTL is unknown, these would not come before the deadline.
        eventually(async || lookups("brief") >= 8 && lookups("alias") >= 8).await;
        until_at(&cirque, "brief", "127.0.1.2").await;
        until_at(&cirque, "alias", "127.0.1.2").await;
        let has_lasted = addresses_of(&cirque, "lasting").await == addresses("127.0.1.1");
        assert!(has_lasted || began.elapsed() >= LONGEST_TTL);
    }
}

#[apply(on_its_own_machine)]
async fn a_change_to_the_hosts_file_or_resolv_conf_needs_no_reload(machine: &Machine) {
    let [first, second] = &machine.servers;
    first.load("app.test A 127.0.1.3 1");
    second.load("app.test A 127.0.1.4 1");
    machine.write("hosts", "127.0.1.1 app.test");
    let cirque = Cirque::start(backend_at("app.test")).await;
    until_at(&cirque, "app", "127.0.1.1").await;

    machine.write("hosts", "127.0.1.2 app.test");
    until_at(&cirque, "app", "127.0.1.2").await;
    assert_eq!(first.questions(), 0);

    machine.write("hosts", "");
    until_at(&cirque, "app", "127.0.1.3").await;

    machine.write("resolv.conf", "nameserver 127.0.0.12");
    until_at(&cirque, "app", "127.0.1.4").await;
}

#[apply(on_its_own_machine)]
async fn the_last_good_addresses_serve_when_the_system_loses_a_name(machine: &Machine) {
    machine.write("hosts", "127.0.1.1 app.localhost");
    let cirque = Cirque::start(backend_at("app.localhost")).await;
    until_at(&cirque, "app", "127.0.1.1").await;

    machine.write("hosts", "");

    cirque.stderr.line("cannot resolve app.localhost").await;
    assert_eq!(addresses_of(&cirque, "app").await, addresses("127.0.1.1"));
}

#[apply(on_its_own_machine)]
async fn the_same_addresses_in_another_order_change_nothing(machine: &Machine) {
    let server = &machine.servers[0];
    server.load("app.test A 127.0.1.2 1\napp.test A 127.0.1.3 1");
    let cirque = Cirque::start(backend_at("app.test")).await;
    cirque.stderr.line("app.test is at").await;

    server.load("app.test A 127.0.1.3 1\napp.test A 127.0.1.2 1\napp.test A 127.0.1.3 1");
    server.more_questions(4).await;

    assert_eq!(cirque.stderr.matching("app.test is at").len(), 1);
}

#[apply(on_its_own_machine)]
async fn a_family_keeps_its_addresses_when_its_question_fails_but_not_when_they_go(
    machine: &Machine,
) {
    let server = &machine.servers[0];
    for config in [
        backend_at("app.test"),
        backend_at("app.test").top(server.setting()),
    ] {
        server.load("app.test A 127.0.1.1 1\napp.test AAAA ::1 1");
        let cirque = Cirque::start(config).await;
        until_at(&cirque, "app", "127.0.1.1 ::1").await;

        server.load("app.test A 127.0.1.2 1\napp.test AAAA SERVFAIL");
        until_at(&cirque, "app", "127.0.1.2 ::1").await;

        server.load("app.test A 127.0.1.2 1");
        until_at(&cirque, "app", "127.0.1.2").await;
    }
}

#[apply(on_its_own_machine)]
async fn a_silent_server_takes_one_thread_a_name_and_holds_up_nothing_else(machine: &Machine) {
    // A lookup then lasts longer than any wait of this scenario.
    machine.write(
        "resolv.conf",
        "nameserver 127.0.0.11\noptions timeout:30 attempts:5",
    );
    let zone = |ip| format!("app.test A {ip} 1\none.test * SILENT\ntwo.test * SILENT");
    machine.servers[0].load(&zone("127.0.1.1"));
    let config =
        backend_at("app.test").pool("silent", ["one.test:81", "one.test:82", "two.test:81"]);
    let config = config
        .route("{pool: web}")
        .route("{path: /silent, pool: silent}");
    let cirque = Cirque::start(&config).await;

    for ip in ["127.0.1.2", "127.0.1.3"] {
        cirque.reload(&config).await;
        machine.servers[0].load(&zone(ip));
        until_at(&cirque, "app", ip).await;
    }

    eventually(async || resolver_threads(&cirque) == 2).await;
    cirque.signal(SIGTERM);
    assert!(cirque.exit().await.success());
}

#[apply(on_its_own_machine)]
async fn a_trailing_dot_is_in_no_host_field_certificate_or_backend_name(machine: &Machine) {
    let (origin, authority) = (Origin::start("a"), Certificate::authority());
    let gateway = Gateway::tls(origin.address(), &authority.issue(&["my_app.test"])).await;
    machine.servers[0].load("my_app.test A 127.0.0.1");
    let written = gateway.address.replace("127.0.0.1", "My_App.test.");
    let config = Config::of(Lane::Express, [&written]);
    let config = config.with(format!("tls: {{ca: {}}}", authority.cert_file()));
    let cirque = Cirque::start(config).await;
    let plain = format!("my_app.test:{}", written.rsplit(':').next().unwrap());
    until_at(&cirque, &plain, "127.0.0.1").await;

    let _without_host = cirque.send("GET / HTTP/1.0\r\n\r\n").await;

    origin.until_requests(1).await;
    assert_eq!(origin.last_request().header("host"), Some(plain.as_str()));
    assert_eq!(gateway.last_handshake().name.unwrap(), "my_app.test");
}

#[apply(on_its_own_machine)]
async fn a_syslog_server_with_a_trailing_dot_is_the_name_as_written(machine: &Machine) {
    machine.write(
        "resolv.conf",
        "nameserver 127.0.0.11\nsearch one.test\noptions ndots:5",
    );
    machine.servers[0].load("logs.test A 127.0.1.1\nlogs.test.one.test A 127.0.1.2");
    let (syslog, origin) = (
        UdpSocket::bind("127.0.1.1:514").await.unwrap(),
        Origin::start("a"),
    );
    let config =
        Config::of(Lane::Express, [&origin]).top("access_log: {to: 'syslog://logs.test.'}");
    let cirque = Cirque::start(config).await;

    cirque.get("/logged").await;

    let mut message = [0; 4096];
    let length = patiently(syslog.recv(&mut message)).await.unwrap();
    assert!(String::from_utf8_lossy(&message[..length]).contains("/logged"));
}
