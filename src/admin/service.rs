//! A small HTTP server for requests that need no body and get a whole reply.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::config::Limits;
use crate::proxy::{Failure, Http1, Next};
use crate::wire::{Framing, Reply, Request, Socket};
use crate::{descriptors, tls};

const LIMITS: Limits = Limits {
    header_size: 16 * 1024,
    header_timeout: Duration::from_secs(5),
    body_size: 0,
    client_timeout: Duration::from_secs(30),
    connections: NonZeroU32::MIN.saturating_add(1023),
    streams: 0,
    memory: None,
};
const SILENCE_IN_RESERVE: Duration = Duration::from_secs(1);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub trait Service: Send + Sync + 'static {
    fn answer(&self, request: &Request) -> impl Future<Output = Reply> + Send;

    /// Whether clients should come back on a new connection.
    fn is_leaving(&self) -> bool {
        false
    }

    /// For a new connection.
    fn tls(&self) -> Option<Arc<tls::Server>> {
        None
    }
}

pub async fn serve(listener: TcpListener, service: Arc<impl Service>) {
    // A crowd here must leave descriptors for the traffic, and for reloads.
    let places = (LIMITS.connections.get() as usize).min(descriptors::limit() / 4);
    let places = Arc::new(Semaphore::new(places));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let service = Arc::clone(&service);
        tokio::spawn(async move {
            converse(socket, &*service).await;
            drop(place);
        });
    }
}

async fn converse(socket: TcpStream, service: &impl Service) {
    // The reserve is small, so nobody may idle in it.
    let may_idle = !descriptors::is_reserved(&socket);
    let mut connection = Http1::new(Socket::Tcp(socket));
    let mut idle_limit = if may_idle {
        LIMITS.header_timeout
    } else {
        SILENCE_IN_RESERVE
    };
    if let Some(server) = service.tls() {
        match timeout(idle_limit, secure(connection, &server)).await {
            Ok(Some(secured)) => connection = secured,
            _ => return,
        }
    }
    while connection.wait_for_request(idle_limit, || None).await {
        let (reply, request) = match connection.read_head(&LIMITS).await {
            Ok(request) => (service.answer(&request).await, Some(request)),
            Err(failure) => (failure.reply(), None),
        };
        let whole = |request: &Request| request.keep_alive() && request.body == Framing::Length(0);
        let keep_alive = may_idle && request.as_ref().is_some_and(whole) && !service.is_leaving();
        let bytes = reply.to_http1(request.as_ref(), keep_alive);
        connection.stream.queue().extend(bytes);
        if !connection.flush(LIMITS.client_timeout).await || !keep_alive {
            return connection.close(Next::Linger).await;
        }
        idle_limit = LIMITS.client_timeout;
    }
}

async fn secure(mut connection: Http1, server: &tls::Server) -> Option<Http1> {
    let socket = &mut connection.stream.socket;
    if socket.has_more_than(0).await && socket.unread()[0] != tls::HANDSHAKE_RECORD {
        (connection.stream.queue()).extend(Failure::TlsRequired.reply().to_http1(None, false));
        connection.flush(LIMITS.client_timeout).await;
        connection.close(Next::Linger).await;
        return None;
    }
    let hello = tls::Hello::peek(socket).await;
    let (socket, _) = server.accept(&hello, connection.stream.socket).await.ok()?;
    Some(Http1::new(socket))
}
