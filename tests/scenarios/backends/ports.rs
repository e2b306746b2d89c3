//! A machine that cannot make a connection, which may or may not be the backend's concern.

use crate::harness::*;

#[apply(on_its_own_machine)]
async fn running_out_of_local_ports_is_held_against_no_backend_and_loses_no_session(_: &Machine) {
    const RANGE: &str = "/proc/sys/net/ipv4/ip_local_port_range";
    for lane in [Lane::Express, Lane::General] {
        let origin = Origin::start("a");
        let config = Config::of(lane, [&origin])
            .with("affinity: {mode: assign, header: X-Session, strict: true}");
        let cirque = Cirque::start(config).await;
        let in_session = |target| cirque.get(target).header("x-session", "1");

        // A port can be used once for each destination, so this leaves one connection to the origin.
        let (mut second, usual) = (
            Wire::connect(cirque.address()).await,
            std::fs::read(RANGE).unwrap(),
        );
        std::fs::write(RANGE, "20000 20000").unwrap();
        let held = in_session("/hold").begin();
        origin.until_requests(1).await;
        second
            .send("GET / HTTP/1.1\r\nHost: h\r\nX-Session: 1\r\n\r\n")
            .await;
        let refusal = second.reply().await;
        std::fs::write(RANGE, usual).unwrap();

        assert_eq!(refusal.status, 503);
        cirque
            .until_metric("cirque_failures_total", &["exhausted"], 1)
            .await;
        assert_eq!(cirque.metric("cirque_backend_failures_total", &[]).await, 0);
        origin.release();
        assert_eq!(
            (held.await.status, in_session("/").await.status),
            (200, 200)
        );
    }
}

#[apply(on_its_own_machine)]
async fn a_backend_that_no_local_address_can_reach_is_down(_: &Machine) {
    // With IPv6 off on the loopback, connecting gives the error that a lack of ports does.
    let _ = std::fs::write("/proc/sys/net/ipv6/conf/lo/disable_ipv6", "1");

    let cirque = Cirque::start(Config::of(Lane::Express, ["'[::1]:81'"])).await;

    cirque.stderr.line("backend [::1]:81 is down").await;
}
