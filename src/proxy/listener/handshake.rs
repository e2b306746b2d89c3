//! What comes before the first request: the PROXY protocol, TLS, and the choice of HTTP version.

use std::future::poll_fn;
use std::sync::Arc;

use http::Version;
use log::debug;
use openssl::ssl::SslRef;
use tokio::time::timeout;

use super::{Listener, proxy_protocol};
use crate::proxy::client::Client;
use crate::proxy::{Failure, Http1};
use crate::wire::BufSocket;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";
/// The type of the record that a TLS client begins with.
const TLS_HANDSHAKE: u8 = 22;

/// A connection that is ready for requests, and the version of HTTP that it speaks.
type Negotiated = (Http1, Arc<Client>, Version);

impl Listener {
    /// `None` if the connection has ended.
    pub(super) async fn handshake(
        &self,
        mut connection: Http1,
        client: Client,
    ) -> Option<Negotiated> {
        let limit = self.proxy.current.get().config.limits.header_timeout;
        // One that leaves without a word is a port scan or a TCP health check, and no failure.
        if !connection.wait_for_request(limit, || self.drain()).await {
            return None;
        }
        let address = client.address.clone();
        let negotiated = timeout(limit, self.negotiate(connection, client)).await;
        let note = |failure| {
            debug!("connection from {address}: {failure}");
            self.proxy.metrics.count(None, Some(failure));
        };
        negotiated
            .unwrap_or(Err(Failure::HeadTimeout))
            .map_err(note)
            .ok()?
    }

    async fn negotiate(
        &self,
        mut connection: Http1,
        mut client: Client,
    ) -> Result<Option<Negotiated>, Failure> {
        let snapshot = self.snapshot();
        let Some((index, listener)) = snapshot.listener(self.address) else {
            return Ok(None);
        };
        if listener.proxy_protocol && snapshot.trusts(client.ip) {
            match proxy_protocol::read(&mut connection.stream.socket).await? {
                Some(source) => client = Client::at(source, client.listener),
                None => client.is_unnamed = true,
            }
            if (listener.h2c || listener.tls.is_some())
                && !has_more(&mut connection.stream.socket, 0).await
            {
                return Ok(None);
            }
        }
        let is_http2 = if let Some(tls) = snapshot.tls.listener(index) {
            if connection.stream.socket.unread().first() != Some(&TLS_HANDSHAKE) {
                self.refuse(connection, &client, Failure::TlsRequired).await;
                return Ok(None);
            }
            let socket = tls
                .accept(connection.stream.socket)
                .await
                .map_err(|cause| {
                    debug!("TLS with {}: {cause}", client.address);
                    Failure::TlsHandshake
                })?;
            let is_http2 = socket.ssl().and_then(SslRef::selected_alpn_protocol) == Some(b"h2");
            client = client.over(&socket);
            connection = Http1::new(socket);
            is_http2
        } else {
            listener.h2c && begins_with(&mut connection.stream.socket, HTTP2_PREFACE).await
        };
        connection.stream.allows_half_close = listener.half_close;
        let version = if is_http2 {
            Version::HTTP_2
        } else {
            Version::HTTP_11
        };
        Ok(Some((connection, Arc::new(client), version)))
    }
}

/// Reads until more than `length` bytes are waiting, unless the client closes first.
pub(super) async fn has_more(socket: &mut BufSocket, length: usize) -> bool {
    while socket.unread().len() <= length {
        if !matches!(poll_fn(|cx| socket.poll_fill(cx)).await, Ok(1..)) {
            return false;
        }
    }
    true
}

/// Reads no further than the first byte that differs.
pub(super) async fn begins_with(socket: &mut BufSocket, prefix: &[u8]) -> bool {
    for (index, byte) in prefix.iter().enumerate() {
        if !has_more(socket, index).await || socket.unread()[index] != *byte {
            return false;
        }
    }
    true
}
