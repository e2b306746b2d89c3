//! Replicas that share one order and its certificate.

use tokio::io::copy_bidirectional;
use tokio::net::TcpListener;

use super::setting::*;

#[tokio::test]
async fn three_replicas_share_one_order_though_the_authority_reaches_only_a_bystander() {
    let (origin, dns) = (Origin::start("a"), Dnsmasq::start().await);
    let pebble = Pebble::start(dns.address()).await;
    let cases = [
        ("http-01", pebble.http_address(), 0),
        ("tls-alpn-01", pebble.tls_address(), 1),
    ];
    for (challenge, checked_at, listener) in cases {
        // Pebble's connections wait here until it is known which replica has placed the order.
        let front = TcpListener::bind(checked_at).await.unwrap();
        let (redis, earlier_orders) = (Redis::start().await, pebble.orders());
        let acme = pebble.acme(format!("domains: [a.test], challenges: [{challenge}]"));
        let config = site(&origin, acme).store(&redis).secret(SECRET);
        let replicas: [_; 3] = Cirque::replicas(&config).await;

        let bystander = (orderer_among(&replicas).await + 1) % replicas.len();
        let reached = replicas[bystander].listeners[listener];
        tokio::spawn(async move {
            while let Ok((mut caller, _)) = front.accept().await {
                let mut callee = dial(reached).await;
                tokio::spawn(async move { copy_bidirectional(&mut caller, &mut callee).await });
            }
        });

        pebble.until_shown_by_all(&replicas, "a.test").await;
        assert_eq!(pebble.orders() - earlier_orders, 1, "{challenge}");
    }
}

#[tokio::test]
async fn another_replica_finishes_the_order_of_one_that_is_killed() {
    // Both at once, since each waits for a lease to run out.
    tokio::join!(killed_at(Step::Challenge), killed_at(Step::Download));
}

async fn killed_at(step: Step) {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    let redis = Redis::start().await;
    authority.state().held = Some(step);
    let config = site(&origin, authority.acme("domains: [a.test]"));
    let config = config.store(&redis).secret(SECRET);
    let mut replicas = Vec::from(Cirque::replicas::<3>(&config).await);
    authority.until_held(1).await;

    let orderer = orderer_among(&replicas).await;
    replicas.remove(orderer).crash().await;
    authority.until_held(2).await;
    authority.state().reaches = Some(replicas[0].address());
    authority.state().held = None;

    let shown = authority.until_shown_by_all(&replicas, "a.test").await;
    let issued = authority.orders("a.test").into_iter();
    let issued = Vec::from_iter(issued.map(|order| order.certificate));
    assert_eq!(issued, [Some(shown)], "{step:?}");
}

#[cfg(feature = "peers")]
#[tokio::test]
async fn peers_share_one_order_with_no_redis() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    authority.state().held = Some(Step::Challenge);
    let config = site(&origin, authority.acme("domains: [a.test]")).secret(SECRET);
    let quorum = peers::Quorum::of(3);
    let replicas: [_; 3] = quorum.replicas(&config, "timeout: 2s").await;

    let bystander = (orderer_among(&replicas).await + 1) % replicas.len();
    authority.state().reaches = Some(replicas[bystander].address());
    authority.state().held = None;

    authority.until_shown_by_all(&replicas, "a.test").await;
    assert_eq!(authority.names_ordered(), ["a.test"]);
}
