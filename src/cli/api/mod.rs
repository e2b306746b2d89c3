//! A client of the admin API, which may turn out to be any server at all.

mod flags;

use std::io;
use std::time::Duration;

use http::uri::Authority;
use http::{Method, StatusCode};
use serde_json::{Map, Value};
use tokio::net::TcpStream;
use tokio::time::timeout;

pub use self::flags::ApiFlags;
use crate::config::Secret;
use crate::tls;
use crate::wire::{Socket, fetch};

/// Room for about 200,000 backends.
const MAX_PAGE: usize = 64 << 20;
const MAX_QUOTED: usize = 200;
const MAX_DIAGNOSTIC: usize = 4096;

type Response = (StatusCode, Vec<u8>);

pub struct Refusal {
    /// `None` if there was no answer.
    pub status: Option<StatusCode>,
    pub cause: String,
}

pub struct Api {
    pub address: Authority,
    token: Option<Secret>,
    tls: Option<tls::Client>,
}

impl Api {
    fn at(
        address: &str,
        token: Option<Secret>,
        tls: Option<tls::Client>,
    ) -> Result<Self, &'static str> {
        let address = (address
            .strip_prefix("http://")
            .or(address.strip_prefix("https://")))
        .unwrap_or(address);
        let address = address.trim_end_matches('/').parse::<Authority>().ok();
        let address = address
            .filter(|address| address.port().is_some() && !address.as_str().contains('@'))
            .ok_or(
                "--admin takes a host and a port, like 127.0.0.1:9090 or https://lb.internal:9090",
            )?;
        let is_sendable = |token: &Secret| token.expose().bytes().all(|b| b.is_ascii_graphic());
        if !token.iter().all(is_sendable) {
            return Err("a token may hold only printable ASCII, without spaces");
        }
        Ok(Self {
            address,
            token,
            tls,
        })
    }

    /// The page of `/stats`, and whether the balancer is ready.
    pub async fn survey(&self, limit: Duration) -> Result<(Map<String, Value>, bool), String> {
        let asking = async {
            // In this order, a page from before the first probes is never taken for a ready one's.
            let (readiness, _) = self.ask(Method::GET, "/readyz").await?;
            let stats = self.page(self.ask(Method::GET, "/stats").await?)?;
            Ok((stats, readiness == StatusCode::OK))
        };
        self.within(limit, asking).await
    }

    pub async fn get(&self, path: &str, limit: Duration) -> Result<Map<String, Value>, Refusal> {
        let asked = self.within(limit, self.ask(Method::GET, path)).await;
        let status = asked.as_ref().ok().map(|(status, _)| *status);
        (asked.and_then(|response| self.page(response))).map_err(|cause| Refusal { status, cause })
    }

    pub async fn reload(&self, limit: Duration) -> Result<(), String> {
        let (status, body) = self
            .within(limit, self.ask(Method::POST, "/reload"))
            .await?;
        if let (StatusCode::BAD_REQUEST, Some(cause)) = (status, error_in(&body)) {
            let address = &self.address;
            return Err(format!(
                "{address} refused to reload: {cause:.MAX_DIAGNOSTIC$}"
            ));
        }
        match self.page((status, body))?.get("reloaded") {
            Some(Value::Bool(true)) => Ok(()),
            _ => Err(self.is_no_balancer()),
        }
    }

    pub fn is_no_balancer(&self) -> String {
        let address = &self.address;
        format!("what answers at {address} is not Cirque's admin API; see `admin.address`")
    }

    async fn within<T>(
        &self,
        limit: Duration,
        asking: impl Future<Output = Result<T, String>>,
    ) -> Result<T, String> {
        timeout(limit, asking).await.unwrap_or_else(|_| {
            let limit = humantime::format_duration(limit);
            Err(format!("{} did not answer within {limit}", self.address))
        })
    }

    fn page(&self, (status, body): Response) -> Result<Map<String, Value>, String> {
        let address = &self.address;
        match (status, &self.token) {
            (StatusCode::OK, _) => serde_json::from_slice(&body).map_err(|_| self.is_no_balancer()),
            (StatusCode::UNAUTHORIZED, Some(_)) => Err(format!("{address} refused the token")),
            (StatusCode::UNAUTHORIZED, None) => Err(format!(
                "{address} needs a token: set CIRQUE_ADMIN_TOKEN, or give the config with -c"
            )),
            (StatusCode::BAD_REQUEST, _) if body.ends_with(b"this port speaks HTTPS\n") => Err(
                format!("{address} speaks HTTPS; write --admin https://{address}"),
            ),
            _ => Err(match error_in(&body) {
                Some(why) => format!("{address} answered {status}: {why:.MAX_QUOTED$}"),
                None => format!("{} (it answered {status})", self.is_no_balancer()),
            }),
        }
    }

    async fn ask(&self, method: Method, path: &str) -> Result<Response, String> {
        let address = self.address.as_str();
        let socket = TcpStream::connect(address).await.map_err(|cause| {
            format!("cannot reach {address}: {cause}; is Cirque running, with `admin` set?")
        })?;
        let reply = self.exchange(socket, method, path).await;
        reply.map_err(|cause| match cause.kind() {
            io::ErrorKind::InvalidData => self.is_no_balancer(),
            _ => format!("cannot read the answer from {address}: {cause}"),
        })
    }

    async fn exchange(
        &self,
        socket: TcpStream,
        method: Method,
        path: &str,
    ) -> io::Result<Response> {
        let mut socket = Socket::Tcp(socket);
        if let Some(tls) = &self.tls {
            let host = self.address.host().trim_matches(['[', ']']);
            socket = tls.connect(host, None, socket).await?;
        }
        let mut request =
            (http::Request::builder().method(method)).uri(format!("http://{}{path}", self.address));
        if let Some(token) = &self.token {
            request = request.header("Authorization", format!("Bearer {}", token.expose()));
        }
        let request = request.body(b"").map_err(io::Error::other)?;
        let (head, body) = fetch(socket, &request, MAX_PAGE).await?;
        Ok((head.status, body))
    }
}

fn error_in(body: &[u8]) -> Option<String> {
    let page = serde_json::from_slice::<Value>(body).ok()?;
    page.get("error")?.as_str().map(Into::into)
}
