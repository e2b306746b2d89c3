//! Each of Pingora's hooks, answered by asking the exchange.

use std::any::Any;
use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, Version};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::modules::http::HttpModules;
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, ErrorType, Result};
use pingora_proxy::{FailToProxy, ProxyHttp, ProxyWarnLogContext, Session};
use tokio::sync::SetOnce;

use super::backend::BackendSocket;
use super::context::Context;
use super::embedded::Embedded;
use super::headers::{is_uri, request_header, response_header, response_of};
use super::lane::CONTEXT;
use super::peer;
use super::session::{KeepAlive, SessionDownstream};
use crate::memory::{self, Pressure};
use crate::proxy::actions::forward::forward;
use crate::proxy::body::{Upload, respond};
use crate::proxy::client::Client;
use crate::proxy::downstream::Downstream;
use crate::proxy::exchange::Exchange;
use crate::proxy::{Failure, Proxy, pipeline};
use crate::upstream::client::{Progress, RequestHead};
use crate::wire::{Fields, Frame, Framing, Shared, Stream, Timer};

/// Cirque's routes, health checks, retries and sessions, as a [`ProxyHttp`] for a Pingora server.
pub struct Balancer {
    /// `None` on the general lane, where a listener makes each exchange and the pools connect.
    pub(super) embedded: Option<Embedded>,
}

impl Balancer {
    pub(crate) fn embedded(started: Arc<SetOnce<Option<&'static Proxy>>>) -> Self {
        Self {
            embedded: Some(Embedded(started)),
        }
    }

    /// Whether the request needs what Pingora's client cannot do, and so takes Cirque's.
    fn needs_own_client(&self, exchange: &Exchange) -> bool {
        // A body filter cannot wait for a pin to be stored, a header cannot hold every target, a hook
        // cannot put one response in place of another, and a retry would show a mirror its body twice.
        let holds_response_back = exchange.may_learn_from_body()
            || exchange.has_retry_policy()
            || exchange.route().is_some_and(|it| it.intercept_errors);
        let is_beyond_hooks = (holds_response_back && exchange.upgrade.is_none())
            || !is_uri(&exchange.target())
            || !is_uri(exchange.request.target())
            || exchange.copy.is_some();
        let is_http2 = exchange.request.version == Version::HTTP_2 || exchange.has_http2_backends();
        // Pingora's buffers cannot be made smaller, and one client can stall hundreds of streams.
        let is_compressed_stream = exchange.request.version == Version::HTTP_2
            && exchange.route().is_some_and(|it| it.compress);
        let must_save_memory = (is_compressed_stream || memory::pressure() != Pressure::Low)
            && exchange.upgrade.is_none();
        is_beyond_hooks
            || must_save_memory
            || match self.embedded {
                // Pingora's timeouts do not follow an upload over HTTP/2, and its pool cannot close
                // a connection when one client leaves.
                Some(_) => {
                    (is_http2 && exchange.request.body != Framing::EMPTY)
                        || (exchange.peer().private.get().is_some() && exchange.upgrade.is_none())
                }
                // It can be given one HTTP/1 connection, but not a share of an HTTP/2 one.
                None => exchange.has_http2_backends(),
            }
    }
}

#[async_trait]
impl ProxyHttp for Balancer {
    type CTX = Context;

    fn new_ctx(&self) -> Context {
        let listeners = CONTEXT.try_with(Cell::take).ok().flatten();
        listeners.unwrap_or_else(|| Context::new(None))
    }

    /// The default builds an idle compression module for every request.
    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    fn persist_connection_context(
        &self,
        _: &Session,
        ctx: &Context,
    ) -> Option<Box<dyn Any + Send + Sync>> {
        let client = ctx.client.lock().known.clone()?;
        Some(Box::new(client))
    }

    fn on_connection_reuse(
        &self,
        _: &mut Session,
        ctx: &mut Context,
        kept: Box<dyn Any + Send + Sync>,
    ) {
        ctx.client.lock().known = kept.downcast::<Arc<Client>>().ok().map(|client| *client);
    }

    async fn early_request_filter(&self, session: &mut Session, ctx: &mut Context) -> Result<()> {
        if let Some(embedded) = &self.embedded {
            let known = ctx.client.lock().known.take();
            let exchange = embedded.exchange(session, known).await?;
            ctx.client.lock().known = Some(Arc::clone(exchange.peer()));
            ctx.in_flight = Some(exchange.proxy.metrics.open.enter());
            ctx.exchange = Some(exchange);
        }
        Ok(())
    }

    async fn request_filter(&self, session: &mut Session, ctx: &mut Context) -> Result<bool> {
        let (exchange, mut upload) = (ctx.exchange()?, Upload::none());
        let mut client = SessionDownstream::new(session);
        let mut message = match exchange.request_filter(&mut client).await? {
            Some(message) => message,
            None => {
                let needs_own_client = self.needs_own_client(exchange);
                // Pingora carries an upgrade only with its own client, and only over HTTP/1.
                if needs_own_client || exchange.has_http2_backends() {
                    exchange.upgrade = None;
                }
                if !needs_own_client {
                    drop(client);
                    session.set_ignore_info_resp(exchange.request.version == Version::HTTP_10);
                    ctx.reserve_buffers(None);
                    return Ok(false);
                }
                forward(&mut client, exchange, &mut upload).await?
            }
        };
        respond(&mut client, exchange, &mut message, &mut upload).await?;
        Ok(true)
    }

    async fn upstream_peer(
        &self,
        session: &mut Session,
        ctx: &mut Context,
    ) -> Result<Box<HttpPeer>> {
        ctx.backend = None;
        let exchange = ctx.exchange()?;
        let mut client = SessionDownstream::new(session);
        if self.embedded.is_some() {
            let timeouts = exchange.timeouts();
            let dispatch = client.unless_closed(pin!(exchange.upstream_peer())).await?;
            return peer::to_dial(dispatch, &timeouts);
        }
        let connected = client.unless_closed(pin!(exchange.connect())).await;
        match connected {
            Ok(connection) => {
                let backend = Shared::new(BackendSocket::new(connection, exchange));
                let dispatch = exchange.dispatch().ok_or(Failure::NoRoute)?;
                let peer = peer::connected(dispatch, backend.clone());
                ctx.backend = Some(backend);
                peer
            }
            Err(failure) => Err(ctx.retry(failure, None, true)),
        }
    }

    fn fail_to_connect(
        &self,
        _: &mut Session,
        _: &HttpPeer,
        ctx: &mut Context,
        error: Box<Error>,
    ) -> Box<Error> {
        ctx.retry(Failure::from(&*error), None, true)
    }

    async fn upstream_request_filter(
        &self,
        session: &mut Session,
        request: &mut RequestHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        let exchange = ctx.exchange()?;
        *request = request_header(exchange, request.version)?;
        session.set_read_timeout(Some(exchange.limits().client_timeout));
        Ok(())
    }

    async fn request_body_filter(
        &self,
        session: &mut Session,
        piece: &mut Option<Bytes>,
        last: bool,
        ctx: &mut Context,
    ) -> Result<()> {
        // Pingora would write an empty piece as a last chunk, and then end the body with another.
        piece.take_if(|piece| last && piece.is_empty());
        ctx.client.lock().upload_stall.as_mut().map(Timer::restart);
        Ok((ctx.exchange()?).request_body_filter(session.body_bytes_read() as u64)?)
    }

    async fn response_filter(
        &self,
        session: &mut Session,
        header: &mut ResponseHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        let exchange = ctx.exchange()?;
        let response = response_of(header, &exchange.request.method)?;
        if !response.is_interim() {
            exchange.upstream_response_filter(&response).await?;
            exchange.response_filter(&response);
            KeepAlive::of(exchange, &response).apply(session);
        }
        let mut outgoing = response_header(exchange, &response)?;
        outgoing.set_reason_phrase(header.get_reason_phrase().filter(|it| !it.is_empty()))?;
        *header = outgoing;
        ctx.reserve_buffers(Some(&response));
        if response.is_upgrade() {
            // Either side may be silent while the other speaks. The backend's timeout is for both.
            session.set_read_timeout(None);
            (ctx.client.lock().socket.iter()).for_each(|socket| socket.lock().stream.upgrade());
        } else if response.body == Framing::EMPTY && !response.is_interim() {
            ctx.end_response(session);
        }
        Ok(())
    }

    fn response_body_filter(
        &self,
        session: &mut Session,
        piece: &mut Option<Bytes>,
        last: bool,
        ctx: &mut Context,
    ) -> Result<Option<Duration>> {
        let mut frame = Frame::new(piece.take().unwrap_or_default(), last);
        ctx.exchange()?.response_body_filter(&mut frame)?;
        *piece = Some(Bytes::from(frame.data)).filter(|piece| !piece.is_empty());
        if last {
            ctx.end_response(session);
        }
        Ok(None)
    }

    async fn response_trailer_filter(
        &self,
        _: &mut Session,
        trailers: &mut HeaderMap,
        ctx: &mut Context,
    ) -> Result<Option<Bytes>> {
        let mut end = Frame::end();
        end.trailers = Some(Box::new(Fields::from(&std::mem::take(trailers))));
        ctx.exchange()?.response_body_filter(&mut end)?;
        end.trailers.inspect(|fields| fields.write(trailers));
        // Pingora can send the end of a compressed body only in place of the trailers.
        Ok(Some(Bytes::from(end.data)).filter(|rest| !rest.is_empty()))
    }

    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        session: &mut Session,
        error: Box<Error>,
        ctx: &mut Context,
        is_reused: bool,
    ) -> Box<Error> {
        let progress = match &ctx.backend {
            Some(backend) => backend.lock().connection.progress(),
            None => Progress {
                on_reused_connection: is_reused,
                response_begun: session.response_written().is_some(),
                // Pingora says so of an HTTP/2 stream that the backend has not processed.
                was_refused: error.retry == true.into(),
            },
        };
        let is_replayable = !session.retry_buffer_truncated();
        let failure = match error.etype() {
            // Until the request is sent, the backend's silence is the client's doing.
            ErrorType::ReadTimedout if !session.is_body_done() => Failure::ClientTimeout,
            _ => Failure::from(&*error),
        };
        ctx.retry(failure, Some(progress), is_replayable)
    }

    async fn fail_to_proxy(
        &self,
        session: &mut Session,
        error: &Error,
        ctx: &mut Context,
    ) -> FailToProxy {
        let failure = Failure::from(error);
        if ctx.exchange.is_none() {
            let _ = session.respond_error(failure.status()).await;
        }
        if let Some(exchange) = ctx.exchange.as_mut().filter(|_| !ctx.has_replied) {
            let client = &mut SessionDownstream::new(session);
            ctx.has_replied = pipeline::fail(client, exchange, failure).await;
        }
        if session.is_http2() {
            // Dropping an unfinished stream would say CANCEL, which gRPC reports as the caller's doing.
            session.shutdown().await;
        }
        FailToProxy {
            error_code: failure.status(),
            can_reuse_downstream: ctx.has_replied && self.embedded.is_some(),
        }
    }

    async fn logging(&self, session: &mut Session, error: Option<&Error>, ctx: &mut Context) {
        let is_whole = error.is_none() || ctx.has_replied;
        ctx.client.lock().keep_alive = is_whole && session.get_keepalive().is_some();
        let backend = ctx.backend.take().filter(|_| error.is_none());
        let connection = backend.and_then(|it| it.into_inner()?.into_reusable());
        let exchange = ctx.exchange.take();
        let dispatch = exchange.as_ref().and_then(Exchange::dispatch);
        if let Some((dispatch, connection)) = dispatch.zip(connection) {
            dispatch.recycle(connection);
        }
    }

    /// Failures are in the access log, and Pingora's lines would show the request unescaped.
    fn suppress_error_log(&self, _: &Session, _: &Context, _: &Error) -> bool {
        true
    }

    fn suppress_proxy_warn_log(
        &self,
        _: &Session,
        _: &Context,
        _: &Error,
        _: ProxyWarnLogContext,
    ) -> bool {
        true
    }
}
