//! Makes a binary, and the library, write every kind of key and notice.

use std::path::Path;

use futures::StreamExt;
use http::Method;

use super::*;

pub async fn capture(program: &Path) -> History {
    let address = FixedAddress::claim(PROBED_HOST).await;
    let (redis, origins, probed) = (Redis::start().await, origins(), Origin::start("probed"));
    let _relay = address.relay_to(&probed).await;
    let config = with_shared_health(config(Lane::Express, &origins, &redis), &address);
    let (cirque, baskets) = (start(program, config).await, baskets(&redis).await);

    for (id, home) in [("kept", "c"), ("moved", "b"), ("ended", "a")] {
        cirque.open_on(&origins, id, home).await;
        baskets.put(id, &Basket { items: 1 }).await.unwrap();
    }
    for _ in 0..3 {
        assert_eq!(ask_limited(&cirque).await, 200);
    }
    assert_eq!(cirque.purge("url=/site/kept").await.status, 200);
    let before = dump_with_health(&redis).await;

    let client = ::redis::Client::open(redis.url()).unwrap();
    let mut listener = client.get_async_pubsub().await.unwrap();
    listener.psubscribe("*").await.unwrap();
    cirque.open_on(&origins, "moved", "a").await;
    assert_eq!(cirque.about(Method::DELETE, "ended").await.status, 200);
    baskets.put("moved", &Basket { items: 2 }).await.unwrap();
    baskets.remove("ended").await.unwrap();
    let purges = "url=cirque.test/site/a%20page&prefix=/site/images/&tag=/site/tagged";
    assert_eq!(cirque.purge(purges).await.status, 200);
    redis.run::<()>("PUBLISH harness end").await;

    let notices = listener.on_message().map(|heard| Notice {
        channel: heard.get_channel_name().into(),
        message: heard.get_payload().unwrap(),
    });
    let notices = notices.take_while(|notice| std::future::ready(notice.channel != "harness"));
    let mut notices: Vec<_> = patiently(notices.collect()).await;
    // An empty message only tests the right to publish, and comes when it will.
    notices.retain(|notice| !notice.message.is_empty());
    History {
        before,
        notices,
        after: dump_with_health(&redis).await,
    }
}

/// The keys of shared health come and go with each probe.
async fn dump_with_health(redis: &Redis) -> Dump {
    let mut dump = Dump(Default::default());
    eventually(async || {
        dump = Dump::of(redis).await;
        dump.0.keys().filter(|key| key.contains(":health:")).count() >= 2
    })
    .await;
    dump
}
