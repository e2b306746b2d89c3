//! Disks that fill, and pipes whose readers come and go.

use std::fs::{self, read_to_string};
use std::path::Path;

use nix::sys::signal::Signal::SIGUSR1;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::net::unix::pipe;

use crate::harness::*;

const DROPPED: &str = "cirque_access_log_dropped_total";

fn logging_targets_to(output: &str) -> Config {
    let log = format!("access_log: {{to: {output}, format: '${{request.target}} end'}}");
    Config::new(Lane::Express).route("{respond: 200}").top(log)
}

struct Reader(Lines<BufReader<pipe::Receiver>>);

impl Reader {
    fn of(fifo: &Path) -> Self {
        // As a writer too, or it would see the end of the file until Cirque has opened it.
        let pipe = pipe::OpenOptions::new()
            .read_write(true)
            .open_receiver(fifo);
        Self(BufReader::new(pipe.unwrap()).lines())
    }

    async fn line(&mut self) -> String {
        patiently(self.0.next_line()).await.unwrap().unwrap()
    }
}

#[tokio::test]
async fn a_disk_that_fills_is_warned_of_and_gets_only_whole_lines() {
    for (output, prelude) in [("log", "true"), ("stdout", "exec >log")] {
        let launch = Launch::run(logging_targets_to(output)).after(prelude);
        let cirque = Cirque::ready(launch.spawn()).await;
        let (client, long) = (cirque.client(), format!("/{}", "x".repeat(6995)));

        cirque.set_disk_full(true);
        for _ in 0..6 {
            client.get(&long).await;
        }
        cirque.until_metric(DROPPED, &[], 2).await;
        cirque.stderr.line("the access log is losing lines").await;
        cirque.set_disk_full(false);
        client.get("/after").await;

        cirque
            .stderr
            .line("the access log is written again; lines lost: 2")
            .await;
        let whole = format!("{long} end\n").repeat(4) + "/after end\n";
        assert!(read_to_string(cirque.path("log")).unwrap() == whole);
    }
}

#[tokio::test]
async fn the_error_log_says_what_it_lost_to_a_full_disk() {
    let earlier = "x".repeat(29_990) + "\n";
    let launch =
        Launch::run(logging_targets_to("none")).arguments("--log-file log --log-level warn");
    let process = launch
        .file("log", &earlier)
        .file("pid", "")
        .arguments("--pid-file pid")
        .spawn();
    let log = || read_to_string(process.path("log")).unwrap();
    let refused_reload = async |key: &str| {
        fs::write(process.path("cirque.yaml"), format!("{key}: 1")).unwrap();
        let reload = Command::new("reload").with(["--pid", &process.pid().to_string()]);
        reload.run().await.assert_failed(key);
    };
    eventually(async || !read_to_string(process.path("pid")).unwrap().is_empty()).await;
    let modified = || {
        fs::metadata(process.path("log"))
            .unwrap()
            .modified()
            .unwrap()
    };
    let before = modified();

    process.set_disk_full(true);
    refused_reload("while_full").await;
    eventually(async || modified() > before).await;
    process.set_disk_full(false);
    refused_reload("with_room").await;

    eventually(async || log().contains("the log is written again; lines lost: ")).await;
    eventually(async || log().contains("with_room")).await;
    let later = log().split_off(earlier.len());
    assert!(!later.contains("while_full"), "{later}");
    assert!(
        later.starts_with('[') && !later[1..20].contains('['),
        "{later}"
    );
}

#[tokio::test]
async fn a_line_that_an_earlier_process_left_unfinished_is_not_joined_to_the_next() {
    let launch = Launch::run(logging_targets_to("log")).file("log", "/cut");
    let cirque = Cirque::ready(launch.spawn()).await;

    cirque.get("/next").await;

    eventually(async || read_to_string(cirque.path("log")).unwrap() == "/cut\n/next end\n").await;
}

#[tokio::test]
async fn a_fifo_holds_up_nothing_and_each_reader_gets_what_was_logged_without_one() {
    let config = logging_targets_to("fifo");
    let cirque = Cirque::ready(Launch::run(&config).after("mkfifo fifo").spawn()).await;
    let fifo = cirque.path("fifo");

    cirque.get("/first").await;
    cirque.stderr.line("fifo: it has no reader").await;
    cirque.reload(config).await;
    cirque.signal(SIGUSR1);
    cirque.stderr.line("reopened the logs").await;
    assert_eq!(Reader::of(&fifo).line().await, "/first end");

    cirque.get("/second").await;
    assert_eq!(Reader::of(&fifo).line().await, "/second end");

    fs::remove_file(&fifo).unwrap();
    run_tool(&format!("mkfifo {}", fifo.display()), "").await;
    let mut reader = Reader::of(&fifo);
    // Another test's child may hold the old FIFO for an instant, between its fork and its exec.
    let line = tokio::select! {
        line = reader.line() => line,
        () = eventually(async || cirque.get("/third").await.status != 200) => unreachable!(),
    };
    assert_eq!(line, "/third end");
    assert_eq!(cirque.metric(DROPPED, &[]).await, 0);
}

#[tokio::test]
async fn the_error_log_can_be_a_fifo_whose_reader_comes_later() {
    let launch = Launch::run(logging_targets_to("none")).after("mkfifo fifo");
    let process = launch.arguments("--log-file fifo --pid-file pid").spawn();
    eventually(async || read_to_string(process.path("pid")).is_ok_and(|it| !it.is_empty())).await;
    process.signal(SIGUSR1);

    let mut reader = Reader::of(&process.path("fifo"));

    while !reader.line().await.ends_with("reopened the logs") {}
}

#[tokio::test]
async fn a_reload_moves_the_log_away_from_a_full_pipe_with_every_line_whole() {
    let launch = Launch::run(logging_targets_to("stdout")).stdout_unread();
    let cirque = Cirque::ready(launch.spawn()).await;
    let (client, long) = (cirque.client(), format!("/{}", "x".repeat(50_000)));
    for _ in 0..30 {
        client.get(&long).await;
    }
    cirque
        .stderr
        .line("standard output: its reader has stalled")
        .await;

    cirque.reload(logging_targets_to("log")).await;
    client.get("/after").await;

    let log = || read_to_string(cirque.path("log")).unwrap();
    eventually(async || log().ends_with("/after end\n")).await;
    assert!(log().starts_with(&long) && log().lines().all(|line| line.starts_with('/')));
}

#[tokio::test]
async fn two_logs_in_one_pipe_never_split_each_others_lines() {
    let config = logging_targets_to("stdout").top("listeners: ['127.0.0.1:0']");
    let launch = Launch::run(config).after("mkfifo fifo && exec 3<>fifo >fifo 2>&1");
    let process = launch.spawn();
    eventually(async || process.path("fifo").exists()).await;
    let mut reader = Reader::of(&process.path("fifo"));
    let address = loop {
        if let Some((_, address)) = reader.line().await.split_once("listening on ") {
            break address.parse().unwrap();
        }
    };
    let (client, target) = (Client::to(address), format!("/{}", "x".repeat(2994)));

    // Both logs wait for room in the pipe, and then take turns.
    for _ in 0..300 {
        client.get(&target).await;
        process.signal(SIGUSR1);
    }

    let mut whole = 0;
    while whole < 300 {
        let line = reader.line().await;
        assert_eq!(
            line.contains("xxx"),
            line == format!("{target} end"),
            "{line}"
        );
        whole += usize::from(line.contains("xxx"));
    }
}
