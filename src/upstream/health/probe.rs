//! One question to a backend: does it accept a connection, or answer a request as it should?

use std::borrow::Cow;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Poll, ready};

use crossbeam_utils::atomic::AtomicCell;
use http::{Method, StatusCode};
use tokio::time::Instant;

use super::grpc::{self, GrpcError};
use crate::config::{self, Check, CheckRequest};
use crate::telemetry::CacheMeter;
use crate::upstream::client::{self, Attempts, Connection, ConnectionPool, Progress, RequestHead};
use crate::upstream::endpoint::Purpose;
use crate::upstream::{DialError, Endpoint, running_time};
use crate::wire::{FieldSink, Fields, Frame, Framing, Response, Stream};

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
    #[error("{0}")]
    Grpc(#[from] GrpcError),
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
    pub settings: config::Health,
    pub connections: AtomicCell<config::Connections>,
    pub idle: ConnectionPool,
}

impl Probe {
    pub fn new(backend: &Endpoint, pool: &config::Pool, meter: Arc<CacheMeter>) -> Self {
        Self {
            endpoint: backend.for_probes(&pool.health),
            settings: pool.health.clone(),
            connections: AtomicCell::new(pool.connections),
            idle: ConnectionPool::new(meter),
        }
    }

    pub async fn run(&self) -> Result<(), ProbeError> {
        let outcome = running_time::within(self.settings.timeout, Box::pin(self.ask())).await;
        if outcome.is_none() {
            self.idle.flush();
        }
        outcome.unwrap_or(Err(ProbeError::TimedOut))
    }

    async fn ask(&self) -> Result<(), ProbeError> {
        match &self.settings.check {
            Check::Connect => Ok(self
                .endpoint
                .connect(None, Purpose::Probe)
                .await
                .map(drop)?),
            Check::Http {
                request,
                status,
                body_contains,
            } => {
                let (_, body, _) = self.fetch(request, None, |it| status.contains(it)).await?;
                let expected = body_contains.as_deref().unwrap_or_default();
                let found = memchr::memmem::find(&body, expected.as_bytes());
                found.map(drop).ok_or(ProbeError::Body)
            }
            Check::Grpc { request, service } => {
                let call = Some(grpc::request(service));
                let (head, body, trailers) = self.fetch(request, call, |it| it == 200).await?;
                let end = trailers.as_deref().unwrap_or(&head.fields);
                Ok(grpc::verdict(&body, end)?)
            }
        }
    }

    /// Gives the response's head, the start of its body, and its trailers.
    async fn fetch(
        &self,
        head: &CheckRequest,
        grpc_call: Option<Vec<u8>>,
        passes: impl Fn(u16) -> bool,
    ) -> Result<(Arc<Response>, Vec<u8>, Option<Box<Fields>>), ProbeError> {
        let mut request = ProbeRequest {
            probe: self,
            head,
            grpc_call,
            after_stale: false,
        };
        let (response, mut connection) = client::send(&mut request).await?;
        if !passes(response.status.as_u16()) {
            return Err(ProbeError::Status(response.status));
        }
        let (body, trailers) = read_start_of_body(&mut connection).await?;
        self.idle.put(connection, &self.connections.load());
        Ok((response, body, trailers))
    }
}

struct ProbeRequest<'a> {
    probe: &'a Probe,
    head: &'a CheckRequest,
    grpc_call: Option<Vec<u8>>,
    after_stale: bool,
}

impl RequestHead for ProbeRequest<'_> {
    fn method(&self) -> &Method {
        &self.head.method
    }

    fn target(&self) -> Cow<'_, [u8]> {
        self.head.path.as_bytes().into()
    }

    fn write_fields(&self, out: &mut impl FieldSink) {
        let CheckRequest {
            method,
            host,
            headers,
            ..
        } = self.head;
        let host = host.as_ref().unwrap_or(&self.probe.endpoint.authority);
        out.field(b"Host", host.as_bytes());
        if !(headers.iter()).any(|(name, _)| name.eq_ignore_ascii_case("user-agent")) {
            out.field(b"User-Agent", b"cirque-health");
        }
        for (name, value) in headers {
            out.field(name.as_bytes(), value.expose().as_bytes());
        }
        if self.grpc_call.is_some() {
            out.field(b"Content-Type", b"application/grpc");
            out.field(b"TE", b"trailers");
        } else if !method.is_safe() {
            // Some servers answer 411 to a POST that states no length.
            out.content_length(0);
        }
    }

    fn body(&self) -> Framing {
        Framing::Length(self.grpc_call.as_ref().map_or(0, Vec::len) as u64)
    }
}

impl Attempts for ProbeRequest<'_> {
    type Error = ProbeError;

    async fn connect(&mut self) -> Result<Connection, ProbeError> {
        let Probe { endpoint, idle, .. } = self.probe;
        let (settings, limit) = (self.probe.connections.load(), self.probe.settings.timeout);
        let connecting = idle.get(endpoint, &settings, limit, Instant::now(), self.after_stale);
        Ok(connecting.await?)
    }

    async fn send(&mut self, connection: &mut Connection) -> Result<Arc<Response>, ProbeError> {
        connection.send_request(self)?;
        if let Some(call) = &self.grpc_call {
            connection.send(Frame::new(call.as_slice(), true))?;
        }
        poll_fn(|cx| {
            loop {
                // If the write fails, the read says why.
                let _ = connection.poll_flush(cx);
                let response = ready!(connection.poll_response(cx, &self.head.method))?;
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

async fn read_start_of_body(
    connection: &mut Connection,
) -> io::Result<(Vec<u8>, Option<Box<Fields>>)> {
    let mut body = Vec::new();
    poll_fn(|cx| {
        loop {
            let frame = ready!(connection.poll_frame(cx, false))?;
            body.extend(frame.data.iter().take(MAX_SEARCHED - body.len()));
            if frame.last {
                return Poll::Ready(Ok((std::mem::take(&mut body), frame.trailers)));
            }
        }
    })
    .await
}
