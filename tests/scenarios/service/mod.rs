//! Running as a service: the daemon, its files, its user and its supervisor.

mod slow_start;

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use nix::sys::signal::Signal::{SIGUSR1, SIGUSR2};
use nix::unistd::{Pid, User, geteuid, getsid};
use tempfile::TempDir;
use tokio::net::UnixDatagram;

use crate::harness::*;

const AS_DAEMON: &str = "--daemon --pid-file pid --log-file log";

/// Waits for a line of a file to hold `text`, and returns what follows that.
async fn logged(file: &Path, text: &str) -> String {
    let rest = || {
        Some(
            fs::read_to_string(file)
                .ok()?
                .split_once(text)?
                .1
                .split_once('\n')?
                .0
                .to_owned(),
        )
    };
    eventually(async || rest().is_some()).await;
    rest().unwrap()
}

#[tokio::test]
async fn a_daemon_serves_once_its_launcher_returns_and_its_pid_file_follows_an_upgrade() {
    let origin = Origin::start("a");
    let launcher = Launch::run(Config::of(Lane::Express, [&origin]))
        .arguments(AS_DAEMON)
        .spawn();
    let (log, pid_file) = (launcher.path("log"), launcher.path("pid"));

    assert!(launcher.exit().await.success());
    let daemon = Descendant::named_in(&pid_file);
    let pid = Pid::from_raw(daemon.pid.cast_signed());
    assert_eq!(getsid(Some(pid)), Ok(pid));
    let address = logged(&log, "listening on ").await.parse().unwrap();
    assert_eq!(Client::to(address).get("/").await.origin(), "a");

    daemon.signal(SIGUSR2);
    daemon.until_gone().await;
    let successor = Descendant::named_in(&pid_file);
    logged(&log, &format!("ready: pid {}", successor.pid)).await;
    assert_eq!(Client::to(address).get("/").await.origin(), "a");

    successor.signal(SIGTERM);
    successor.until_gone().await;
    assert!(!pid_file.exists());
}

#[tokio::test]
async fn a_daemon_that_cannot_start_fails_its_launcher_with_the_reason() {
    let origin = Origin::start("a");
    let taken = origin.address();
    let config =
        Config::of(Lane::Express, [&origin]).top(format!("listeners: [{{address: '{taken}'}}]"));

    let launcher = Launch::run(config).arguments(AS_DAEMON).spawn();

    assert_eq!(launcher.exit().await.code(), Some(1));
    launcher
        .stderr
        .line(&format!("cannot listen on {taken}"))
        .await;
    assert!(!launcher.path("pid").exists());
}

#[tokio::test]
async fn the_flags_pid_file_wins_and_a_stale_one_is_overwritten() {
    let origin = Origin::start("a");
    let launch = Launch::run(Config::of(Lane::Express, [&origin]).top("pid_file: unused"));
    let launch = launch
        .arguments("--pid-file pid")
        .file("pid", "99999999999\n");

    let cirque = Cirque::ready(launch.spawn()).await;

    assert_eq!(
        fs::read_to_string(cirque.path("pid")).unwrap(),
        format!("{}\n", cirque.pid())
    );
    assert!(!cirque.path("unused").exists());
}

#[tokio::test]
async fn a_pid_file_that_cannot_hold_the_id_fails_the_start_with_its_name() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]).top("pid_file: pid");

    for (prelude, cause) in [
        ("mkfifo pid", "not a regular file"),
        ("ulimit -f 0", "too large"),
    ] {
        let process = Launch::run(&config).after(prelude).spawn();

        assert_eq!(process.exit().await.code(), Some(1));
        let line = process.stderr.line("cannot write the pid file ").await;
        assert!(line.contains(cause), "{line}");
    }
}

#[apply(on_both_lanes)]
async fn sigusr1_reopens_both_logs(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).top("access_log: {to: access}");
    let cirque = Launch::run(config).arguments("--log-file log").spawn();
    let (log, access) = (cirque.path("log"), cirque.path("access"));
    let client = Client::to(logged(&log, "listening on ").await.parse().unwrap());
    client.get("/before").await;
    logged(&access, "/before").await;

    fs::rename(&log, cirque.path("log.1")).unwrap();
    fs::rename(&access, cirque.path("access.1")).unwrap();
    cirque.signal(SIGUSR1);

    logged(&log, "reopened the logs").await;
    client.get("/after").await;
    logged(&access, "/after").await;
    assert!(
        !fs::read_to_string(cirque.path("access.1"))
            .unwrap()
            .contains("/after")
    );
}

#[tokio::test]
async fn a_log_that_cannot_be_reopened_is_written_where_it_was() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]).top("access_log: {to: access}");
    let cirque = Cirque::start(config).await;

    fs::rename(cirque.path("access"), cirque.path("access.1")).unwrap();
    fs::create_dir(cirque.path("access")).unwrap();
    cirque.signal(SIGUSR1);

    cirque.stderr.line("cannot open the access log").await;
    cirque.get("/after").await;
    logged(&cirque.path("access.1"), "/after").await;
}

/// The real, effective and saved ids of one kind, over all the threads of a process.
fn ids(pid: u32, kind: &str) -> Vec<u32> {
    let mut ids = Vec::new();
    for thread in fs::read_dir(format!("/proc/{pid}/task")).unwrap() {
        let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap_or_default();
        let listed = status.lines().filter_map(|line| line.strip_prefix(kind));
        ids.extend(
            listed
                .flat_map(str::split_whitespace)
                .map(|id| id.parse::<u32>().unwrap()),
        );
    }
    ids.dedup();
    ids
}

#[tokio::test]
async fn root_becomes_the_user_for_good_and_anyone_else_is_told_that_it_cannot() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]).top("pid_file: pid");
    if !geteuid().is_root() {
        let process = Launch::run(config.top("user: root")).spawn();
        assert_eq!(process.exit().await.code(), Some(1));
        process.stderr.line("cannot become root: ").await;
        return;
    }
    let nobody = User::from_name("nobody").unwrap().unwrap();
    let cirque = Cirque::ready(Launch::run(config.top("user: nobody")).installed().spawn()).await;

    assert_eq!(ids(cirque.pid(), "Uid:"), [nobody.uid.as_raw()]);
    assert_eq!(ids(cirque.pid(), "Gid:"), [nobody.gid.as_raw()]);
    assert!(!ids(cirque.pid(), "Groups:").contains(&0));
    assert_eq!(
        fs::metadata(cirque.path("pid")).unwrap().uid(),
        nobody.uid.as_raw()
    );

    for name in [".", "cirque.yaml"] {
        fs::set_permissions(cirque.path(name), Permissions::from_mode(0o755)).unwrap();
    }
    let successor = cirque.replace().await;
    assert_eq!(ids(successor.pid, "Uid:"), [nobody.uid.as_raw()]);
    assert_eq!(
        fs::read_to_string(cirque.path("pid")).unwrap(),
        format!("{}\n", successor.pid)
    );
    assert_eq!(cirque.get("/").await.origin(), "a");
}

#[tokio::test]
async fn systemd_hears_of_readiness_reloads_upgrades_and_the_stop() {
    let (origin, directory) = (Origin::start("a"), TempDir::new().unwrap());
    let socket = directory.path().join("notify");
    let systemd = UnixDatagram::bind(&socket).unwrap();
    let notice = async || {
        let mut datagram = Vec::with_capacity(256);
        patiently(systemd.recv_buf(&mut datagram)).await.unwrap();
        String::from_utf8(datagram).unwrap()
    };
    let ready = |pid| format!("MAINPID={pid}\nREADY=1\n");
    let reloading = "RELOADING=1\nMONOTONIC_USEC=";
    let config = Config::of(Lane::Express, [&origin]);

    let launch = Launch::run(&config).env("NOTIFY_SOCKET", socket.display());
    let cirque = Cirque::ready(launch.spawn()).await;
    assert_eq!(notice().await, ready(cirque.pid()));

    cirque.rewrite("not: valid");
    for failing in [SIGHUP, SIGUSR2] {
        cirque.signal(failing);
        assert!(notice().await.starts_with(reloading));
        assert_eq!(notice().await, ready(cirque.pid()));
    }

    cirque.rewrite(config);
    let successor = cirque.replace().await;
    assert!(notice().await.starts_with(reloading));
    assert_eq!(notice().await, ready(successor.pid));

    // A notice from the old process would have come first, and stopped the whole service.
    successor.signal(SIGHUP);
    assert!(notice().await.starts_with(reloading));
    assert_eq!(notice().await, ready(successor.pid));
    successor.signal(SIGTERM);
    // The default `shutdown_timeout`, and ten seconds.
    assert_eq!(notice().await, "STOPPING=1\nEXTEND_TIMEOUT_USEC=40000000\n");
}
