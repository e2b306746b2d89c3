//! Reloads, stops and upgrades, none of which fails a request.

use std::cell::Cell;
use std::net::UdpSocket;
use std::time::Duration;

use futures::future::join_all;

use super::setting::*;

/// The first GOAWAY turns away no stream, for requests may be on their way.
const NO_STREAM: u64 = (1 << 62) - 4;

async fn generation_of(client: &Http3Client) -> u32 {
    let reply = client.get("/").await;
    reply.header("x-generation").unwrap().parse().unwrap()
}

#[tokio::test]
async fn a_reload_turns_it_on_and_off_and_otherwise_keeps_connections() {
    let origin = Origin::start("a");
    let site = Site::launch(|certificate| {
        Launch::run(generation(1, &origin).top(listener(certificate, "false", "")))
    })
    .await;
    let reload = |number, http3| site.reload(site.serving(generation(number, &origin), http3));
    let is_offered = async || {
        let reply = site.over_tcp("h2").await.get("/").await;
        reply.header("alt-svc").is_some()
    };
    assert!(!is_offered().await);

    reload(2, "true").await;
    assert!(is_offered().await);
    let client = site.connect().await;
    assert_eq!(generation_of(&client).await, 2);

    reload(3, "true").await;
    assert_eq!(generation_of(&client).await, 3);
    assert!(!client.has_had_goaway());

    let mut upload = client.begin("POST", "/", &[]).await;
    upload.send("one").await;
    generation_of(&client).await;
    reload(4, "false").await;
    assert!(!is_offered().await);
    eventually(async || client.has_had_goaway()).await;
    upload.send("two").await;
    upload.finish(&[]).await;
    assert_eq!(upload.reply().await.text(), "onetwo");
    client.until_closed().await;
    eventually(async || UdpSocket::bind(site.address()).is_ok()).await;

    reload(5, "true").await;
    assert_eq!(generation_of(&site.connect().await).await, 5);
}

#[tokio::test]
async fn a_stop_finishes_requests_in_flight_and_rejects_those_after_the_final_goaway() {
    let origin = Origin::start("a");
    let site = Site::start(generation(1, &origin)).await;
    let (mut client, mut idle) = (site.raw().await, site.raw().await);
    let mut held = client.ask(head("GET", "/hold", &[])).await;
    origin.until_requests(1).await;

    site.signal(SIGTERM);

    assert_eq!(client.goaway().await, NO_STREAM);
    assert_eq!(client.goaway().await, 4, "the stream after the one held");
    let late = client.outcome(head("GET", "/late", &[])).await;
    assert_eq!(late, Outcome::Reset(H3_REQUEST_REJECTED));
    origin.release();
    assert_eq!(held.outcome().await, Outcome::Status(200));
    assert_eq!([idle.goaway().await, idle.goaway().await], [NO_STREAM, 0]);
    assert_eq!(idle.until_closed().await, Outcome::Closed(H3_NO_ERROR));
    assert!(site.exit().await.success());
    site.logged("GET /hold", 200).await;
    assert_eq!(origin.requests().len(), 1);
}

#[tokio::test]
async fn transfers_finish_in_their_own_process_across_two_upgrades() {
    let (origin, body) = (echoing(), pattern(400_000));
    let site = Site::start(generation(1, &origin)).await;
    let (mut successors, mut transfers) = (Vec::new(), Vec::new());

    for number in [1, 2] {
        let (client, mut watcher) = (site.connect().await, site.raw().await);
        let mut upload = client.begin("POST", "/", &[]).await;
        upload.send(body.slice(..100_000)).await;
        let mut download = client.ask("GET", "/large", &[], "").await;
        download.reply_head().await;

        site.rewrite(site.serving(generation(number + 1, &origin), "true"));
        successors.push(match successors.last() {
            None => site.upgrade().await,
            Some(latest) => site.upgrade_again(latest).await,
        });

        assert_eq!(watcher.goaway().await, NO_STREAM);
        assert_eq!(generation_of(&site.connect().await).await, number + 1);
        transfers.push((number.to_string(), client, upload, download));
    }

    assert!(site.is_running() && successors[0].is_running());
    for (number, client, mut upload, mut download) in transfers {
        upload.send(body.slice(100_000..)).await;
        upload.finish(&[]).await;
        let echo = upload.reply().await;
        assert_eq!(echo.header("x-generation"), Some(&*number));
        assert!(echo.body == body);
        client.rebind();
        assert!(download.rest().await.unwrap() == pattern(LARGE));
    }
    eventually(async || !site.is_running() && !successors[0].is_running()).await;
    assert!(site.metric("cirque_quic_relayed_packets_total", &[]).await > 0);
    site.assert_unharmed().await;
}

#[tokio::test]
async fn no_request_fails_under_a_load_that_reconnects_on_goaway() {
    let origin = Origin::start("a");
    let site = Site::start(generation(1, &origin)).await;
    let (dialer, is_over) = (site.dialer(), Cell::new(false));
    let load = async |requests_on_a_connection: usize| {
        while !is_over.get() {
            let client = dialer.client().await;
            for number in 0..requests_on_a_connection {
                if client.has_had_goaway() || is_over.get() {
                    break;
                }
                let body = format!("request {number}");
                let mut exchange = client.ask("POST", "/", &[], body.clone()).await;
                let reply = exchange.reply().await;
                assert_eq!((reply.status, reply.text()), (200, body));
                // Leaves the machine some time for the upgrades.
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        }
    };
    let more_requests = || origin.until_requests(origin.requests().len() + 40);
    let upgrades = async {
        more_requests().await;
        let second = site.upgrade().await;
        more_requests().await;
        let third = site.upgrade_again(&second).await;
        eventually(async || !site.is_running() && !second.is_running()).await;
        more_requests().await;
        is_over.set(true);
        third
    };

    // The last client reconnects often, so that upgrades meet handshakes too.
    let clients = [usize::MAX, usize::MAX, 3].map(&load);
    let (_, _third) = tokio::join!(join_all(clients), upgrades);

    site.assert_unharmed().await;
}

#[tokio::test]
async fn a_client_that_outlasts_the_drain_is_told() {
    let origin = Origin::start("a");
    let site = Site::start(generation(1, &origin).top("shutdown_timeout: 100ms")).await;
    let client = site.raw().await;
    let _held = client.ask(head("GET", "/hold", &[])).await;
    origin.until_requests(1).await;

    site.signal(SIGTERM);

    assert_eq!(client.until_closed().await, Outcome::Closed(H3_NO_ERROR));
}

#[tokio::test]
async fn a_connection_outlasts_a_failed_upgrade_and_successors_with_and_without_http3() {
    let origin = Origin::start("a");
    let site = Site::start(generation(1, &origin)).await;
    let client = site.connect().await;
    let mut upload = client.begin("POST", "/", &[]).await;
    upload.send("one").await;
    // The new process fails only once it has been given the sockets.
    site.rewrite(
        site.serving(generation(2, &origin), "true")
            .top("pid_file: /"),
    );
    site.signal(nix::sys::signal::Signal::SIGUSR2);
    site.stderr.line("upgrade failed").await;
    assert_eq!(generation_of(&client).await, 1);

    site.reload(site.serving(generation(3, &origin), "false"))
        .await;
    site.rewrite(site.serving(generation(4, &origin), "true"));
    let second = site.upgrade().await;
    assert_eq!(generation_of(&site.connect().await).await, 4);
    upload.send("two").await;
    site.rewrite(site.serving(generation(5, &origin), "false"));
    let _third = site.upgrade_again(&second).await;

    upload.finish(&[]).await;
    assert_eq!(upload.reply().await.text(), "onetwo");
    eventually(async || UdpSocket::bind(site.address()).is_ok()).await;
}
