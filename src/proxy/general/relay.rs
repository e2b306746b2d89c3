//! Exchanges with HTTP/2 backends.
//!
//! Pingora's own client has one timeout for a head and for every gap in a stream, and a pool that
//! no limit, flush or reload can reach. So its session is relayed to one of our channels here.

use std::future::{pending, poll_fn};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use h2::client::ResponseFuture;
use h2::{RecvStream, SendStream};
use http::header::EXPECT;
use http::{HeaderMap, StatusCode, Version};
use pingora::protocols::http::{HttpTask, ServerSession};
use pingora_proxy::Session;
use tokio::time::{sleep, timeout};

use super::headers::outgoing_header;
use crate::config::Timeouts;
use crate::proxy::Failure;
use crate::proxy::exchange::{Exchange, Sent, gap_limit};
use crate::proxy::setback::Setback;
use crate::upstream::Channel;
use crate::wire::{Known, Response};

pub async fn relay(session: &mut Session, exchange: &mut Exchange) -> Result<(), Failure> {
    session.enable_retry_buffering();
    session.set_read_timeout(None);
    // Few HTTP/2 servers send a 100 of their own, and the client would wait for it.
    let request = &exchange.request;
    let mut owes_continue =
        request.version == Version::HTTP_11 && request.fields.lists(Known::Expect, b"100-continue");
    loop {
        let (channel, timeouts) = exchange
            .connect_unless::<Channel>(|cx| poll_reset(session, cx))
            .await?;
        let mut attempt = Attempt {
            session,
            exchange,
            timeouts,
            gap: None,
        };
        if std::mem::take(&mut owes_continue) {
            let go_on = Arrival::Interim(StatusCode::CONTINUE, HeaderMap::new());
            attempt.pass_on(go_on).await?;
        }
        let Err(setback) = attempt.run(&channel).await else {
            return Ok(());
        };
        let sent = Sent {
            response_begun: attempt.gap.is_some(),
            replayable: !session.retry_buffer_truncated(),
            ..setback.befall(&channel)
        };
        exchange.recover(setback.failure, Some(sent))?;
    }
}

/// Ready when an HTTP/2 client has given up on its stream.
pub fn poll_reset(session: &mut ServerSession, cx: &mut Context<'_>) -> Poll<()> {
    let reset = session.watch_h2_stream_close();
    reset.map_or(Poll::Pending, |mut reset| reset.poll_unpin(cx).map(drop))
}

/// The next piece of the body if there is room for one. Either way it fails when the client goes.
async fn read_client(
    session: &mut Session,
    has_room: bool,
    all_read: bool,
) -> Result<Option<Bytes>, Failure> {
    if !has_room {
        poll_fn(|cx| poll_reset(session, cx)).await;
        return Err(Failure::ClientClosed);
    }
    let piece = session.read_body_or_idle(all_read).await;
    piece.map_err(|error| Failure::from(&*error.into_down()))
}

struct Attempt<'a> {
    session: &'a mut Session,
    exchange: &'a mut Exchange,
    timeouts: Timeouts,
    /// The longest silence in the body, known once the head has come.
    gap: Option<Duration>,
}

impl Attempt<'_> {
    async fn run(&mut self, channel: &Channel) -> Result<(), Setback> {
        let mut request = self.exchange.http2_request()?;
        request.headers_mut().remove(EXPECT);
        let ready = timeout(self.timeouts.response, channel.sender.clone().ready()).await;
        let mut sender = ready.map_err(|_| Failure::ResponseTimeout)??;
        let (unsent, all_read) = (self.session.get_retry_buffer(), self.session.is_body_done());
        let (head, stream) = sender.send_request(request, all_read && unsent.is_none())?;
        let mut upload = Upload {
            stream,
            unsent,
            all_read,
        };
        let mut download = Download::Head(head);
        loop {
            let (limit, on_expiry) = self.limit(&upload);
            tokio::select! {
                piece = read_client(self.session, upload.unsent.is_none(), upload.all_read) => {
                    let piece = piece?;
                    self.exchange.allow_body(self.session.body_bytes_read() as u64)?;
                    upload.all_read = piece.is_none() || self.session.is_body_done();
                    upload.unsent = Some(piece.unwrap_or_default());
                }
                () = upload.send_some() => {}
                arrival = poll_fn(|cx| download.poll_next(cx)) => {
                    if self.pass_on(arrival?).await? {
                        return Ok(());
                    }
                }
                () = sleep(limit) => return Err(on_expiry.into()),
            }
        }
    }

    fn limit(&self, upload: &Upload) -> (Duration, Failure) {
        match self.gap {
            Some(gap) => (gap, Failure::ResponseTimeout),
            None if upload.all_read || upload.unsent.is_some() => {
                (self.timeouts.response, Failure::ResponseTimeout)
            }
            // A call's messages are a stream, which either side may leave quiet.
            None if self.exchange.request.is_grpc() => {
                (self.timeouts.stream_idle, Failure::ClientTimeout)
            }
            None => (
                self.exchange.limits().client_timeout,
                Failure::ClientTimeout,
            ),
        }
    }

    fn response(&self, status: StatusCode, headers: &HeaderMap) -> Result<Response, Failure> {
        Response::from_http2(status, headers, &self.exchange.request.method)
            .map_err(|_| Failure::BadResponse)
    }

    /// Returns whether the response is complete.
    async fn pass_on(&mut self, arrival: Arrival) -> Result<bool, Failure> {
        let tasks = match arrival {
            // HTTP/2 has no upgrades (RFC 9113, section 8.6).
            Arrival::Interim(StatusCode::SWITCHING_PROTOCOLS, _) => {
                return Err(Failure::BadResponse);
            }
            Arrival::Interim(status, headers) => {
                let response = self.response(status, &headers)?;
                let header = outgoing_header(self.session, self.exchange, &response).await?;
                vec![HttpTask::Header(Box::new(header), false)]
            }
            Arrival::Head(status, headers, ended) => {
                let response = self.response(status, &headers)?;
                self.gap = Some(gap_limit(&self.timeouts, &response));
                let header = outgoing_header(self.session, self.exchange, &response).await?;
                // gRPC reports some failures in a head that must itself end the stream.
                vec![HttpTask::Header(
                    Box::new(header),
                    ended && !self.exchange.is_compressing(),
                )]
            }
            Arrival::Data(piece) => {
                if let Some(write) = self.exchange.inspect(&piece) {
                    write.await?;
                }
                let recoded = self.exchange.recode(&piece, false)?;
                vec![HttpTask::Body(
                    Some(recoded.map_or(piece, Bytes::from)),
                    false,
                )]
            }
            Arrival::End(trailers) => {
                let trailers =
                    trailers.filter(|_| self.exchange.request.version == Version::HTTP_2);
                let last = self
                    .exchange
                    .recode(b"", true)?
                    .map(|last| HttpTask::Body(Some(last.into()), false));
                let end =
                    trailers.map_or(HttpTask::Done, |map| HttpTask::Trailer(Some(Box::new(map))));
                last.into_iter().chain([end]).collect()
            }
        };
        let complete = tasks.last().is_some_and(HttpTask::is_end);
        let written = self.session.write_response_tasks(tasks).await;
        written
            .map(|_| complete)
            .map_err(|error| Failure::from(&*error.into_down()))
    }
}

struct Upload {
    stream: SendStream<Bytes>,
    unsent: Option<Bytes>,
    all_read: bool,
}

impl Upload {
    /// Never ends with nothing to send, nor once the backend wants no more: its response will say why.
    async fn send_some(&mut self) {
        let Some(unsent) = &mut self.unsent else {
            return pending().await;
        };
        self.stream.reserve_capacity(unsent.len());
        while !unsent.is_empty() && self.stream.capacity() == 0 {
            if !matches!(
                poll_fn(|cx| self.stream.poll_capacity(cx)).await,
                Some(Ok(_))
            ) {
                return pending().await;
            }
        }
        let piece = unsent.slice(..unsent.len().min(self.stream.capacity()));
        let rest = unsent.slice(piece.len()..);
        if self
            .stream
            .send_data(piece, self.all_read && rest.is_empty())
            .is_err()
        {
            return pending().await;
        }
        self.unsent = Some(rest).filter(|rest| !rest.is_empty());
    }
}

enum Download {
    Head(ResponseFuture),
    Body(RecvStream),
}

enum Arrival {
    Interim(StatusCode, HeaderMap),
    /// With whether the stream ended there.
    Head(StatusCode, HeaderMap, bool),
    Data(Bytes),
    End(Option<HeaderMap>),
}

impl Download {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Arrival, h2::Error>> {
        Poll::Ready(Ok(match self {
            Self::Head(response) => {
                if let Some(interim) = ready!(response.poll_informational(cx)) {
                    let (head, ()) = interim?.into_parts();
                    return Poll::Ready(Ok(Arrival::Interim(head.status, head.headers)));
                }
                let (head, body) = ready!(response.poll_unpin(cx))?.into_parts();
                let ended = body.is_end_stream();
                *self = Self::Body(body);
                Arrival::Head(head.status, head.headers, ended)
            }
            Self::Body(body) => match ready!(body.poll_data(cx)).transpose()? {
                Some(piece) => {
                    body.flow_control().release_capacity(piece.len())?;
                    Arrival::Data(piece)
                }
                None => Arrival::End(ready!(body.poll_trailers(cx))?),
            },
        }))
    }
}
