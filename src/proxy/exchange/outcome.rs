//! How a request ended, for the metrics and the access log.

use tokio::time::Instant;

use crate::proxy::client::Client;
use crate::proxy::request_id::RequestId;
use crate::proxy::{Failure, Lane, Proxy};
use crate::routing::Snapshot;
use crate::telemetry::access_log::Entry;
use crate::upstream::{Dispatch, Member, Pool};
use crate::wire::Request;

pub struct Outcome {
    pub lane: Lane,
    pub began: Instant,
    /// Set once the final head is on its way to the client.
    pub status: Option<u16>,
    pub failure: Option<Failure>,
    pub body_bytes: u64,
}

/// What an outcome is of.
pub struct Subject<'a> {
    pub client: &'a Client,
    pub request: Option<(&'a Request, &'a RequestId)>,
    pub dispatch: Option<&'a Dispatch>,
    pub cache: Option<&'a str>,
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

    pub fn record(&self, proxy: &Proxy, snapshot: &Snapshot, subject: &Subject<'_>) {
        let Subject {
            client,
            request,
            dispatch,
            cache,
        } = *subject;
        let unanswered = self.status.is_none().then_some(Failure::ClientClosed);
        let failure = self.failure.or(unanswered);
        let status = self.status.unwrap_or(Failure::ClientClosed.status());
        let (pool, took) = (dispatch.map(Dispatch::pool), self.began.elapsed());

        proxy.metrics.count(Some(self.lane), failure);
        let traffic = pool.map_or(&proxy.metrics.unpooled, Pool::traffic);
        traffic.record(status, self.body_bytes, took);
        proxy
            .access_log
            .write(&snapshot.config.access_log, || Entry {
                client: &client.address,
                request: request.map(|(request, _)| request),
                request_id: request.and_then(|(request, id)| str::from_utf8(id.of(request)).ok()),
                secret_parameters: &snapshot.secret_parameters,
                status,
                body_bytes: self.body_bytes,
                took,
                pool: pool.map(Pool::name),
                backend: dispatch.and_then(Dispatch::member).map(Member::name),
                cache,
                lane: self.lane.label(),
                failure: failure.map(Failure::label),
            });
    }
}
