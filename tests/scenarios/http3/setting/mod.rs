//! What these scenarios need beyond the harness, and the harness itself.

mod client;
mod dialer;
mod link;
mod raw;

use std::fmt::Display;
use std::ops::Deref;

pub use self::client::Http3Client;
pub use self::dialer::Dialer;
pub use self::link::Link;
pub use self::raw::{Outcome, RawClient, announce, frame, head, headers};
pub use crate::harness::*;
pub use crate::http_cache::setting::response;

pub const HOST: &str = "cirque.test";

// Frame types and error codes, from RFC 9114.
pub const DATA: u64 = 0x0;
pub const HEADERS: u64 = 0x1;
pub const SETTINGS: u64 = 0x4;
pub const GOAWAY: u64 = 0x7;
pub const H3_NO_ERROR: u32 = 0x100;
pub const H3_REQUEST_REJECTED: u32 = 0x10b;
pub const H3_REQUEST_CANCELLED: u32 = 0x10c;

/// More than a stream's window, so it stays in flight until the client reads it.
pub const LARGE: usize = 3 << 20;
/// No timeout can stand in for what a scenario waits for.
pub const UNHURRIED: &str = "header_timeout: 1h, client_timeout: 1h";

/// A balancer that speaks HTTP/3, with the files of its certificate.
pub struct Site {
    cirque: Cirque,
    pub authority: Certificate,
    pub certificate: Certificate,
}

impl Site {
    pub async fn start(config: Config) -> Self {
        Self::launch(|certificate| Launch::run(config.top(listener(certificate, "true", "")))).await
    }

    pub async fn launch(launch: impl FnOnce(&Certificate) -> Launch) -> Self {
        let authority = Certificate::authority();
        let certificate = authority.issue(&[HOST, "admin.test", "127.0.0.1"]);
        Self {
            cirque: Cirque::ready(launch(&certificate).spawn()).await,
            authority,
            certificate,
        }
    }

    /// The configuration with this site's listener, and this as its `http3`.
    pub fn serving(&self, config: Config, http3: &str) -> Config {
        config.top(listener(&self.certificate, http3, ""))
    }

    pub fn dialer(&self) -> Dialer {
        Dialer::new(self.address(), &self.authority, None)
    }

    pub async fn connect(&self) -> Http3Client {
        self.dialer().client().await
    }

    pub async fn raw(&self) -> RawClient {
        RawClient::over(self.dialer().connect().await.unwrap().1).await
    }

    /// A client of `h2` or of `http/1.1`.
    pub async fn over_tcp(&self, protocol: &str) -> Client {
        let hello = Hello::trusting(&self.authority).offering(&[protocol]);
        hello.client(self.address()).await
    }

    /// Waits for the access log to show this request over HTTP/3, with this status.
    pub async fn logged(&self, request: &str, status: u16) -> String {
        let wanted = format!("\"{request} HTTP/3.0\" {status} ");
        self.stdout.line(&wanted).await
    }

    pub async fn assert_unharmed(&self) {
        assert_eq!(self.connect().await.get("/").await.status, 200);
        assert_eq!(self.stderr.matching("panicked"), [""; 0]);
    }
}

impl Deref for Site {
    type Target = Cirque;

    fn deref(&self) -> &Cirque {
        &self.cirque
    }
}

/// The top-level key; `tls` is further keys of the listener's `tls`.
pub fn listener(certificate: &Certificate, http3: &str, tls: &str) -> String {
    let tls = format!("{{certificates: [{{{}}}], {tls}}}", certificate.settings());
    format!("listeners: [{{address: '127.0.0.1:0', http3: {http3}, tls: {tls}}}]")
}

/// Each response says in `X-Generation` which configuration, and so which process, served it.
pub fn generation(number: u32, backend: impl Display) -> Config {
    let edit = format!("response_headers: {{set: {{X-Generation: '{number}'}}}}");
    let config = Config::of(Lane::Express, [backend]).top("shutdown_timeout: 10m");
    let config = config.top(format!("limits: {{{UNHURRIED}}}"));
    config.route(format!("{{pool: web, {edit}}}"))
}

/// Gives [`LARGE`] bytes for `/large`, and the request's body for any other path: for `/chunked`,
/// with no length.
pub fn echoing() -> Origin {
    let origin = Origin::start("a");
    origin.handle(async |request| match &*request.target {
        "/large" => respond(200, pattern(LARGE)),
        "/chunked" => {
            let (pieces, body) = channel();
            pieces.send(request.body?).unwrap();
            response(200, "", body)
        }
        _ => respond(200, request.body?),
    });
    origin
}

#[track_caller]
pub fn assert_none_whole(origin: &Origin, target: &str) {
    let is_whole = |request: &Received| request.target == target && request.body.is_some();
    let whole = origin.requests().into_iter().find(is_whole);
    assert!(whole.is_none(), "the backend got {whole:?}");
}
