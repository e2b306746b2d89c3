//! `via: true` names Cirque in each request that it forwards.

use crate::harness::*;

fn via_seen_by(origin: &Origin) -> Vec<String> {
    let request = origin.last_request();
    let fields = request.headers.get_all("via").iter();
    fields.map(|field| field.to_str().unwrap().into()).collect()
}

#[apply(on_both_lanes)]
async fn it_is_a_further_field_with_the_clients_version(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).h2c().top("via: true")).await;

    let reply = cirque.get("/").header("via", "1.1 cdn").await;
    assert_eq!(via_seen_by(&origin), ["1.1 cdn", "1.1 cirque"]);
    assert_eq!(reply.header("via"), None);

    cirque.send("GET / HTTP/1.0\r\n\r\n").await.reply().await;
    assert_eq!(via_seen_by(&origin), ["1.0 cirque"]);

    cirque.h2c().await.get("/").await;
    assert_eq!(via_seen_by(&origin), ["2 cirque"]);
}

#[apply(on_both_lanes)]
async fn by_default_none_is_added(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    cirque.get("/").header("via", "1.1 cdn").await;

    assert_eq!(via_seen_by(&origin), ["1.1 cdn"]);
}

#[apply(on_both_lanes)]
async fn a_route_overrides_the_top_level(lane: Lane) {
    for top in [true, false] {
        let origin = Origin::start("a");
        let config = Config::of(lane, [&origin])
            .top(format!("via: {top}"))
            .route("{pool: web}")
            .route(format!("{{path: /other, pool: web, via: {}}}", !top));
        let cirque = Cirque::start(config).await;

        for (target, is_named) in [("/", top), ("/other", !top)] {
            cirque.get(target).await;

            assert_eq!(
                via_seen_by(&origin).len(),
                usize::from(is_named),
                "{target}"
            );
        }
    }
}
