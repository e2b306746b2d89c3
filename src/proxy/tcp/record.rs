//! What became of a TCP connection, for the metrics and the access log.

use std::borrow::Cow;

use tokio::time::Instant;

use crate::config::is_host_name;
use crate::path::PathPattern;
use crate::proxy::client::Client;
use crate::proxy::exchange::Outcome;
use crate::proxy::variables::Variables;
use crate::proxy::{Failure, Lane, Proxy};
use crate::telemetry::access_log::{Entry, TcpEntry};
use crate::template::{Values, Variable};
use crate::upstream::{Dispatch, Member, Pool};

/// What the log gives in place of a request's lane.
pub const LANE: &str = "tcp";

/// Counted and logged when dropped, as an exchange is.
pub struct Record {
    pub proxy: &'static Proxy,
    pub client: Client,
    pub server_name: Option<String>,
    pub dispatch: Option<Dispatch>,
    outcome: Outcome,
    bytes_received: u64,
}

impl Record {
    pub fn new(proxy: &'static Proxy, client: Client, server_name: Option<String>) -> Self {
        Self {
            proxy,
            client,
            server_name: server_name.filter(|it| is_host_name(it)),
            dispatch: None,
            outcome: Outcome::new(Lane::None, Instant::now()),
            bytes_received: 0,
        }
    }

    pub fn pool(&self) -> Option<&Pool> {
        self.dispatch.as_ref().map(Dispatch::pool)
    }

    fn member(&self) -> Option<&Member> {
        self.dispatch.as_ref()?.member()
    }

    /// Log parsers expect a status, and nginx gives this one to a stream that reached its backend.
    pub fn connected(&mut self) {
        self.outcome.status = Some(200);
    }

    pub fn fail(&mut self, failure: Failure) {
        self.outcome.status.get_or_insert(failure.status());
        self.outcome.failure = Some(failure);
    }

    pub fn count_bytes(&mut self, received: u64, sent: u64) {
        self.bytes_received += received;
        self.outcome.body_bytes += sent;
        self.pool()
            .inspect(|pool| pool.tcp_traffic().count_bytes(received, sent));
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let (outcome, snapshot) = (&self.outcome, self.proxy.current.get());
        self.proxy.metrics.count(None, outcome.failure);
        if let Some(pool) = self.pool().filter(|_| outcome.failure.is_some()) {
            pool.tcp_traffic().count_failure();
        }
        self.proxy
            .access_log
            .write(&snapshot.config.access_log, || Entry {
                client: &self.client.address,
                request: None,
                secret_parameters: &[],
                request_id: None,
                user: None,
                status: outcome.final_status(),
                body_bytes: outcome.body_bytes,
                took: outcome.began.elapsed(),
                route: None,
                pool: self.pool().map(Pool::name),
                backend: self.member().map(Member::name),
                cache: None,
                lane: LANE,
                failure: outcome.failure.map(Failure::label),
                trace_id: None,
                tcp: Some(TcpEntry {
                    bytes_received: self.bytes_received,
                    server_name: self.server_name.as_deref(),
                }),
                variables: &*self,
            });
    }
}

impl Values for Record {
    fn get(&self, variable: &Variable, path: Option<&PathPattern>) -> Cow<'_, [u8]> {
        let text = match variable {
            Variable::Scheme => Some(LANE),
            Variable::Protocol => Some("TCP"),
            Variable::Host | Variable::Authority => self.server_name.as_deref(),
            Variable::PoolName => self.pool().map(Pool::name),
            Variable::BackendName => self.member().map(Member::name),
            Variable::BackendAddress => self.member().map(|it| &*it.endpoint.authority),
            _ => {
                let of_connection = Variables {
                    client: &self.client,
                    outcome: &self.outcome,
                    exchange: None,
                };
                return of_connection.get(variable, path).into_owned().into();
            }
        };
        text.unwrap_or_default().as_bytes().into()
    }
}
