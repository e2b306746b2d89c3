//! What comes before the first request: the PROXY protocol, TLS, and the choice between the versions
//! of HTTP and a TCP pool.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::Version;
use log::debug;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{Listener, proxy_protocol};
use crate::config::{self, Challenge, Tcp};
use crate::proxy::client::Client;
use crate::proxy::tcp::{self, Record, TcpConnection};
use crate::proxy::{Failure, Http1};
use crate::routing::Snapshot;
use crate::tls::{self, ACME_PROTOCOL, HANDSHAKE_RECORD, Hello};
use crate::wire::BufSocket;
use crate::worker::Local;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

/// What a connection is ready for.
#[expect(
    clippy::large_enum_variant,
    reason = "a box would cost every connection an allocation"
)]
pub(super) enum Negotiated {
    Http(Http1, Arc<Client>, Version),
    Tcp(Box<TcpConnection>),
    /// It has ended.
    Nothing,
}

impl Listener {
    pub(super) async fn handshake(&self, socket: TcpStream, peer: SocketAddr) -> Negotiated {
        let (limit, reads_first) = {
            let snapshot = self.snapshot();
            let is_plain_tcp = |it: &config::Listener| it.tcp.is_some() && it.tls.is_none();
            let listener = snapshot.listener(self.address);
            (
                snapshot.config.limits.header_timeout,
                !listener.is_some_and(|(_, it)| is_plain_tcp(it)),
            )
        };
        let (connection, client) = self.open(socket, peer);
        let negotiated = match reads_first {
            true => Box::pin(self.await_client(connection, client, limit)).await,
            false => self.negotiate_plain_tcp(connection, client, limit).await,
        };
        negotiated.unwrap_or_else(|failure| {
            debug!("connection from {peer}: {failure}");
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
        let mut hello = Hello::default();
        if !tcp.by_name.is_empty() {
            match timeout(limit, Hello::peek(socket)).await {
                Ok(_) if socket.unread().is_empty() => return Ok(Negotiated::Nothing),
                read => hello = read.unwrap_or_default(),
            }
        }
        self.accept_tcp(&snapshot, tcp, connection, client, hello)
            .await
    }

    async fn accept_tcp(
        &self,
        snapshot: &Local<Snapshot>,
        settings: &Tcp,
        mut connection: Http1,
        mut client: Client,
        hello: Hello,
    ) -> Result<Negotiated, Failure> {
        let route = match tcp::admit(settings, &client, hello.name.as_deref()) {
            Ok(route) => route,
            Err(failure) => {
                Record::new(self.proxy, client, hello.name).fail(failure);
                return Ok(Negotiated::Nothing);
            }
        };
        if route.ends_tls {
            let server = snapshot
                .listener(self.address)
                .and_then(|(index, _)| snapshot.tls.tcp_listener(index));
            (connection, client, _) =
                Box::pin(self.end_tls(server, &hello, connection, client)).await?;
        }
        let record = Record::new(self.proxy, client, hello.name);
        Ok(Negotiated::Tcp(TcpConnection::new(
            record,
            connection,
            snapshot.clone(),
            settings,
            route,
        )))
    }

    /// Also returns whether HTTP/2 was agreed.
    async fn end_tls(
        &self,
        server: Option<&Arc<tls::Server>>,
        hello: &Hello,
        connection: Http1,
        client: Client,
    ) -> Result<(Http1, Client, bool), Failure> {
        let accepting = server
            .ok_or(Failure::TlsHandshake)?
            .accept(hello, connection.stream.socket);
        let (socket, negotiated) = accepting
            .await
            .map_err(|cause| tls_failure(&client, &cause))?;
        self.proxy.metrics.count_handshake(negotiated.handshake);
        let is_http2 = negotiated.is_http2;
        Ok((Http1::new(socket), client.over(negotiated), is_http2))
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
            answered.map_err(|cause| tls_failure(&client, &cause))?;
            return Ok(Negotiated::Nothing);
        }
        if let Some(tcp) = &listener.tcp
            && tcp.route(hello.name.as_deref()).is_some()
        {
            return Box::pin(self.accept_tcp(&snapshot, tcp, connection, client, hello)).await;
        }
        let (connection, client, is_http2) = self
            .end_tls(snapshot.tls.listener(index), &hello, connection, client)
            .await?;
        Ok(http(connection, client, listener, is_http2))
    }
}

fn tls_failure(client: &Client, cause: &io::Error) -> Failure {
    debug!("TLS with {}: {cause}", client.address);
    Failure::TlsHandshake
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
