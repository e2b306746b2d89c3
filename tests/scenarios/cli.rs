//! `check`, `run` and `demo`.

use crate::harness::*;

/// Runs it to its end, which must be a failure, and gives what it said.
async fn complaint(launch: Launch) -> String {
    let process = launch.spawn();
    let code = process.exit().await.code();
    assert!(matches!(code, Some(1 | 2)), "it ended with {code:?}");
    process.stderr.lines().join("\n")
}

fn check(file: impl AsRef<[u8]>) -> Launch {
    Launch::command("check -c cirque.yaml").file("cirque.yaml", file)
}

#[tokio::test]
async fn check_accepts_the_sample_file() {
    let process = check(include_str!("../../conf/cirque.yaml")).spawn();

    assert!(process.exit().await.success());
    let counts = "cirque.yaml is valid (listeners: 1, routes: 1, pools: 1, backends: 3)";
    assert_eq!(process.stdout.lines(), [counts]);
}

#[tokio::test]
async fn check_binds_probes_and_creates_nothing() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin])
        .with(PROBED_OFTEN)
        .top(format!("listeners: [{{address: '{}'}}]", origin.address()))
        .top("access_log: {to: access.log}");

    let process = check(config.to_string()).spawn();

    assert!(process.exit().await.success());
    assert!(origin.probes().is_empty() && !process.path("access.log").exists());
}

#[tokio::test]
async fn check_and_run_refuse_the_same_files_with_the_same_words() {
    let origin = Origin::start("a");
    let good = || Config::of(Lane::Express, [&origin]);

    for (bad, words) in [
        (
            good().with("balanse: random"),
            "cirque.yaml:9:5: unknown key `balanse`",
        ),
        (good().with("balanse: random"), "9 |     balanse: random"),
        (good().with("balanse: random"), "did you mean `balance`?"),
        (good().route("{pool: wbe}"), "did you mean `web`?"),
        (good().top("shutdown_timeout: 30"), "unit"),
        (
            good().top("threads: ${UNSET_IN_THIS_TEST}"),
            "UNSET_IN_THIS_TEST",
        ),
        (
            good().top("access_log: {to: none/such.log}"),
            "cannot open the access log",
        ),
        (good().top("access_log: {to: logs/}"), "Is a directory"),
    ] {
        let checked = complaint(check(bad.to_string())).await;

        assert!(checked.contains(words), "{checked}");
        assert_eq!(complaint(Launch::run(bad)).await, checked);
    }
}

#[tokio::test]
async fn a_mistake_on_the_command_line_is_named() {
    let origin = Origin::start("a");
    let flags = format!("run --listen 127.0.0.1:0 --backend {}", origin.address());

    for (arguments, words) in [
        ("check -c missing.yaml", "missing.yaml"),
        ("run -c missing.yaml", "missing.yaml"),
        ("run", "--config"),
        ("run --listen 127.0.0.1:0 --backend 127.0.0.1", "port"),
        (&format!("{flags} -c cirque.yaml"), "cannot be used with"),
        (&format!("{flags} --log-level degub"), "degub"),
    ] {
        let said = complaint(Launch::command(arguments)).await;
        assert!(said.contains(words), "{said}");
    }
}

#[apply(on_both_lanes)]
async fn a_port_that_is_taken_is_named_without_waiting_for_any_probe(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).with("health: {path: /hold, timeout: 1h}");
    let taken = origin.address();

    for setting in [
        format!("listeners: [{{address: '127.0.0.1:0'}}, {{address: '{taken}'}}]"),
        format!("admin: {{address: '{taken}'}}"),
    ] {
        let said = complaint(Launch::run(config.clone().top(setting))).await;
        assert!(
            said.contains(&format!("cannot listen on {taken}")),
            "{said}"
        );
    }
}

#[tokio::test]
async fn run_serves_from_flags_alone_and_survives_sighup() {
    let [a, b] = Origin::several();
    let launch = Launch::command("run --listen 127.0.0.1:0").arguments(format!(
        "--backend {} --backend {}",
        a.address(),
        b.address()
    ));
    let cirque = Cirque::ready(launch.spawn()).await;

    cirque.signal(SIGHUP);
    cirque.stderr.line("the settings came from flags").await;

    let turns = cirque.client().origins(4).await;
    assert!("ababa".contains(&turns), "{turns}");
}

#[tokio::test]
async fn run_reads_the_environment_and_a_file_from_another_system() {
    let origin = Origin::start("a");
    let text = format!("\u{feff}{}", Config::of(Lane::Express, ["'${BACKEND}'"]));
    let utf16 = text.replace('\n', "\r\n");
    let utf16: Vec<_> = utf16.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let launch = Launch::command("run -c cirque.yaml").file("cirque.yaml", utf16);

    let cirque = Cirque::ready(launch.env("BACKEND", origin.address()).spawn()).await;

    assert_eq!(cirque.get("/").await.origin(), "a");
}

#[tokio::test]
async fn the_demo_avoids_a_taken_port_and_does_what_it_suggests() {
    let taken = Origin::start("a");
    let arguments = format!("demo --port {} --admin-port 0", taken.address().port());
    let cirque = Cirque::ready(Launch::command(arguments).spawn()).await;
    let client = cirque.client();
    let a_lap = async || {
        let mut names = Vec::new();
        for _ in 0..4 {
            names.push(client.get("/").await.text().replace(" answers GET /\n", ""));
        }
        names.sort();
        names
    };

    cirque
        .stdout
        .line(&format!("curl http://{}/ ", cirque.address()))
        .await;
    assert_eq!(a_lap().await, ["east", "north", "north", "south"]);

    let drain = cirque.stdout.line("/drain").await;
    let (_, target) = drain
        .split_once(&cirque.admin().address.to_string())
        .unwrap();
    assert_eq!(cirque.admin().post(target).await.status, 200);
    assert_eq!(a_lap().await, ["east", "east", "south", "south"]);

    cirque.signal(SIGINT);
    assert!(cirque.exit().await.success());
}
