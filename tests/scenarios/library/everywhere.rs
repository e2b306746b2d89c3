//! What the same code does on every kind of store.

use std::time::Duration;

use cirque::cache::{Ack, Cache, Change, Error, Store};
use futures::future::join_all;
use futures::{Stream, StreamExt};

use super::{Basket, HOUR, example, node_on, until_up};
use crate::harness::redis::Redis;
use crate::harness::{eventually, patiently};

#[tokio::test]
async fn in_the_process() {
    let store = Store::in_process().await.unwrap();
    everything(&[store.clone(), store.clone(), store]).await;
}

#[tokio::test]
async fn over_redis() {
    let redis = Redis::start().await;
    everything(&join_all([(); 3].map(|()| node_on(&redis, "20s"))).await).await;
}

#[cfg(feature = "peers")]
#[tokio::test]
async fn among_peers() {
    let quorum = crate::harness::peers::Quorum::of(3);
    let open = async |node| Store::open(&quorum.store(node, "timeout: 20s")).await;
    everything(
        &futures::future::try_join_all((0..3).map(open))
            .await
            .unwrap(),
    )
    .await;
}

async fn everything(nodes: &[Store]) {
    let seen = patiently(example::tour(nodes)).await.unwrap();
    assert_eq!(
        seen[3..],
        [
            r#"node 1 reads Some(Basket { items: ["tea"] })"#,
            "node 1 has heard that node 2 removed it"
        ]
    );
    a_change_reaches_every_copy_and_every_follower(nodes).await;
    caches_keep_apart_and_have_their_own_ttl(nodes).await;
    any_text_is_a_key_and_a_wrong_type_is_an_error(nodes).await;
    closing_ends_everything(nodes).await;
}

fn baskets(node: &Store, name: &str) -> Cache<Basket> {
    node.cache(name, 100, HOUR).unwrap()
}

async fn hears_of(changes: &mut (impl Stream<Item = Change> + Unpin), key: &str) {
    while patiently(changes.next()).await.unwrap() != Change::Key(key.into()) {}
}

async fn a_change_reaches_every_copy_and_every_follower(nodes: &[Store]) {
    let [writer, reader] = [0, 1].map(|node| baskets(&nodes[node], "changing"));
    let (mut own, mut others) = (writer.changes(), reader.changes());
    writer.put("ada", &Basket { items: 1 }).await.unwrap();
    assert_eq!(reader.get("ada").await, Ok(Some(Basket { items: 1 })));
    hears_of(&mut own, "ada").await;

    writer
        .insert("ada", &Basket { items: 2 }, Ack::Leader)
        .await
        .unwrap();
    assert_eq!(writer.get("ada").await, Ok(Some(Basket { items: 2 })));
    writer.remove("marker").await.unwrap();
    hears_of(&mut others, "marker").await;
    assert_eq!(reader.get("ada").await, Ok(Some(Basket { items: 2 })));

    reader.clear_local();
    assert_eq!(reader.get("ada").await, Ok(Some(Basket { items: 2 })));
}

async fn caches_keep_apart_and_have_their_own_ttl(nodes: &[Store]) {
    let lasting = baskets(&nodes[0], "lasting");
    let brief = nodes[0]
        .cache("brief", 100, Duration::from_millis(50))
        .unwrap();
    let mut changes = lasting.changes();
    brief.put("other", &Basket { items: 0 }).await.unwrap();
    lasting.put("ada", &Basket { items: 1 }).await.unwrap();
    brief.put("ada", &Basket { items: 2 }).await.unwrap();

    eventually(async || brief.get("ada").await == Ok(None)).await;
    assert_eq!(lasting.get("ada").await, Ok(Some(Basket { items: 1 })));
    assert_eq!(changes.next().await, Some(Change::Key("ada".into())));
}

async fn any_text_is_a_key_and_a_wrong_type_is_an_error(nodes: &[Store]) {
    let (words, baskets) = (
        nodes[0].cache("mixed", 100, HOUR).unwrap(),
        baskets(&nodes[2], "mixed"),
    );
    let mut changes = baskets.changes();
    for key in ["", "a b\r\nFLUSHALL\0", "{é}*'; --", &"k".repeat(1024)] {
        words.put(key, &"tea".to_owned()).await.unwrap();
        hears_of(&mut changes, key).await;
        assert!(matches!(baskets.get(key).await, Err(Error::Encoding(_))));
    }
    let largest = "v".repeat(256 * 1024 - 2);
    words.put("large", &largest).await.unwrap();
    words.clear_local();
    assert!(words.get("large").await == Ok(Some(largest.clone())));
    assert_eq!(
        words.put("large", &(largest + "v")).await,
        Err(Error::TooLarge)
    );
    assert_eq!(words.get(&"k".repeat(1025)).await, Err(Error::TooLarge));
}

async fn closing_ends_everything(nodes: &[Store]) {
    let cache = baskets(&nodes[0], "closing");
    cache.put("ada", &Basket { items: 1 }).await.unwrap();
    let changes = cache.changes();
    join_all(nodes.iter().map(Store::close)).await;

    patiently(changes.count()).await;
    until_up(&nodes[0], false).await;
    assert_eq!(cache.get("ada").await, Err(Error::Closed));
    assert_eq!(cache.remove("ada").await, Err(Error::Closed));
    assert_eq!(
        nodes[0].cache::<u8>("late", 1, HOUR).err(),
        Some(Error::Closed)
    );
}
