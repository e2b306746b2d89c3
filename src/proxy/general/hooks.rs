//! Each of Pingora's hooks, answered by asking the exchange.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::Version;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::modules::http::HttpModules;
use pingora::upstreams::peer::{HttpPeer, HttpUpstreamRequestPolicy};
use pingora::{Error, Result};
use pingora_proxy::{FailToProxy, ProxyHttp, ProxyWarnLogContext, Session};

use super::answer::send_answer;
use super::headers::{outgoing_header, request_header, response_of, send_reply};
use super::lease::Lease;
use super::lent::Lent;
use super::passage::{Passage, poll_gone};
use super::relay::relay;
use crate::proxy::Failure;
use crate::proxy::exchange::Admission;
use crate::upstream::Connection;
use crate::wire::Framing;

pub struct Hooks;

type Ctx = Option<Passage>;

fn passage(ctx: &mut Ctx) -> Result<&mut Passage> {
    ctx.as_mut()
        .ok_or_else(|| Error::new_str("the request did not come through the door"))
}

#[async_trait]
impl ProxyHttp for Hooks {
    type CTX = Ctx;

    fn new_ctx(&self) -> Ctx {
        Passage::claim()
    }

    /// The default builds an idle compression module for every request.
    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    async fn request_filter(&self, session: &mut Session, ctx: &mut Ctx) -> Result<bool> {
        let Passage { exchange, loan, .. } = passage(ctx)?;
        session.set_read_timeout(Some(exchange.limits().client_timeout));
        session.set_ignore_info_resp(exchange.request.version == Version::HTTP_10);
        match exchange.admit().await? {
            Admission::Reply(reply) => send_reply(session, &reply, Some(exchange)).await?,
            Admission::Answer(answer) => {
                send_answer(session, loan.as_ref(), exchange, answer).await?
            }
            Admission::Forward if exchange.has_http2_backends() => {
                Box::pin(relay(session, exchange)).await?
            }
            Admission::Forward => return Ok(false),
        }
        Ok(true)
    }

    async fn upstream_peer(&self, session: &mut Session, ctx: &mut Ctx) -> Result<Box<HttpPeer>> {
        let Passage {
            exchange,
            loan,
            lease,
            ..
        } = passage(ctx)?;
        *lease = None;
        let gone = |cx: &mut Context<'_>| poll_gone(loan.as_ref(), session, cx);
        let (connection, timeouts) = exchange.connect_unless::<Connection>(gone).await?;
        let lease = lease.insert(Lent::new(Lease::new(connection, timeouts, exchange)));

        // The address is never dialled: Pingora "connects" by taking the lease.
        let mut peer = HttpPeer::new((Ipv4Addr::UNSPECIFIED, 0), false, String::new());
        peer.options.custom_l4 = Some(Arc::new(lease.clone()));
        peer.options.idle_timeout = Some(Duration::ZERO);
        peer.options.http_upstream_request_policy = HttpUpstreamRequestPolicy::preserve();
        Ok(Box::new(peer))
    }

    async fn upstream_request_filter(
        &self,
        _: &mut Session,
        request: &mut RequestHeader,
        ctx: &mut Ctx,
    ) -> Result<()> {
        *request = request_header(&passage(ctx)?.exchange)?;
        Ok(())
    }

    async fn request_body_filter(
        &self,
        session: &mut Session,
        piece: &mut Option<Bytes>,
        ended: bool,
        ctx: &mut Ctx,
    ) -> Result<()> {
        let Passage {
            exchange, lease, ..
        } = passage(ctx)?;
        // Pingora would write an empty piece as a last chunk, and then end the body with another.
        piece.take_if(|piece| ended && piece.is_empty());
        Passage::postpone_deadline(exchange.limits().client_timeout);
        if !session.was_upgraded() {
            exchange.allow_body(session.body_bytes_read() as u64)?;
        }
        if let Some(lease) = lease.as_ref().filter(|_| ended) {
            lease.lock().end_request();
        }
        Ok(())
    }

    async fn response_filter(
        &self,
        session: &mut Session,
        header: &mut ResponseHeader,
        ctx: &mut Ctx,
    ) -> Result<()> {
        let exchange = &mut passage(ctx)?.exchange;
        let response = response_of(header, &exchange.request.method)?;
        let mut outgoing = outgoing_header(session, exchange, &response).await?;
        outgoing.set_reason_phrase(header.get_reason_phrase().filter(|r| !r.is_empty()))?;
        *header = outgoing;
        if response.is_upgrade()
            && let Some(loan) = &passage(ctx)?.loan
        {
            loan.lock().upgrade();
        }
        if response.body == Framing::Length(0) && !response.is_interim() {
            passage(ctx)?.response_ends(session);
        }
        Ok(())
    }

    fn response_body_filter(
        &self,
        session: &mut Session,
        piece: &mut Option<Bytes>,
        last: bool,
        ctx: &mut Ctx,
    ) -> Result<Option<Duration>> {
        let exchange = &mut passage(ctx)?.exchange;
        let pending = exchange.inspect(piece.as_deref().unwrap_or_default());
        if let Some(recoded) = exchange.recode(piece.as_deref().unwrap_or_default(), last)? {
            *piece = Some(recoded.into());
        }
        if last {
            passage(ctx)?.response_ends(session);
        }
        Ok(pending.map(Passage::pause_for))
    }

    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        session: &mut Session,
        mut error: Box<Error>,
        ctx: &mut Ctx,
        _: bool,
    ) -> Box<Error> {
        let retry = ctx.as_mut().is_some_and(|passage| {
            let replayable = !session.retry_buffer_truncated();
            let sent = passage
                .lease
                .as_ref()
                .map(|lease| lease.lock().sent(replayable));
            passage
                .exchange
                .recover(Failure::from(&*error), sent)
                .is_ok()
        });
        error.set_retry(retry);
        error
    }

    async fn fail_to_proxy(
        &self,
        session: &mut Session,
        error: &Error,
        ctx: &mut Ctx,
    ) -> FailToProxy {
        let failure = Failure::from(error);
        if let Some(passage) = ctx
            && !passage.replied
            && let Some(reply) = passage.exchange.fail(failure)
        {
            passage.replied = send_reply(session, &reply, Some(&passage.exchange))
                .await
                .is_ok();
        } else if session.is_http2() {
            // Dropping the stream would say CANCEL, which gRPC reports as the caller's own doing.
            session.shutdown().await;
        }
        FailToProxy {
            error_code: failure.status(),
            can_reuse_downstream: false,
        }
    }

    async fn logging(&self, session: &mut Session, error: Option<&Error>, ctx: &mut Ctx) {
        let Some(mut passage) = ctx.take() else {
            return;
        };
        let whole = error.is_none() || passage.replied;
        if let Some(loan) = &passage.loan {
            loan.lock().keep_alive = whole && session.get_keepalive().is_some();
        }
        passage.exchange.outcome.body_bytes = session.body_bytes_sent() as u64;
        let lease = passage
            .lease
            .filter(|_| error.is_none())
            .and_then(Lent::into_inner);
        if let Some(connection) = lease.and_then(Lease::into_reusable) {
            passage.exchange.recycle(connection);
        }
    }

    /// Failures are in the access log, and Pingora's lines would show the request unescaped.
    fn suppress_error_log(&self, _: &Session, _: &Ctx, _: &Error) -> bool {
        true
    }

    fn suppress_proxy_warn_log(
        &self,
        _: &Session,
        _: &Ctx,
        _: &Error,
        _: ProxyWarnLogContext,
    ) -> bool {
        true
    }
}
