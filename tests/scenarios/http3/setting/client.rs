//! A well-behaved client of HTTP/3.

use bytes::{Buf, Bytes};
use h3::ConnectionState;
use h3::client::{RequestStream, SendRequest};
use h3::error::StreamError;
use http::{HeaderMap, HeaderName, Request};
use quinn::{Connection, ConnectionError, Endpoint};
use rustls::pki_types::CertificateDer;

use super::dialer::loopback_socket;
use super::{Fields, H3_NO_ERROR, Reply, patiently};

/// One connection, which is closed when this is dropped.
pub struct Http3Client {
    endpoint: Endpoint,
    connection: Connection,
    sender: SendRequest<h3_quinn::OpenStreams, Bytes>,
    host: &'static str,
}

impl Http3Client {
    pub async fn over(endpoint: Endpoint, connection: Connection, host: &'static str) -> Self {
        let opening = h3::client::new(h3_quinn::Connection::new(connection.clone()));
        let (mut driver, sender) = patiently(opening).await.unwrap();
        tokio::spawn(async move { driver.wait_idle().await });
        Self {
            endpoint,
            connection,
            sender,
            host,
        }
    }

    /// Sends a head. The target is a path, or a whole URL for another host.
    pub async fn begin(&self, method: &str, target: &str, fields: Fields<'_>) -> Exchange {
        let url = match target.starts_with('/') {
            true => format!("https://{}{target}", self.host),
            false => target.into(),
        };
        let mut request = Request::builder().method(method).uri(url).body(()).unwrap();
        *request.headers_mut() = header_map(fields);
        let stream = patiently(self.sender.clone().send_request(request)).await;
        Exchange(stream.expect("a new stream"))
    }

    /// Sends a whole request, and leaves the reply to be read.
    pub async fn ask(
        &self,
        method: &str,
        target: &str,
        fields: Fields<'_>,
        body: impl Into<Bytes>,
    ) -> Exchange {
        let mut exchange = self.begin(method, target, fields).await;
        exchange.send(body).await;
        exchange.finish(&[]).await;
        exchange
    }

    pub async fn get(&self, target: &str) -> Reply {
        self.get_with(target, &[]).await
    }

    pub async fn get_with(&self, target: &str, fields: Fields<'_>) -> Reply {
        self.ask("GET", target, fields, "").await.reply().await
    }

    /// Goes on from another port, as after a change of network.
    pub fn rebind(&self) {
        self.endpoint.rebind(loopback_socket()).unwrap();
    }

    pub fn has_had_goaway(&self) -> bool {
        self.sender.is_closing()
    }

    pub async fn until_closed(&self) -> ConnectionError {
        patiently(self.connection.closed()).await
    }

    /// In DER. On a resumed session it is the one that the first handshake showed.
    pub fn server_certificate(&self) -> Vec<u8> {
        let identity = self.connection.peer_identity().unwrap();
        identity.downcast::<Vec<CertificateDer>>().unwrap()[0].to_vec()
    }
}

impl Drop for Http3Client {
    fn drop(&mut self) {
        self.connection.close(H3_NO_ERROR.into(), b"");
    }
}

/// A server that has answered may stop reading, so a failure shows in the reply and not in sending.
pub struct Exchange(RequestStream<h3_quinn::BidiStream<Bytes>, Bytes>);

impl Exchange {
    pub async fn send(&mut self, piece: impl Into<Bytes>) {
        let piece = piece.into();
        if !piece.is_empty() {
            let _ = patiently(self.0.send_data(piece)).await;
        }
    }

    pub async fn finish(&mut self, trailers: Fields<'_>) {
        if !trailers.is_empty() {
            let _ = patiently(self.0.send_trailers(header_map(trailers))).await;
        }
        let _ = patiently(self.0.finish()).await;
    }

    /// The next head, interim or final.
    pub async fn reply_head(&mut self) -> Reply {
        let response = patiently(self.0.recv_response()).await;
        let (head, ()) = response.expect("a response head").into_parts();
        Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body: Bytes::new(),
        }
    }

    pub async fn reply(&mut self) -> Reply {
        let head = self.reply_head().await;
        let body = self.rest().await.expect("a whole body");
        Reply { body, ..head }
    }

    /// Waits for the body to go on with exactly this.
    pub async fn expect(&mut self, text: &str) {
        let mut read = Vec::new();
        while read.len() < text.len() {
            read.extend(self.piece().await.unwrap().expect("more body"));
        }
        assert_eq!(String::from_utf8_lossy(&read), text);
    }

    /// The rest of the body, or an error if that is cut short.
    pub async fn rest(&mut self) -> Result<Bytes, StreamError> {
        let mut read = Vec::new();
        while let Some(piece) = self.piece().await? {
            read.extend_from_slice(&piece);
        }
        Ok(read.into())
    }

    /// For when the body has been read to its end.
    pub async fn trailers(&mut self) -> HeaderMap {
        let trailers = patiently(self.0.recv_trailers()).await;
        trailers.unwrap().unwrap_or_default()
    }

    pub async fn piece(&mut self) -> Result<Option<Bytes>, StreamError> {
        let piece = patiently(self.0.recv_data()).await?;
        Ok(piece.map(|mut piece| piece.copy_to_bytes(piece.remaining())))
    }
}

fn header_map(fields: Fields) -> HeaderMap {
    let parsed = |&(name, value): &(&str, &str)| {
        (HeaderName::try_from(name).unwrap(), value.parse().unwrap())
    };
    fields.iter().map(parsed).collect()
}
