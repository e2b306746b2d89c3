//! What time alone brings about, done off the request path.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{MissedTickBehavior, interval};

use crate::admin::Admin;

const SWEEP: Duration = Duration::from_millis(250);
const EVICTION_SUMMARY: Duration = Duration::from_secs(10);

pub async fn run(admin: Arc<Admin>) {
    let [mut sweeps, mut summaries] = [SWEEP, EVICTION_SUMMARY].map(|period| {
        let mut ticks = interval(period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks
    });
    let mut purges = pin!(admin.fleet.follow());
    let pools = || admin.proxy.current.get().pools.clone();
    let mut orders = pin!(admin.upstreams.fleet_orders.follow(pools));
    let mut spans = pin!(admin.proxy.spans.run());
    loop {
        tokio::select! {
            () = &mut spans => {}
            () = &mut orders => {}
            () = &mut purges => {}
            _ = sweeps.tick() => admin.upstreams.sweep(&admin.proxy.current.get().pools),
            _ = summaries.tick() => admin.log_evictions(),
        }
    }
}
