//! Three nodes that share a cache. They run in one process here, and would each have a host.
//!
//! ```sh
//! cargo run --example three_nodes --features peers     # a quorum of their own, on ports 7001-7003 and 7101-7103
//! cargo run --example three_nodes -- redis://127.0.0.1 # the same code over Redis
//! ```

use std::time::Duration;

use cirque::cache::{Ack, Cache, Change, Store};
use futures::StreamExt;
use futures::future::{join_all, try_join_all};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

const NODES: [&str; 3] = ["127.0.0.1:7001", "127.0.0.1:7002", "127.0.0.1:7003"];
const TOKEN: &str = "for-this-example-only";

#[derive(Debug, Serialize, Deserialize)]
struct Basket {
    items: Vec<String>,
}

#[tokio::main]
async fn main() -> Outcome<()> {
    let (redis, state) = (std::env::args().nth(1), tempfile::tempdir()?);
    let open = async |name| match &redis {
        Some(url) => Store::redis(url).await,
        None => Store::peers(&NODES, name, TOKEN, state.path().join(name)).await,
    };
    let nodes = try_join_all(NODES.map(open)).await?;
    let seen = timeout(Duration::from_secs(60), tour(&nodes)).await;
    join_all(nodes.iter().map(Store::close)).await;
    println!("{}", seen??.join("\n"));
    Ok(())
}

/// One node writes, a second reads, and the third removes.
pub async fn tour(nodes: &[Store]) -> Outcome<Vec<String>> {
    let mut seen = Vec::new();
    let mut baskets: Vec<Cache<Basket>> = Vec::new();
    for (number, node) in nodes.iter().enumerate() {
        let role = node.health().wait_for(|health| health.up).await?.role;
        seen.push(format!("node {number} is up, as {role:?}"));
        baskets.push(node.cache("baskets", 10_000, Duration::from_secs(600))?);
    }

    let mut changes = baskets[1].changes();
    let items = vec!["tea".into()];
    baskets[0]
        .insert("ada", &Basket { items }, Ack::Quorum)
        .await?;
    seen.push(format!("node 1 reads {:?}", baskets[1].get("ada").await?));

    baskets[2].remove("ada").await?;
    while let Some(Change::Key(_) | Change::Missed) = changes.next().await {
        if baskets[1].get("ada").await?.is_none() {
            seen.push("node 1 has heard that node 2 removed it".into());
            break;
        }
    }
    Ok(seen)
}
