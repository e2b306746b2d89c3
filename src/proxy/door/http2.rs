//! The streams of an HTTP/2 connection, each in a task of its own.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::FutureExt;
use h2::Reason;
use http::request::Parts;
use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v2::server::{H2Accept, H2Options, HttpSession, handshake};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use super::Door;
use crate::config::Limits;
use crate::proxy::client::Client;
use crate::proxy::exchange::Exchange;
use crate::proxy::general::{Lent, Loan, send_reply};
use crate::proxy::{Caller, Failure, Next, express};
use crate::wire::{Framing, Request};

const MAX_STREAMS: u32 = 100;
/// A stream that is reset no longer counts for HTTP/2, though its task may take a moment to end.
const MAX_TASKS: usize = 2 * MAX_STREAMS as usize;
const MAX_MALFORMED: usize = 32;
const STREAM_WINDOW: u32 = 128 * 1024;
/// Uploads whose backends do not read cannot starve the others.
const CONNECTION_WINDOW: u32 = MAX_STREAMS * STREAM_WINDOW;
/// How long a client has to answer a GOAWAY, and so to hear that no request was lost.
const FAREWELL: Duration = Duration::from_secs(1);

fn options(limits: &Limits) -> H2Options {
    let mut options = H2Options::new();
    options
        .max_concurrent_streams(MAX_STREAMS)
        // A browser that leaves a page cancels all its streams at once.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        // What is over this is refused unseen, so the limit itself is left to `read_head`.
        .max_header_list_size(2 * limits.header_size as u32)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buffer_size(STREAM_WINDOW as usize);
    options
}

/// The size of a head is what its target and fields would take in HTTP/1.
pub fn read_head(head: &Parts, has_body: bool, limits: &Limits) -> Result<Request, Failure> {
    let request = Request::from_http2(head, has_body)?;
    let lines = request
        .fields
        .iter()
        .map(|field| field.name.len() + field.value.len() + ": \r\n".len());
    if request.authority().len() + request.target().len() + lines.sum::<usize>()
        > limits.header_size
    {
        return Err(Failure::HeadTooLarge);
    }
    Ok(request)
}

impl Door {
    /// The frames of all the streams that are ready go out in one write.
    pub(super) async fn serve_http2(&self, caller: Caller, client: Arc<Client>) {
        let stall_limit = self.proxy.current.get().config.limits.client_timeout;
        let loan = Lent::new(Loan::new(caller, Framing::UntilClose, stall_limit));
        let streams = self.serve_streams(Box::new(loan.stream()), client);
        let orderly = loan.drive(streams).await;
        let Some(loan) = loan.into_inner() else {
            return;
        };
        if orderly {
            loan.end().await.0.close_once_read(stall_limit).await;
        } else if let Ok((caller, _)) = timeout(FAREWELL, loan.end()).await {
            caller.close(Next::Close).await;
        }
    }

    /// Returns whether it ended in good order, so that the client may still be reading responses.
    async fn serve_streams(&self, stream: Stream, client: Arc<Client>) -> bool {
        let limits = self.proxy.current.get().config.limits;
        let handshake = handshake(stream, Some(options(&limits)));
        let Ok(Ok(mut connection)) = timeout(limits.header_timeout, handshake).await else {
            return false;
        };
        let (digest, mut tasks, mut malformed) = (Arc::default(), JoinSet::new(), 0);
        let (mut last_busy, mut leaving) = (Instant::now(), false);
        let mut idle_until = last_busy + limits.header_timeout;
        let orderly = loop {
            // The door has arranged for a drain to wake this task.
            let drain = poll_fn(|_| self.proxy.drain.get().map_or(Poll::Pending, Poll::Ready));
            tokio::select! {
                biased;
                Some(_) = tasks.join_next() => {
                    last_busy = Instant::now();
                    idle_until = last_busy + if leaving { FAREWELL } else { limits.client_timeout };
                }
                grace = drain, if !leaving => {
                    idle_until = Instant::now() + FAREWELL.max(*grace);
                    leaving = true;
                    connection.graceful_shutdown();
                }
                accepted = HttpSession::from_h2_conn(&mut connection, Arc::clone(&digest)) => match accepted {
                    Ok(Some(H2Accept::Session(mut session))) if tasks.len() >= MAX_TASKS => {
                        session.shutdown_with_reason(Reason::REFUSED_STREAM);
                    }
                    Ok(Some(H2Accept::Session(session))) => {
                        tasks.spawn(self.serve_stream(session, Arc::clone(&client)));
                    }
                    Ok(Some(H2Accept::Rejected)) => {
                        self.proxy.tally.count(None, Some(Failure::BadRequest));
                        malformed += 1;
                        if malformed == MAX_MALFORMED {
                            connection.abrupt_shutdown(Reason::ENHANCE_YOUR_CALM);
                        }
                    }
                    Ok(None) => break malformed < MAX_MALFORMED,
                    Err(_) => break false,
                },
                () = sleep_until(idle_until), if tasks.is_empty() => {
                    // The end of a response can still be queued when its task has ended.
                    let patient = last_busy.elapsed() < limits.client_timeout;
                    if leaving && !(patient && connection.has_streams()) {
                        break patient;
                    }
                    idle_until = Instant::now() + FAREWELL;
                    leaving = true;
                    connection.graceful_shutdown();
                }
            }
        };
        // Streams that are still open now fail, and are given a moment to record why.
        drop(connection);
        let _ = timeout(FAREWELL, async {
            while tasks.join_next().await.is_some() {}
        })
        .await;
        orderly
    }

    async fn serve_stream(self, mut session: HttpSession, client: Arc<Client>) {
        // A stream that arrives cancelled is outside the limit on streams, so it gets no backend.
        if session.idle().now_or_never().is_some() {
            return self.proxy.tally.count(None, Some(Failure::ClientClosed));
        }
        let snapshot = self.proxy.current.get();
        let has_body = !session.is_body_empty();
        let request = read_head(session.req_header(), has_body, &snapshot.config.limits);
        let mut session = ServerSession::new_http2(session);
        session.set_write_timeout(Some(snapshot.config.limits.client_timeout));
        match request {
            Ok(request) => {
                let has_express = snapshot.config.express;
                let mut exchange = Exchange::new(self.proxy, snapshot, client, request);
                if has_express && express::http2::takes(&exchange) {
                    express::http2::serve(&mut session, &mut exchange).await;
                } else {
                    Box::pin(self.general.serve_http2(session, exchange)).await;
                }
            }
            Err(failure) => {
                let reply = self.refusal(&client, failure);
                let _ = Box::pin(send_reply(&mut session, &reply, None)).await;
            }
        }
    }
}
