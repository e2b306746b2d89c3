//! Clients behind narrow windows, loss and delay.

use std::cell::Cell;

use futures::future::join_all;

use super::setting::*;

#[tokio::test]
async fn downloads_share_a_narrow_window_evenly() {
    let origin = echoing();
    let site = Site::start(generation(1, &origin)).await;
    let client = site.dialer().with_window(40_000).client().await;
    let totals = [const { Cell::new(0) }; 8];
    let has_one_half = || totals.iter().any(|it| it.get() > LARGE / 2);
    let download = async |total: &Cell<usize>| {
        let mut exchange = client.ask("GET", "/large", &[], "").await;
        exchange.reply_head().await;
        while !has_one_half() {
            let piece = exchange.piece().await.unwrap().unwrap();
            total.update(|it| it + piece.len());
        }
    };

    futures::future::select_all(totals.iter().map(|it| Box::pin(download(it)))).await;

    let least = totals.iter().map(Cell::get).min().unwrap();
    assert!(least > LARGE / 10, "{totals:?}");
}

#[tokio::test]
async fn bodies_arrive_whole_though_packets_are_lost() {
    let (origin, body) = (echoing(), pattern(200_000));
    let site = Site::start(generation(1, &origin)).await;
    let link = Link::to(site.address(), 3);
    link.open();
    let client = Dialer::new(link.address, &site.authority, None)
        .client()
        .await;

    let echo = async |_| {
        client
            .ask("POST", "/", &[], body.clone())
            .await
            .reply()
            .await
    };

    assert!(
        join_all((0..4).map(echo))
            .await
            .iter()
            .all(|it| it.body == body)
    );
}

#[tokio::test]
async fn a_client_that_answers_its_retry_after_an_upgrade_is_served() {
    let (origin, mut abandoned) = (Origin::start("a"), Vec::new());
    let site = Site::start(generation(1, &origin)).await;
    for _ in 0..64 {
        abandoned.push(site.dialer().abandon_handshake().await);
    }
    let link = Link::to(site.address(), 0);
    let (endpoint, connecting) = Dialer::new(link.address, &site.authority, None).begin();
    eventually(async || site.metric("cirque_quic_retries_total", &[]).await > 0).await;

    let _successor = site.upgrade().await;
    link.open();

    let client = Http3Client::over(endpoint, patiently(connecting).await.unwrap(), HOST).await;
    assert_eq!(client.get("/").await.status, 200);
}
