//! A message from the balancer, without what the lanes are free to do differently:
//!
//! - the value of a request id that the balancer made;
//! - what is read off the clock: `Age`, the `ttl` of `Cache-Status`, an affinity cookie's time;
//! - trailers, and the fields that announce and invite them, since Pingora cannot pass them on;
//! - interim responses to an HTTP/2 client, likewise;
//! - the value and the repeats of `Date`, since Pingora writes its own over the backend's;
//! - the order of fields with different names;
//! - `Connection: keep-alive`, which HTTP/1.1 implies;
//! - where chunks begin and end, and so the exact bytes of a compressed body;
//! - how much comes of a body that breaks off; on HTTP/2 the reset can overtake the head too.

use std::fmt::{self, Debug};
use std::io::Read;

use flate2::read::GzDecoder;
use h2::client::ResponseFuture;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

#[derive(Clone, PartialEq)]
pub struct Octets(pub Vec<u8>);

impl Debug for Octets {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = self.0[..self.0.len().min(600)].escape_ascii();
        write!(out, "{} bytes: {start}", self.0.len())
    }
}

/// Lines are escaped, and a line that ends in anything but CRLF keeps its end.
#[derive(Debug, Default, PartialEq)]
pub struct Message {
    pub start: String,
    fields: Vec<String>,
    /// `None` if it broke off.
    pub body: Option<Octets>,
}

impl Message {
    /// `None` if the connection ends first.
    pub async fn read(from: &mut (impl AsyncBufRead + Unpin), answers_head: bool) -> Option<Self> {
        let mut message = Self {
            start: line(from).await?,
            fields: Vec::new(),
            body: None,
        };
        while let Some(field) = line(from).await.filter(|line| !line.is_empty()) {
            message.fields.extend(normalised(field));
        }
        let body = match message.status() {
            Some(100..200 | 204 | 304) => Some(Vec::new()),
            Some(_) if answers_head => Some(Vec::new()),
            _ => message.read_body(from).await,
        };
        Some(message.with(body))
    }

    pub async fn read_http2(response: ResponseFuture) -> Self {
        let whole = async {
            let (head, mut stream) = response.await.ok()?.into_parts();
            let mut body = Vec::new();
            while let Some(piece) = stream.data().await.transpose().ok()? {
                stream.flow_control().release_capacity(piece.len()).ok()?;
                body.extend(piece);
            }
            let fields = head.headers.iter().filter_map(|(name, value)| {
                normalised(format!("{name}: {}", value.as_bytes().escape_ascii()))
            });
            let message = Self {
                start: format!("HTTP/2 {}", head.status),
                fields: fields.collect(),
                body: None,
            };
            Some(message.with(Some(body)))
        };
        whole.await.unwrap_or_default()
    }

    fn with(mut self, body: Option<Vec<u8>>) -> Self {
        let name = |field: &String| field.split(':').next().map(str::to_lowercase);
        self.fields.sort_by_key(name);
        self.fields
            .dedup_by(|one, other| one == "Date" && other == "Date");
        let is_compressed = self.field("content-encoding").is_some();
        self.body = body.and_then(|mut body| {
            if is_compressed && !body.is_empty() {
                let packed = std::mem::take(&mut body);
                GzDecoder::new(&*packed).read_to_end(&mut body).ok()?;
            }
            Some(Octets(body))
        });
        self
    }

    pub fn status(&self) -> Option<u16> {
        self.start.strip_prefix("HTTP/1.")?.get(2..5)?.parse().ok()
    }

    pub fn field(&self, wanted: &str) -> Option<&str> {
        let mut fields = self.fields.iter().filter_map(|line| line.split_once(": "));
        Some(
            fields
                .find(|(name, _)| name.eq_ignore_ascii_case(wanted))?
                .1,
        )
    }

    async fn read_body(&self, from: &mut (impl AsyncBufRead + Unpin)) -> Option<Vec<u8>> {
        let mut body = Vec::new();
        if self.field("transfer-encoding").is_some() {
            loop {
                let size = u64::from_str_radix(&line(from).await?, 16).ok()?;
                exactly(from, size, &mut body).await?;
                if size == 0 {
                    break;
                }
                line(from).await.filter(String::is_empty)?;
            }
            while !line(from).await?.is_empty() {}
        } else if let Some(length) = self.field("content-length") {
            exactly(from, length.parse().unwrap(), &mut body).await?;
        } else if self.status().is_some() {
            from.read_to_end(&mut body).await.ok()?;
        }
        Some(body)
    }
}

fn normalised(field: String) -> Option<String> {
    match field.split_once(": ") {
        Some(("Connection", "keep-alive" | "TE") | ("TE" | "te", "trailers")) => None,
        Some(("Trailer" | "trailer", _)) => None,
        Some((name @ ("Age" | "age"), _)) => Some(name.into()),
        Some(("Cache-Status" | "cache-status", _)) => Some(without_ttl(&field)),
        Some((_, cookie)) if cookie.starts_with("cirque_sticky=v1.") => {
            Some(without_time_of_issue(&field))
        }
        Some(("Date" | "date", _)) => Some("Date".into()),
        Some((name @ "X-Request-Id", id)) if id.len() == 32 => Some(name.into()),
        _ => Some(field),
    }
}

fn without_ttl(field: &str) -> String {
    let Some((before, after)) = field.split_once("ttl=") else {
        return field.into();
    };
    let after = after.trim_start_matches(|c: char| c.is_ascii_digit() || c == '-');
    format!("{before}ttl={after}")
}

/// An affinity cookie is `v1.TOKEN.ISSUED`.
fn without_time_of_issue(field: &str) -> String {
    let (before, after) = field.rsplit_once('.').unwrap();
    format!("{before}{}", after.trim_start_matches(char::is_numeric))
}

async fn line(from: &mut (impl AsyncBufRead + Unpin)) -> Option<String> {
    let mut line = Vec::new();
    from.read_until(b'\n', &mut line).await.ok()?;
    let text = line.strip_suffix(b"\r\n").unwrap_or(&line).escape_ascii();
    line.ends_with(b"\n").then(|| text.to_string())
}

async fn exactly(
    from: &mut (impl AsyncBufRead + Unpin),
    size: u64,
    to: &mut Vec<u8>,
) -> Option<()> {
    let read = from.take(size).read_to_end(to).await.ok()?;
    (read as u64 == size).then_some(())
}
