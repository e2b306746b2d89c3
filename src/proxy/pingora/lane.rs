//! The general lane: Pingora's proxy, run for one request at a time on a listener's connection.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use bytes::BytesMut;
use pingora::apps::{HttpServerApp, HttpServerOptions};
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v2::server::HttpSession;
use pingora::server::ShutdownWatch;
use pingora::server::configuration::ServerConf;
use pingora_proxy::{HttpProxy, http_proxy};

use super::headers::is_uri;
use super::{Balancer, Context};
use crate::proxy::client::Client;
use crate::proxy::downstream::{Http1, StreamMemory};
use crate::proxy::exchange::Exchange;
use crate::wire::{Corked, Request, Shared, Timer};

tokio::task_local! {
    /// Pingora makes a request's context from nothing, so the listener's is left here for it.
    pub(super) static CONTEXT: Cell<Option<Context>>;
}

/// What the hooks and the listener both know of the client's connection.
#[derive(Debug, Default)]
pub struct ClientState {
    /// In a stock server, who it is. That is kept from one request to the next.
    pub known: Option<Arc<Client>>,
    /// For HTTP/1 on the general lane.
    pub socket: Option<Shared<Corked>>,
    /// The response is whole, and told the client that the connection stays open.
    pub keep_alive: bool,
    /// Runs while an HTTP/2 upload outlasts its response, for which Pingora has no timeout.
    pub upload_stall: Option<Timer>,
}

pub struct GeneralLane {
    pingora: Arc<HttpProxy<Balancer>>,
    /// Draining is the exchange's decision, so Pingora is never told of it.
    never_stop: ShutdownWatch,
}

impl Default for GeneralLane {
    fn default() -> Self {
        let conf = ServerConf {
            // The exchange decides on each retry; this only has to be more than it ever allows.
            max_retries: usize::from(u8::MAX),
            ..ServerConf::default()
        };
        // The exchange refuses CONNECT, so that it is answered and logged like any other failure.
        let mut options = HttpServerOptions::default();
        options.allow_connect_method_proxying = true;
        let mut pingora = http_proxy(&Arc::new(conf), Balancer { embedded: None });
        pingora.server_options = Some(options);
        Self {
            pingora: Arc::new(pingora),
            never_stop: tokio::sync::watch::channel(false).1,
        }
    }
}

impl GeneralLane {
    /// Gives the connection back, unless it is broken.
    pub(in crate::proxy) async fn serve_http1(
        &self,
        Http1 { stream, .. }: Http1,
        exchange: Exchange,
    ) -> Option<Http1> {
        let limit = exchange.limits().client_timeout;
        let socket = Corked::share(stream, limit);
        let mut session = ServerSession::new_http1(Box::new(socket.clone()));
        session.set_pipelined_prefix(head_for_pingora(&exchange.request));
        let serving = self.serve(session, exchange, Some(socket.clone()));
        let keep_alive = socket.drive(serving).await;

        let Corked { stream, error, .. } = socket.into_inner()?;
        let mut connection = Http1::from(stream);
        connection.keep_alive = keep_alive;
        (error.is_none() && connection.flush(limit).await).then_some(connection)
    }

    pub(in crate::proxy) async fn serve_http2(
        &self,
        session: HttpSession,
        exchange: Box<Exchange>,
        _memory: StreamMemory,
    ) {
        let mut session = ServerSession::new_http2(session);
        session.set_write_timeout(Some(exchange.limits().client_timeout));
        self.serve(session, *exchange, None).await;
    }

    /// Returns whether the connection stays open.
    async fn serve(
        &self,
        session: ServerSession,
        exchange: Exchange,
        socket: Option<Shared<Corked>>,
    ) -> bool {
        let limit = exchange.limits().client_timeout;
        let context = Context::new(Some(exchange));
        let client = context.client.clone();
        client.lock().socket = socket;
        let serving = self.pingora.process_new_http(session, &self.never_stop);
        let mut serving = pin!(CONTEXT.scope(Cell::new(Some(context)), serving));
        poll_fn(|cx| match serving.as_mut().poll(cx) {
            Poll::Ready(_) => Poll::Ready(()),
            Poll::Pending => match &mut client.lock().upload_stall {
                Some(timer) => timer.poll_expired(cx, limit),
                None => Poll::Pending,
            },
        })
        .await;
        client.lock().keep_alive
    }
}

/// Pingora parses the head again. It is not shown a target that it would refuse, and has no use for.
fn head_for_pingora(request: &Request) -> BytesMut {
    let mut words = request.raw().splitn(3, |&b| b == b' ');
    match (words.next(), words.nth(1)) {
        (Some(method), Some(rest)) if !is_uri(request.target()) => {
            BytesMut::from(&*[method, b" / ", rest].concat())
        }
        _ => request.raw().into(),
    }
}
