//! What comes before the first request: the PROXY protocol, TLS, and the choice between the versions
//! of HTTP and a TCP pool.

use std::sync::Arc;
use std::time::Duration;

use http::Version;
use log::debug;
use tokio::time::timeout;

use super::{Listener, proxy_protocol};
use crate::config::{self, Challenge};
use crate::proxy::client::Client;
use crate::proxy::tcp::TcpConnection;
use crate::proxy::{Failure, Http1};
use crate::routing::Snapshot;
use crate::tls::{self, ACME_PROTOCOL, HANDSHAKE_RECORD, Hello};
use crate::wire::BufSocket;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

/// What a connection is ready for.
pub(super) enum Negotiated {
    Http(Http1, Arc<Client>, Version),
    Tcp(Box<TcpConnection>),
    /// It has ended.
    Nothing,
}

impl Listener {
    pub(super) async fn handshake(&self, connection: Http1, client: Client) -> Negotiated {
        let (limit, reads_first) = {
            let snapshot = self.snapshot();
            let is_plain_tcp = |it: &config::Listener| it.tcp.is_some() && it.tls.is_none();
            let listener = snapshot.listener(self.address);
            (
                snapshot.config.limits.header_timeout,
                !listener.is_some_and(|(_, it)| is_plain_tcp(it)),
            )
        };
        let ip = client.ip;
        let negotiated = match reads_first {
            true => Box::pin(self.await_client(connection, client, limit)).await,
            false => self.negotiate_plain_tcp(connection, client, limit).await,
        };
        negotiated.unwrap_or_else(|failure| {
            debug!("connection from {ip}: {failure}");
            self.proxy.metrics.count(None, Some(failure));
            Negotiated::Nothing
        })
    }

    async fn await_client(
        &self,
        mut connection: Http1,
        client: Client,
        limit: Duration,
    ) -> Result<Negotiated, Failure> {
        // One that leaves without a word is a port scan or a TCP health check, and no failure.
        if !connection.wait_for_request(limit, || self.drain()).await {
            return Ok(Negotiated::Nothing);
        }
        let negotiated = timeout(limit, self.negotiate(connection, client)).await;
        negotiated.unwrap_or(Err(Failure::HeadTimeout))
    }

    /// The backend may be the one to speak first, so the client is waited for only as far as the
    /// settings need.
    async fn negotiate_plain_tcp(
        &self,
        mut connection: Http1,
        mut client: Client,
        limit: Duration,
    ) -> Result<Negotiated, Failure> {
        let snapshot = self.snapshot();
        let Some((listener, tcp)) =
            (snapshot.listener(self.address)).and_then(|(_, it)| Some((it, it.tcp.as_ref()?)))
        else {
            return Ok(Negotiated::Nothing);
        };
        if expects_header(&snapshot, listener, &client)
            && !connection.wait_for_request(limit, || self.drain()).await
        {
            return Ok(Negotiated::Nothing);
        }
        let socket = &mut connection.stream.socket;
        let identified = timeout(limit, identify(socket, &mut client, &snapshot, listener)).await;
        identified.unwrap_or(Err(Failure::HeadTimeout))?;
        let mut name = None;
        if !tcp.by_name.is_empty() {
            match timeout(limit, Hello::peek(socket)).await {
                Ok(_) if socket.unread().is_empty() => return Ok(Negotiated::Nothing),
                hello => name = hello.ok().and_then(|it| it.name),
            }
        }
        let accepted =
            TcpConnection::new(self.proxy, snapshot.clone(), tcp, connection, client, name);
        Ok(accepted.map_or(Negotiated::Nothing, Negotiated::Tcp))
    }

    async fn negotiate(
        &self,
        mut connection: Http1,
        mut client: Client,
    ) -> Result<Negotiated, Failure> {
        let snapshot = self.snapshot();
        let Some((index, listener)) = snapshot.listener(self.address) else {
            return Ok(Negotiated::Nothing);
        };
        let socket = &mut connection.stream.socket;
        identify(socket, &mut client, &snapshot, listener).await?;
        if (listener.h2c || listener.tls.is_some()) && !socket.has_more_than(0).await {
            return Ok(Negotiated::Nothing);
        }
        if listener.tls.is_none() {
            let is_http2 = listener.h2c && begins_with(socket, HTTP2_PREFACE).await;
            return Ok(http(connection, client, listener, is_http2));
        }
        if socket.unread().first() != Some(&HANDSHAKE_RECORD) {
            if !listener.serves_http() {
                return Err(Failure::TlsHandshake);
            }
            self.refuse(connection, &client, Failure::TlsRequired).await;
            return Ok(Negotiated::Nothing);
        }
        let hello = Hello::peek(socket).await;
        let (ip, route) = (client.ip, listener.tcp_route(hello.name.as_deref()));
        let failed = |cause| {
            debug!("TLS with {ip}: {cause}");
            Failure::TlsHandshake
        };
        if let Some(name) = hello
            .name
            .as_deref()
            .filter(|_| hello.offers(ACME_PROTOCOL))
            && let Some(answer) = Box::pin(self.proxy.acme.answer(name, Challenge::TlsAlpn)).await
        {
            let answered = Box::pin(tls::answer_challenge(
                &hello,
                &answer,
                connection.stream.socket,
            ))
            .await;
            return answered.map(|()| Negotiated::Nothing).map_err(failed);
        }
        let server = match route {
            None => snapshot.tls.listener(index),
            Some(route) => snapshot.tls.tcp_listener(index).filter(|_| route.ends_tls),
        };
        let tcp = listener.tcp.as_ref().filter(|_| route.is_some());
        let mut is_http2 = false;
        // A client that is about to be refused is not worth a handshake.
        if let Some(server) =
            server.filter(|_| tcp.is_none_or(|it| it.access.admits(client.known_ip())))
        {
            let (socket, negotiated) = server
                .accept(&hello, connection.stream.socket)
                .await
                .map_err(failed)?;
            self.proxy.metrics.count_handshake(negotiated.handshake);
            is_http2 = negotiated.is_http2;
            (connection, client) = (Http1::new(socket), client.over(negotiated));
        }
        let Some(tcp) = tcp else {
            return Ok(http(connection, client, listener, is_http2));
        };
        let accepted = TcpConnection::new(
            self.proxy,
            snapshot.clone(),
            tcp,
            connection,
            client,
            hello.name,
        );
        Ok(accepted.map_or(Negotiated::Nothing, Negotiated::Tcp))
    }
}

fn http(
    mut connection: Http1,
    client: Client,
    listener: &config::Listener,
    is_http2: bool,
) -> Negotiated {
    connection.stream.allows_half_close = listener.half_close;
    let version = if is_http2 {
        Version::HTTP_2
    } else {
        Version::HTTP_11
    };
    Negotiated::Http(connection, Arc::new(client), version)
}

fn expects_header(snapshot: &Snapshot, listener: &config::Listener, peer: &Client) -> bool {
    listener.proxy_protocol && snapshot.trusts(peer.ip)
}

/// Finds the two ends of the client's connection, from a PROXY header if one is due.
async fn identify(
    socket: &mut BufSocket,
    client: &mut Client,
    snapshot: &Snapshot,
    listener: &config::Listener,
) -> Result<(), Failure> {
    let mut destination = None;
    if expects_header(snapshot, listener, client) {
        match proxy_protocol::read(socket).await? {
            Some(ends) => {
                (*client, destination) = (
                    Client::at(ends.source, client.listener),
                    Some(ends.destination),
                )
            }
            None => client.is_unnamed = true,
        }
    }
    client.note_destination(snapshot, || {
        destination.or_else(|| socket.socket.plain_tcp()?.local_addr().ok())
    });
    Ok(())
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
