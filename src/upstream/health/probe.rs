//! One question to a backend: does it accept a connection, or answer a request as it should?

use std::borrow::Cow;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Poll, ready};

use crossbeam_utils::atomic::AtomicCell;
use http::{Method, StatusCode};
use tokio::time::{Instant, timeout};

use crate::config::{self, HttpCheck};
use crate::telemetry::CacheMeter;
use crate::upstream::client::{self, Attempts, Connection, ConnectionPool, Progress, RequestHead};
use crate::upstream::{DialError, Endpoint};
use crate::wire::{FieldSink, Framing, Response, Stream};

/// How much of a body is searched for `body_contains`. The rest is read and dropped.
const MAX_SEARCHED: usize = 64 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum ProbeError {
    #[error("{0}")]
    Exhausted(io::Error),
    #[error("{0}")]
    Dial(DialError),
    #[error("the probe timed out")]
    TimedOut,
    #[error("no valid response: {0}")]
    Broken(#[from] io::Error),
    #[error("the status is {0}")]
    Status(StatusCode),
    #[error("the body lacks the expected text")]
    Body,
}

impl From<DialError> for ProbeError {
    fn from(error: DialError) -> Self {
        match error {
            DialError::Exhausted(error) => Self::Exhausted(error),
            error => Self::Dial(error),
        }
    }
}

pub struct Probe {
    pub endpoint: Endpoint,
    pub check: config::Health,
    pub connections: AtomicCell<config::Connections>,
    pub idle: ConnectionPool,
}

impl Probe {
    pub fn new(endpoint: Endpoint, pool: &config::Pool, meter: Arc<CacheMeter>) -> Self {
        Self {
            endpoint,
            check: pool.health.clone(),
            connections: AtomicCell::new(pool.connections),
            idle: ConnectionPool::new(meter),
        }
    }

    pub async fn run(&self) -> Result<(), ProbeError> {
        let probing = async {
            match &self.check.http {
                Some(http) => self.request(http).await,
                None => Ok(self.endpoint.connect().await.map(drop)?),
            }
        };
        let outcome = timeout(self.check.timeout, Box::pin(probing)).await;
        if outcome.is_err() {
            self.idle.flush();
        }
        outcome.unwrap_or(Err(ProbeError::TimedOut))
    }

    async fn request(&self, check: &HttpCheck) -> Result<(), ProbeError> {
        let mut request = ProbeRequest {
            probe: self,
            check,
            after_stale: false,
        };
        let (response, mut connection) = client::send(&mut request).await?;
        let status = response.status;
        if !(check.status.iter()).any(|range| range.contains(&status.as_u16())) {
            return Err(ProbeError::Status(status));
        }
        let body = read_start_of_body(&mut connection).await?;
        self.idle.put(connection, &self.connections.load());
        let expected = check.body_contains.as_deref().unwrap_or_default();
        let found = memchr::memmem::find(&body, expected.as_bytes());
        found.map(drop).ok_or(ProbeError::Body)
    }
}

struct ProbeRequest<'a> {
    probe: &'a Probe,
    check: &'a HttpCheck,
    after_stale: bool,
}

impl RequestHead for ProbeRequest<'_> {
    fn method(&self) -> &Method {
        &Method::GET
    }

    fn target(&self) -> Cow<'_, [u8]> {
        self.check.path.as_bytes().into()
    }

    fn write_fields(&self, out: &mut impl FieldSink) {
        let host = self.check.host.as_ref();
        out.field(
            b"Host",
            host.unwrap_or(&self.probe.endpoint.authority).as_bytes(),
        );
        out.field(b"User-Agent", b"cirque-health");
    }

    fn body(&self) -> Framing {
        Framing::EMPTY
    }
}

impl Attempts for ProbeRequest<'_> {
    type Error = ProbeError;

    async fn connect(&mut self) -> Result<Connection, ProbeError> {
        let Probe { endpoint, idle, .. } = self.probe;
        let (settings, limit) = (self.probe.connections.load(), self.probe.check.timeout);
        let connecting = idle.get(endpoint, &settings, limit, Instant::now(), self.after_stale);
        Ok(connecting.await?)
    }

    async fn send(&mut self, connection: &mut Connection) -> Result<Arc<Response>, ProbeError> {
        connection.send_request(self)?;
        poll_fn(|cx| {
            loop {
                // If the write fails, the read says why.
                let _ = connection.poll_flush(cx);
                let response = ready!(connection.poll_response(cx, &Method::GET))?;
                if !response.is_interim() {
                    return Poll::Ready(Ok(response.into()));
                }
            }
        })
        .await
    }

    fn retry(&mut self, error: ProbeError, progress: Option<Progress>) -> Result<(), ProbeError> {
        self.after_stale = progress.is_some_and(|progress| progress.on_reused_connection);
        self.after_stale.then_some(()).ok_or(error)
    }
}

async fn read_start_of_body(connection: &mut Connection) -> io::Result<Vec<u8>> {
    let mut body = Vec::new();
    poll_fn(|cx| {
        loop {
            let frame = ready!(connection.poll_frame(cx, false))?;
            body.extend(frame.data.iter().take(MAX_SEARCHED - body.len()));
            if frame.last {
                return Poll::Ready(Ok(std::mem::take(&mut body)));
            }
        }
    })
    .await
}
