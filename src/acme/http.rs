//! The HTTP client that `instant-acme` is given. Its own has no limits on time and size, and does
//! not pass on the `Retry-After` of a refusal.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use http::header::{RETRY_AFTER, USER_AGENT};
use http::{HeaderValue, Request, StatusCode, Uri};
use http_body_util::{BodyExt, Full};
use instant_acme::{BodyWrapper, BytesResponse, HttpClient, Problem};
use parking_lot::Mutex;

use super::error::{Error, Kind};
use crate::config::{ClientTls, Issuer};
use crate::http_client;
use crate::unix_time::{self, Seconds};
use crate::wire::Response;

const REQUEST_LIMIT: Duration = Duration::from_secs(60);
const MAX_BODY: usize = 256 * 1024;
/// The longest of Let's Encrypt's limits is counted over a week.
const MAX_RETRY_AFTER: Seconds = 7 * 24 * 3600;
const AGENT: &str = concat!("cirque/", env!("CARGO_PKG_VERSION"), " instant-acme");

pub struct Connector {
    client: http_client::HttpClient,
    /// Only if the directory itself is plain, which the settings allow on loopback.
    allows_plain: bool,
}

impl Connector {
    /// Blocks, to read the system's authorities.
    pub fn new(issuer: &Issuer, dns_servers: &[SocketAddr]) -> io::Result<Self> {
        let settings = ClientTls {
            ca: issuer.ca.clone(),
            ..ClientTls::default()
        };
        Ok(Self {
            client: http_client::HttpClient::new(Some(&settings), dns_servers)?,
            allows_plain: issuer.directory.starts_with("http:"),
        })
    }

    async fn send(&self, request: &Request<Bytes>) -> io::Result<(Response, Vec<u8>)> {
        if !self.allows_plain && request.uri().scheme_str() != Some("https") {
            return Err(io::Error::other("it is not an https:// URL"));
        }
        self.client.send(request, REQUEST_LIMIT, MAX_BODY).await
    }
}

/// For one attempt.
#[derive(Clone)]
pub struct Client {
    connector: Arc<Connector>,
    retry_at: Arc<Mutex<Option<Seconds>>>,
}

impl Client {
    pub fn new(connector: &Arc<Connector>) -> Self {
        Self {
            connector: Arc::clone(connector),
            retry_at: Arc::default(),
        }
    }

    /// From the `Retry-After` of the latest response, if it had one.
    pub fn retry_at(&self) -> Option<Seconds> {
        *self.retry_at.lock()
    }

    /// As if the authority had just said so.
    pub fn hold_until(&self, time: Seconds) {
        *self.retry_at.lock() = Some(time);
    }

    async fn send(self, request: Request<BodyWrapper<Bytes>>) -> Result<BytesResponse, Error> {
        let (mut head, body) = request.into_parts();
        head.headers
            .insert(USER_AGENT, HeaderValue::from_static(AGENT));
        let Ok(body) = body.collect().await;
        let request = Request::from_parts(head, body.to_bytes());
        let url = request.uri();
        let answered = self.connector.send(&request).await;
        *self.retry_at.lock() = answered.as_ref().ok().and_then(|(head, _)| retry_at(head));
        let (head, body) =
            answered.map_err(|cause| Kind::Unreachable.because(format_args!("{url}: {cause}")))?;

        // The library looks into a 400, and tries again if its nonce was stale.
        let problem = (!head.status.is_success()).then(|| problem(url, head.status, &body));
        if let Some(problem) =
            problem.filter(|it| head.status != StatusCode::BAD_REQUEST || it.r#type.is_none())
        {
            return Err(Error::from(&problem));
        }
        let mut response = http::Response::new(Full::new(Bytes::from(body)));
        *response.status_mut() = head.status;
        head.fields.write(response.headers_mut());
        // The library panics on a very large value, and refuses ARI without one.
        response.headers_mut().insert(RETRY_AFTER, 0.into());
        Ok(response.into())
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let sending = self.clone().send(request);
        Box::pin(async {
            sending
                .await
                .map_err(|cause| instant_acme::Error::Other(cause.into()))
        })
    }
}

/// A gateway in front of the authority answers with a page.
fn problem(url: &Uri, status: StatusCode, body: &[u8]) -> Problem {
    let stated = serde_json::from_slice::<Problem>(body)
        .ok()
        .filter(|it| it.r#type.is_some());
    let detail = Some(format!("{url} answered {status}"));
    let problem = stated.unwrap_or(Problem {
        r#type: None,
        detail,
        status: None,
        subproblems: Vec::new(),
    });
    Problem {
        status: Some(status.as_u16()),
        ..problem
    }
}

fn retry_at(head: &Response) -> Option<Seconds> {
    let (text, now) = (
        str::from_utf8(head.fields.named("retry-after")?).ok()?,
        unix_time::now(),
    );
    let time = match text.parse::<Seconds>() {
        Ok(delay) => now.saturating_add(delay),
        Err(_) => unix_time::of(httpdate::parse_http_date(text).ok()?),
    };
    Some(time.min(now + MAX_RETRY_AFTER))
}
