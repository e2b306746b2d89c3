//! Sends spans to the collector in batches. No request ever waits for it.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use http::Request;
use http::header::{CONTENT_TYPE, USER_AGENT};
use log::{info, warn};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{self as otlp, ResourceSpans, ScopeSpans};
use opentelemetry_semantic_conventions::SCHEMA_URL;
use opentelemetry_semantic_conventions::attribute::{
    SERVICE_INSTANCE_ID, SERVICE_NAME, SERVICE_VERSION,
};
use parking_lot::Mutex;
use prost::Message;
use serde::Serialize;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::span::{Span, text};
use crate::config::Tracing;
use crate::hex;
use crate::http_client::HttpClient;

const QUEUE: usize = 8192;
const BATCH: usize = 1024;
const BATCH_DELAY: Duration = Duration::from_secs(1);
/// While a batch fills, the queue is looked at this often. A wait on it would have each span wake
/// this thread.
const LOOK_AGAIN: Duration = Duration::from_millis(25);
const EXPORT_LIMIT: Duration = Duration::from_secs(10);
const FLUSH_LIMIT: Duration = Duration::from_secs(2);
const MAX_ANSWER: usize = 64 * 1024;
const VERSION: &str = env!("CARGO_PKG_VERSION");

static INSTANCE: LazyLock<[u8; 32]> =
    LazyLock::new(|| hex::digits(fastrand::u128(..).to_le_bytes()));

pub struct Collector {
    settings: Tracing,
    client: HttpClient,
}

impl Collector {
    /// It may block, to read the system's authorities.
    pub fn new(settings: &Tracing, dns_servers: &[SocketAddr]) -> io::Result<Self> {
        Ok(Self {
            client: HttpClient::new(settings.collector.tls.as_ref(), dns_servers)?,
            settings: settings.clone(),
        })
    }

    /// Gives the number of spans that the collector has rejected.
    pub async fn export(&self, spans: Vec<otlp::Span>) -> io::Result<u64> {
        let mut request = Request::post(self.settings.collector.url.as_str())
            .header(CONTENT_TYPE, "application/x-protobuf")
            .header(USER_AGENT, format!("cirque/{VERSION}"));
        for (name, value) in &self.settings.headers {
            request = request.header(name, value.expose());
        }
        let request =
            (request.body(self.message(spans).encode_to_vec())).map_err(io::Error::other)?;
        let (head, body) = self.client.send(&request, EXPORT_LIMIT, MAX_ANSWER).await?;
        if !head.status.is_success() {
            return Err(io::Error::other(format!(
                "the collector answers {}",
                head.status
            )));
        }
        let answer = ExportTraceServiceResponse::decode(&body[..]).unwrap_or_default();
        Ok((answer.partial_success).map_or(0, |it| it.rejected_spans.try_into().unwrap_or(0)))
    }

    fn message(&self, spans: Vec<otlp::Span>) -> ExportTraceServiceRequest {
        let resource = Resource {
            attributes: vec![
                text(SERVICE_NAME, self.settings.service_name.as_bytes()),
                text(SERVICE_VERSION, VERSION.as_bytes()),
                text(SERVICE_INSTANCE_ID, &*INSTANCE),
            ],
            ..Resource::default()
        };
        let scope = InstrumentationScope {
            name: "cirque".into(),
            version: VERSION.into(),
            ..InstrumentationScope::default()
        };
        ExportTraceServiceRequest {
            resource_spans: vec![ResourceSpans {
                resource: Some(resource),
                scope_spans: vec![ScopeSpans {
                    scope: Some(scope),
                    spans,
                    schema_url: SCHEMA_URL.into(),
                }],
                schema_url: SCHEMA_URL.into(),
            }],
        }
    }
}

pub struct Exporter {
    sender: mpsc::Sender<otlp::Span>,
    receiver: tokio::sync::Mutex<mpsc::Receiver<otlp::Span>>,
    collector: ArcSwapOption<Collector>,
    ended: AtomicU64,
    exported: AtomicU64,
    dropped: AtomicU64,
    /// Why the latest export failed, if it did.
    error: Mutex<Option<String>>,
    is_flushing: AtomicBool,
}

#[derive(Debug, Serialize)]
pub struct ExporterReading {
    pub exported: u64,
    pub dropped: u64,
    pub error: Option<String>,
}

impl Default for Exporter {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel(QUEUE);
        Self {
            sender,
            receiver: receiver.into(),
            collector: ArcSwapOption::empty(),
            ended: 0.into(),
            exported: 0.into(),
            dropped: 0.into(),
            error: Mutex::default(),
            is_flushing: false.into(),
        }
    }
}

impl Exporter {
    /// When tracing is turned off, the last collector stays, for the spans that are under way.
    pub fn send_to(&self, collector: Collector) {
        self.collector.store(Some(Arc::new(collector)));
    }

    pub fn end(&self, span: Span) {
        self.ended.fetch_add(1, Relaxed);
        if self.sender.try_send(span.end()).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    /// Never ends.
    pub async fn run(&self) {
        let mut queue = self.receiver.lock().await;
        while let Some(first) = queue.recv().await {
            let due = Instant::now() + BATCH_DELAY - LOOK_AGAIN;
            while queue.len() < BATCH && Instant::now() < due && !self.is_flushing.load(Relaxed) {
                sleep(LOOK_AGAIN).await;
            }
            let rest = std::iter::from_fn(|| queue.try_recv().ok());
            let batch = [first].into_iter().chain(rest).take(BATCH).collect();
            self.export(batch).await;
        }
    }

    async fn export(&self, batch: Vec<otlp::Span>) {
        let count = batch.len() as u64;
        let outcome = match self.collector.load_full() {
            Some(collector) => collector.export(batch).await,
            None => Ok(count),
        };
        let dropped = outcome
            .as_ref()
            .map_or(count, |rejected| count.min(*rejected));
        let error = outcome.err().map(|cause| cause.to_string());
        match (
            std::mem::replace(&mut *self.error.lock(), error.clone()),
            error,
        ) {
            (None, Some(cause)) => warn!("cannot export spans: {cause}"),
            (Some(_), None) => info!("spans are exported again"),
            _ => {}
        }
        self.exported.fetch_add(count - dropped, Relaxed);
        self.dropped.fetch_add(dropped, Relaxed);
    }

    /// Waits a short time for the queue to be sent. [`Self::run`] must be running.
    pub async fn flush(&self) {
        self.is_flushing.store(true, Relaxed);
        let settled = async {
            while self.exported.load(Relaxed) + self.dropped.load(Relaxed)
                < self.ended.load(Relaxed)
            {
                sleep(LOOK_AGAIN).await;
            }
        };
        let _ = timeout(FLUSH_LIMIT, settled).await;
    }

    pub fn read(&self) -> ExporterReading {
        ExporterReading {
            exported: self.exported.load(Relaxed),
            dropped: self.dropped.load(Relaxed),
            error: self.error.lock().clone(),
        }
    }
}
