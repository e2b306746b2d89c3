//! What these scenarios need beyond the harness, and the harness itself.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::Response;
use tokio_util::sync::CancellationToken;

pub use crate::affinity::setting::*;

pub const FRESH: &str = "Cache-Control: max-age=3600";
pub const STALE: &str = "Cache-Control: max-age=3600 | Age: 4000";

/// `fields` are lines with ` | ` between them.
pub fn response(status: u16, fields: &str, body: Body) -> Option<Response<Body>> {
    let fields = fields.split(" | ").filter_map(|line| line.split_once(": "));
    let head = Response::builder().status(status);
    let head = fields.fold(head, |head, (name, value)| head.header(name, value));
    Some(head.body(body).unwrap())
}

/// A raw origin's response, on a connection that is not used again.
pub fn raw(status: u16, fields: &str, body: &str) -> String {
    let lines = fields.split(" | ").filter(|line| !line.is_empty());
    let (fields, length): (String, _) =
        (lines.flat_map(|line| [line, "\r\n"]).collect(), body.len());
    format!(
        "HTTP/1.1 {status} \r\nConnection: close\r\n{fields}Content-Length: {length}\r\n\r\n{body}"
    )
}

pub fn cached(lane: Lane, origin: impl std::fmt::Display) -> Config {
    cached_with(lane, origin, "")
}

pub fn cached_with(lane: Lane, origin: impl std::fmt::Display, settings: &str) -> Config {
    Config::of(lane, [origin]).route(format!("{{pool: web, cache: {{{settings}}}}}"))
}

/// An origin that gives these fields, behind a cached route.
pub async fn site(lane: Lane, fields: &str) -> (Origin, Cirque) {
    let origin = Origin::start("a");
    origin.gives(200, fields);
    let cirque = Cirque::start(cached(lane, &origin)).await;
    (origin, cirque)
}

impl Origin {
    /// From now on; each body is the number of its request, counted over all that the origin got.
    pub fn gives(&self, status: u16, fields: &str) {
        let (fields, count) = (fields.to_owned(), AtomicUsize::new(self.requests().len()));
        self.handle(move |_| {
            let number = count.fetch_add(1, SeqCst) + 1;
            std::future::ready(response(status, &fields, full(number.to_string())))
        });
    }
}

impl Cirque {
    /// Whether the second of two requests gets the first one's response.
    pub async fn reuses(&self, target: &str) -> bool {
        self.get(target).await.text() == self.get(target).await.text()
    }

    pub async fn has(&self, target: &str) -> bool {
        let asking = self.get(target).header("cache-control", "only-if-cached");
        asking.await.status != 504
    }

    pub async fn stop(&self) {
        self.signal(nix::sys::signal::SIGTERM);
        self.exit().await;
    }

    pub async fn not_stored(&self, reason: &str) -> u64 {
        self.metric("cirque_response_cache_not_stored_total", &[reason])
            .await
    }

    /// One of the `cirque_response_tier_*` metrics.
    pub async fn tier(&self, tier: &str, what: &str) -> u64 {
        self.metric(&format!("cirque_response_tier_{what}"), &[tier])
            .await
    }

    pub async fn until_tier(&self, tier: &str, what: &str, value: u64) {
        eventually(async || self.tier(tier, what).await == value).await;
    }

    pub async fn purge(&self, query: &str) -> Reply {
        self.admin().post(&format!("/cache/purge?{query}")).await
    }
}

impl Reply {
    /// `Cache-Status`, without the cache's name and the `ttl`.
    pub fn cache_status(&self) -> String {
        let parts = self.header("cache-status").unwrap().split("; ").skip(1);
        let steady: Vec<_> = parts.filter(|part| !part.starts_with("ttl=")).collect();
        steady.join("; ")
    }
}

/// A directory for a disk tier, which outlasts the processes that use it.
pub struct CacheDir(pub tempfile::TempDir);

impl CacheDir {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// The top-level key, with more keys for the memory tier and for this one.
    pub fn caches(&self, memory: &str, disk: &str) -> String {
        let path = self.0.path().display();
        format!("caches: {{response: {{disk: {{dir: '{path}', {disk}}}, {memory}}}}}")
    }

    pub fn entries(&self) -> Vec<PathBuf> {
        let pattern = format!("{}/v1/??/*", self.0.path().display());
        glob::glob(&pattern).unwrap().flatten().collect()
    }

    pub async fn until_entries(&self, count: usize) {
        eventually(async || self.entries().len() == count).await;
    }
}

/// An origin with one file, which honours one range and `If-None-Match`.
#[derive(Clone)]
pub struct Download(Arc<Mutex<(String, Bytes)>>);

impl Download {
    /// `fields` have its `ETag`, if it has one.
    pub fn serve(origin: &Origin, fields: &str, body: Bytes) -> Self {
        let download = Self(Arc::new(Mutex::new((fields.into(), body))));
        let served = download.clone();
        origin.handle(move |request| std::future::ready(served.answer(&request)));
        download
    }

    pub fn replace(&self, fields: &str, body: Bytes) {
        *self.0.lock().unwrap() = (fields.into(), body);
    }

    fn answer(&self, request: &Received) -> Option<Response<Body>> {
        let (fields, body) = self.0.lock().unwrap().clone();
        if (request.header("if-none-match"))
            .is_some_and(|tag| fields.contains(tag.trim_start_matches("W/")))
        {
            return response(
                304,
                &fields
                    .replace("Age: ", "X-Age: ")
                    .replace("Content-Type", "X-Type"),
                full(""),
            );
        }
        let Some(range) = request.header("range") else {
            return response(200, &fields, full(body));
        };
        let length = body.len();
        let range = match range["bytes=".len()..].split_once('-').unwrap() {
            ("", last) => length - last.parse::<usize>().unwrap()..length,
            (first, last) => {
                first.parse().unwrap()..last.parse().map_or(length, |it: usize| length.min(it + 1))
            }
        };
        if range.is_empty() {
            return response(416, &format!("Content-Range: bytes */{length}"), full(""));
        }
        let stated = format!(
            "Content-Range: bytes {}-{}/{length}",
            range.start,
            range.end - 1
        );
        response(
            206,
            &format!("{fields} | {stated}"),
            full(body.slice(range)),
        )
    }
}

/// The `Range` of each request so far.
pub fn ranges_asked(origin: &Origin) -> Vec<String> {
    let range = |request: Received| {
        request
            .header("range")
            .unwrap_or("all")
            .replace("bytes=", "")
    };
    origin.requests().into_iter().map(range).collect()
}

/// Has the origin hold its responses, whose body is the request's `X-Size`, until the token is used.
pub fn hold(origin: &Origin, fields: &'static str) -> CancellationToken {
    let gate = CancellationToken::new();
    let shut = gate.clone();
    origin.handle(move |request| {
        let opened = shut.clone().cancelled_owned();
        async move {
            opened.await;
            response(
                200,
                fields,
                full(request.header("x-size").unwrap_or("").to_owned()),
            )
        }
    });
    gate
}

/// Has the origin give a body of this length, which it states only for `/sized`.
pub fn serve_sized_or_chunked(origin: &Origin, length: usize) {
    origin.handle(move |request| {
        let (pieces, chunked) = channel();
        pieces.send(pattern(length)).unwrap();
        let body = match &*request.target {
            "/sized" => full(pattern(length)),
            _ => chunked,
        };
        std::future::ready(response(200, FRESH, body))
    });
}
