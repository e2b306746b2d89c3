//! What comes before the first request: the PROXY protocol, TLS, and the choice of HTTP version.

use std::sync::Arc;

use http::Version;
use log::debug;
use tokio::time::timeout;

use super::{Listener, proxy_protocol};
use crate::config::Challenge;
use crate::proxy::client::Client;
use crate::proxy::{Failure, Http1};
use crate::tls::{self, ACME_PROTOCOL, HANDSHAKE_RECORD, Hello};
use crate::wire::BufSocket;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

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
                && !connection.stream.socket.has_more_than(0).await
            {
                return Ok(None);
            }
        }
        let is_http2 = if let Some(tls) = snapshot.tls.listener(index) {
            if connection.stream.socket.unread().first() != Some(&HANDSHAKE_RECORD) {
                self.refuse(connection, &client, Failure::TlsRequired).await;
                return Ok(None);
            }
            let mut socket = connection.stream.socket;
            let hello = Hello::peek(&mut socket).await;
            let failed = |cause| {
                debug!("TLS with {}: {cause}", client.address);
                Failure::TlsHandshake
            };
            if let Some(name) = hello
                .name
                .as_deref()
                .filter(|_| hello.offers(ACME_PROTOCOL))
                && let Some(answer) =
                    Box::pin(self.proxy.acme.answer(name, Challenge::TlsAlpn)).await
            {
                let answered = Box::pin(tls::answer_challenge(&hello, &answer, socket)).await;
                return answered.map(|()| None).map_err(failed);
            }
            let (socket, negotiated) = tls.accept(&hello, socket).await.map_err(failed)?;
            self.proxy.metrics.count_handshake(negotiated.handshake);
            let is_http2 = negotiated.is_http2;
            (connection, client) = (Http1::new(socket), client.over(negotiated));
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

/// Reads no further than the first byte that differs.
pub(super) async fn begins_with(socket: &mut BufSocket, prefix: &[u8]) -> bool {
    for (index, byte) in prefix.iter().enumerate() {
        if !socket.has_more_than(index).await || socket.unread()[index] != *byte {
            return false;
        }
    }
    true
}
