//! A route's own `body_size` and `timeouts`.

use super::*;

#[apply(in_every_way)]
async fn a_routes_body_size_takes_the_place_of_the_general_one(way: Way) {
    let origin = Origin::start("a");
    let config = (way
        .config([&origin])
        .top("limits: {body_size: 1KiB}")
        .route("{pool: web}"))
    .route("{path: /large, pool: web, body_size: 4KiB}")
    .route("{path: /small, pool: web, body_size: 16B}");
    let cirque = Cirque::start(config).await;

    for (target, length, status) in [
        ("/", 1025, 413),
        ("/large", 4096, 200),
        ("/large", 4097, 413),
        ("/small", 17, 413),
    ] {
        let sized = way.client(&cirque).await.post(target).body(pattern(length));
        assert_eq!(sized.await.status, status, "{target}");
        let (sender, body) = channel();
        sender.send(pattern(length)).unwrap();
        drop(sender);
        let streamed = way.client(&cirque).await.post(target).streamed_body(body);
        assert_eq!(streamed.await.status, status, "{target}, of unknown length");
    }
}

#[apply(in_every_way)]
async fn a_routes_timeouts_take_the_place_of_its_pools(way: Way) {
    let origin = Origin::start("a");
    let config = (way.config([&origin]).with("timeouts: {response: 100ms}"))
        .route("{host: quick, pool: web}")
        .route("{host: patient, pool: web, timeouts: {response: 1h, stream_idle: 100ms}}");
    let cirque = Cirque::start(config).await;
    let get = async |host, target| way.client(&cirque).await.naming(host).get(target);

    let patient = get("patient", "/hold").await.begin();
    origin.until_requests(1).await;
    assert_eq!(get("quick", "/hold").await.await.status, 504);
    origin.release();
    assert_eq!(patient.await.status, 200);

    assert!(
        get("patient", "/events")
            .await
            .stream()
            .await
            .finish()
            .await
            .is_err()
    );
}
