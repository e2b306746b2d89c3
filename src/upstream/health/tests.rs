//! From probes to flags. The interval is an hour, so each test makes the probes that it needs.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use crate::config::Config;
use crate::store::Shared;
use crate::upstream::{Pools, Standing, Upstreams};

fn config(origin: SocketAddr, pools: &[&str]) -> Config {
    let pool = |name| {
        format!(
            "{name}: {{backends: [{{name: a, address: '{origin}'}}, {{name: b, address: '{origin}'}}],
  health: {{interval: 1h, rise: 2, fall: 3}}}}"
        )
    };
    let text = format!(
        "listeners: [{{address: '127.0.0.1:0'}}]\nroutes: [{{pool: {}}}]\npools: {{{}}}",
        pools[0],
        pools.iter().map(pool).collect::<Vec<_>>().join(", "),
    );
    Config::parse(&text, Path::new("test")).unwrap()
}

async fn load(upstreams: &Upstreams, config: &Config, old: Pools) -> Pools {
    let (tls, inherited) = Default::default();
    let pools = upstreams.prepare(config, &tls, &old, &inherited).await;
    upstreams.commit(config, &pools, &old);
    pools
}

fn assert_all(pools: &Pools, standing: Standing) {
    for pool in pools {
        assert!(pool.members.iter().all(|m| m.standing() == standing));
        assert_eq!(pool.select(0, &[]).is_ok(), standing == Standing::Up);
    }
}

#[tokio::test]
async fn pools_that_come_during_a_run_of_failures_keep_the_verdict_and_the_count() {
    let origin = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = origin.local_addr().unwrap();
    let first = config(address, &["p"]);
    let store = Shared::open(&first.store, &first.caches.session).await;
    let upstreams = Upstreams::new(&first, store.unwrap());
    let pools = load(&upstreams, &first, Pools::new()).await;
    drop(origin);
    pools[0].members[0].health.check().await;

    let pools = load(&upstreams, &config(address, &["q", "r"]), pools).await;

    let target = &pools[0].members[0].health;
    target.check().await;
    assert_all(&pools, Standing::Up);
    target.check().await;
    assert_all(&pools, Standing::Down);
    assert_eq!(pools[1].members[1].read_health().checks, 4);
}
