//! `reload`, through a process's own socket and through the admin API.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use nix::unistd::geteuid;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use super::{COMMANDS_TO_A_TERMINAL, assert_inert, saved};
use crate::harness::*;

/// With no admin API and no pid file.
fn answering(body: &str) -> Config {
    let config = Config::empty().top("listeners: ['127.0.0.1:0']");
    config.route(format!("{{respond: {{body: {body}}}}}"))
}

fn with_admin(config: Config, address: impl std::fmt::Display, token: &str) -> Config {
    config.top(format!("admin: {{address: '{address}', token: {token}}}"))
}

fn by_file(cirque: &Process) -> Command {
    Command::new("reload").config(cirque.path("cirque.yaml"))
}

fn by_id(pid: u32) -> Command {
    Command::new("reload").with(["--pid", &pid.to_string()])
}

fn socket_of(pid: u32) -> String {
    let listing = fs::read("/proc/net/unix").unwrap();
    let listing = String::from_utf8_lossy(&listing);
    let start = listing.find(&format!("@cirque/reload/1/{pid}/")).unwrap();
    listing[start..].lines().next().unwrap().replace('@', "\0")
}

#[tokio::test]
async fn it_returns_once_the_new_file_serves_however_the_file_is_named() {
    let (cirque, other) = tokio::join!(
        Cirque::start(answering("old")),
        Cirque::start(answering("old"))
    );
    other.rewrite(answering("new"));
    symlink("cirque.yaml", cirque.path("link")).unwrap();

    for (body, command) in [
        ("a", by_file(&cirque)),
        ("b", Command::new("reload").config(cirque.path("link"))),
        ("c", by_id(cirque.pid())),
    ] {
        cirque.rewrite(answering(body));
        let said = command.run().await.text();

        assert_eq!(said, format!("process {} has reloaded\n", cirque.pid()));
        assert_eq!(cirque.get("/").await.text(), body);
    }
    assert_eq!(other.get("/").await.text(), "old");
}

#[tokio::test]
async fn a_refusal_is_printed_and_fails_the_command() {
    let config = with_admin(answering("old"), "127.0.0.1:0", "first");
    let (cirque, taken) = (Cirque::start(&config).await, Origin::start("a"));
    let (taken, moved) = (taken.address(), Port::reserve());

    for (file, words) in [
        ("admin: {token: ]".into(), "cirque.yaml:1:"),
        (format!("{config}thread: 1"), "| thread: 1\n"),
        (format!("{config}threads: 77"), "cannot change `threads`"),
        (
            with_admin(answering("new"), moved.address, "second").to_string(),
            "cannot change `admin.address`",
        ),
        (
            config
                .clone()
                .top(format!("listeners: ['{taken}']"))
                .to_string(),
            "cannot listen on",
        ),
    ] {
        cirque.rewrite(file);
        by_file(&cirque).run().await.assert_failed(words);
    }
    fs::remove_file(cirque.path("cirque.yaml")).unwrap();
    by_file(&cirque)
        .run()
        .await
        .assert_failed("refused to reload");
    assert_eq!(cirque.get("/").await.text(), "old");

    cirque.rewrite(with_admin(answering("new"), "127.0.0.1:0", "second"));
    by_file(&cirque).run().await.text();
    assert_eq!(cirque.get("/").await.text(), "new");
}

#[tokio::test]
async fn the_systemd_unit_reports_the_result_before_and_after_an_upgrade() {
    let unit = include_str!("../../../conf/cirque.service");
    let lines = unit
        .lines()
        .filter_map(|line| line.strip_prefix("ExecReload=/usr/bin/cirque reload "));
    let [arguments] = lines.collect::<Vec<_>>()[..] else {
        panic!("the unit must run `cirque reload`, once");
    };
    let cirque = Cirque::start(answering("old")).await;
    let works = async |pid: u32| {
        let arguments = arguments.replace("$MAINPID", &pid.to_string());
        let reload = || Command::new("reload").with(arguments.split(' ')).run();
        cirque.rewrite(answering("new").top("threads: 77"));
        reload().await.assert_failed("cannot change `threads`");
        cirque.rewrite(answering(&format!("p{pid}")));
        reload().await.text();
        assert_eq!(cirque.get("/").await.text(), format!("p{pid}"));
    };

    works(cirque.pid()).await;
    let successor = cirque.replace().await;
    works(successor.pid).await;

    by_id(cirque.pid()).run().await.assert_failed("no Cirque");
}

#[tokio::test]
async fn one_that_comes_during_an_upgrade_is_answered_by_the_successor() {
    let (cirque, slow) = (Cirque::start(answering("old")).await, Origin::start("a"));
    let next = answering("new").pool("slow", [&slow]);
    cirque.rewrite(next.with("health: {path: /hold, timeout: 1m, interval: 1h}"));
    let socket = socket_of(cirque.pid()).replace('\0', "@");

    let (successor, (ran, ())) = tokio::join!(cirque.replace(), async {
        eventually(async || !slow.probes().is_empty()).await;
        let impatient = by_id(cirque.pid()).with(["--timeout", "50ms"]);
        impatient
            .run()
            .await
            .assert_failed("did not answer within 50ms");
        let listed = || {
            String::from_utf8_lossy(&fs::read("/proc/net/unix").unwrap())
                .matches(&socket)
                .count()
        };
        let before = listed();
        tokio::join!(by_id(cirque.pid()).run(), async {
            eventually(async || listed() > before).await;
            slow.release();
        })
    });

    assert_eq!(
        ran.text(),
        format!("process {} has reloaded\n", successor.pid)
    );
}

#[tokio::test]
async fn the_admin_api_is_named_as_for_status() {
    let port = Port::reserve();
    let config = |body| with_admin(answering(body), port.address, "secret");
    let cirque = Cirque::start(config("old")).await;
    let by_address = || Command::new("reload").with(["--admin", &port.address.to_string()]);
    let copy = saved(config("old"));

    for (body, command) in [
        ("a", by_address().with(["--token", "secret"])),
        ("b", by_address().env("CIRQUE_ADMIN_TOKEN", "secret")),
        ("c", Command::new("reload").config(copy.path())),
    ] {
        cirque.rewrite(config(body));
        assert_eq!(
            command.run().await.text(),
            format!("{} has reloaded\n", port.address)
        );
        assert_eq!(cirque.get("/").await.text(), body);
    }

    by_address().run().await.assert_failed("needs a token");
    cirque.rewrite("thread: 1");
    let refused = by_address().with(["--token", "secret"]).run().await;
    refused.assert_failed("did you mean `threads`?");
}

#[tokio::test]
async fn another_server_is_not_taken_for_a_balancer_and_cannot_command_the_terminal() {
    let origin = Origin::start("a");
    let reload = || {
        Command::new("reload")
            .with(["--admin", &origin.address().to_string()])
            .run()
    };
    reload().await.assert_failed("is not Cirque's admin API");

    let page = serde_json::json!({"error": COMMANDS_TO_A_TERMINAL}).to_string();
    origin.handle(move |_| std::future::ready(respond(400, page.clone())));
    let ran = reload().await;
    ran.assert_failed("refused to reload");
    assert_inert(&ran.stderr);
}

#[tokio::test]
async fn a_socket_that_only_bears_a_processs_id_is_not_believed() {
    let cirque = Cirque::start(answering("old")).await;
    let _lookalike = UnixListener::bind(format!("\0cirque/reload/1/{}/0", cirque.pid())).unwrap();

    let said = by_id(cirque.pid()).run().await.text();

    assert_eq!(said, format!("process {} has reloaded\n", cirque.pid()));
}

#[tokio::test]
async fn its_own_user_and_root_are_answered_and_nobody_else() {
    let cirque = Cirque::ready(Launch::run(answering("old")).installed().spawn()).await;
    let socket = socket_of(cirque.pid());
    cirque.rewrite(answering("new"));
    // Only root can act as another user.
    if geteuid().is_root() {
        fs::set_permissions(cirque.path("."), Permissions::from_mode(0o755)).unwrap();
        let as_nobody = "--reuid 65534 --regid 65534 --clear-groups";
        let command = Command::of("setpriv", "--no-new-privs").with(as_nobody.split(' '));
        let command = command.with([cirque.path("cirque")]).with(["reload"]);
        let ran = command.config(cirque.path("cirque.yaml")).run().await;
        ran.assert_failed("no Cirque that this user may reload");

        // The command declines to ask, so this asks as any other program could.
        let client = format!(
            "import contextlib, os, socket\n\
             os.setuid(65534); s = socket.socket(socket.AF_UNIX); s.connect({socket:?})\n\
             with contextlib.suppress(ConnectionError): s.send(b'reload\\n'); os.write(1, s.recv(99))"
        );
        assert_eq!(run_tool("python3", &client).await, "");
        assert_eq!(cirque.get("/").await.text(), "old");
    }

    // These bytes are a format that later releases must keep.
    let (mut stream, mut answer) = (UnixStream::connect(socket).await.unwrap(), String::new());
    stream.write_all(b"reload\n").await.unwrap();
    patiently(stream.read_to_string(&mut answer)).await.unwrap();
    assert_eq!(answer, "{\"type\":\"reloaded\"}\n");
    assert_eq!(cirque.get("/").await.text(), "new");
}
