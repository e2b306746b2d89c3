//! How a request ended, for the metrics and the access log.

use tokio::time::Instant;

use super::Exchange;
use crate::proxy::variables::Variables;
use crate::proxy::{Failure, Lane, Proxy};
use crate::routing::Snapshot;
use crate::telemetry::access_log::Entry;
use crate::upstream::{Dispatch, Member, Pool};

pub struct Outcome {
    pub lane: Lane,
    pub began: Instant,
    /// Set once the final head is on its way to the client.
    pub status: Option<u16>,
    pub failure: Option<Failure>,
    pub body_bytes: u64,
}

impl Outcome {
    pub fn new(lane: Lane, began: Instant) -> Self {
        Self {
            lane,
            began,
            status: None,
            failure: None,
            body_bytes: 0,
        }
    }

    /// A request that ends with no response has been given up by its client.
    pub fn final_status(&self) -> u16 {
        self.status.unwrap_or(Failure::ClientClosed.status())
    }

    pub fn final_failure(&self) -> Option<Failure> {
        let unanswered = self.status.is_none().then_some(Failure::ClientClosed);
        self.failure.or(unanswered)
    }
}

impl Variables<'_> {
    /// Counts and logs the outcome.
    pub fn record(&self, proxy: &Proxy, snapshot: &Snapshot) {
        let Self {
            client,
            outcome,
            exchange,
        } = *self;
        let (status, failure) = (outcome.final_status(), outcome.final_failure());
        let dispatch = exchange.and_then(Exchange::dispatch);
        let (pool, took) = (dispatch.map(Dispatch::pool), outcome.began.elapsed());

        proxy.metrics.count(Some(outcome.lane), failure);
        let traffic = pool.map_or(&proxy.metrics.unpooled, Pool::traffic);
        traffic.record(status, outcome.body_bytes, took);
        if let Some(traffic) = exchange.and_then(|it| snapshot.traffic_of(it.route_index?)) {
            traffic.record(status, outcome.body_bytes, took);
        }
        if (exchange.and_then(Exchange::route)).is_some_and(|route| route.is_unlogged) {
            return;
        }
        proxy
            .access_log
            .write(&snapshot.config.access_log, || Entry {
                client: &client.address,
                request: exchange.map(|it| &it.request),
                request_id: exchange.and_then(|it| str::from_utf8(it.id()).ok()),
                user: exchange.and_then(|it| Some(&*it.identity.as_ref()?.user)),
                secret_parameters: &snapshot.secret_parameters,
                status,
                body_bytes: outcome.body_bytes,
                took,
                route: exchange.and_then(|it| it.route()?.name.as_deref()),
                pool: pool.map(Pool::name),
                backend: dispatch.and_then(Dispatch::member).map(Member::name),
                cache: exchange.and_then(Exchange::cache_status),
                lane: outcome.lane.label(),
                failure: failure.map(Failure::label),
                trace_id: exchange.and_then(Exchange::trace_id),
                tcp: None,
                variables: self,
            });
    }
}
