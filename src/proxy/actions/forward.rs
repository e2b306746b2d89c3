//! Takes a request to a backend of its pool, unless the cache has the answer.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{StatusCode, Version};

use crate::proxy::Failure;
use crate::proxy::body::{Body, Message, Upload, UpstreamBody};
use crate::proxy::downstream::{Downstream, NoClient};
use crate::proxy::exchange::Exchange;
use crate::upstream::client::{self, Attempts, Connection, Progress};
use crate::wire::{Fields, Framing, Response, Stream};

/// What comes before the choice of a backend. `None` if one must be asked.
pub async fn prepare(
    client: &mut impl Downstream,
    exchange: &mut Exchange,
    pool: usize,
) -> Result<Option<Message>, Failure> {
    if exchange.dispatch().is_none() {
        exchange.begin_dispatch(pool);
    }
    exchange.keep_signed_in_connections_apart();
    if let Framing::Length(length) = exchange.request.body {
        exchange.request_body_filter(length)?;
    }
    exchange.begin_mirroring();
    let Some(query) = exchange.cache_query(pool) else {
        return exchange.open_session(pool).await.map(|()| None);
    };
    if let Some(hit) = exchange.cache_hit(&query)? {
        return Ok(Some(hit));
    }
    let fetched = Box::pin(exchange.cache_miss(client, query, pool)).await;
    if client.is_closed().await {
        exchange.log_as_cancelled();
    }
    fetched.map(Some)
}

/// Gives the backend's response. What is left of `upload` then goes on beside it.
pub async fn forward(
    client: &mut impl Downstream,
    exchange: &mut Exchange,
    upload: &mut Upload,
) -> Result<Message, Failure> {
    let request = &exchange.request;
    *upload = Upload::new(request.body);
    // A short body is read first, so that it goes in one write with its head, and a slow client
    // holds no backend. HTTP/2 has no such need: its frames mostly arrive together.
    if matches!(request.body, Framing::Length(1..=Upload::MAX_KEPT))
        && request.version != Version::HTTP_2
        && !request.expects_continue()
    {
        let nowhere = &mut NoClient::default();
        upload.complete(client, nowhere, exchange).await?;
    }
    let mut forward = Forward::new(client, exchange, upload, false);
    let (head, body) = forward.run().await?;
    Ok(Message::new(head, Body::Upstream(body)))
}

/// For the cache, whose request has no body. Others may wait for it, so it goes on if the client
/// leaves.
pub async fn fetch(
    client: &mut impl Downstream,
    exchange: &mut Exchange,
) -> Result<(Arc<Response>, UpstreamBody), Failure> {
    let upload = &mut Upload::new(Framing::EMPTY);
    Forward::new(client, exchange, upload, true).run().await
}

struct Forward<'a, D> {
    client: &'a mut D,
    exchange: &'a mut Exchange,
    upload: &'a mut Upload,
    outlives_client: bool,
    has_sent_interim: bool,
}

impl<'a, D: Downstream> Forward<'a, D> {
    fn new(
        client: &'a mut D,
        exchange: &'a mut Exchange,
        upload: &'a mut Upload,
        outlives_client: bool,
    ) -> Self {
        Self {
            client,
            exchange,
            upload,
            outlives_client,
            has_sent_interim: false,
        }
    }

    async fn run(&mut self) -> Result<(Arc<Response>, UpstreamBody), Failure> {
        let sent = client::send(self).await;
        let (head, connection) = sent.inspect_err(|failure| self.exchange.blame(*failure))?;
        self.upload.forget();
        self.exchange.upstream_response_filter(&head).await?;
        let body = UpstreamBody::new(connection, self.exchange.detach_attempt()?, &head);
        Ok((head, body))
    }

    /// Sends the body and passes on interim responses, until the final head comes.
    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        backend: &mut Connection,
    ) -> Poll<Result<Arc<Response>, Failure>> {
        (self.upload).poll(cx, self.client, backend, self.exchange)?;
        loop {
            // A client that has gone is noticed below, or by the upload.
            if self.has_sent_interim {
                let _ = self.client.stream().poll_flush(cx);
            }
            let Poll::Ready(head) = backend.poll_response(cx, &self.exchange.request.method) else {
                break;
            };
            let head = head.map_err(|error| Failure::of_backend(&error))?;
            if !head.is_interim() {
                return Poll::Ready(Ok(head.into()));
            }
            self.send_interim(&head);
            self.client.timer().restart();
        }
        if !self.upload.waits_for_client() && self.client.poll_closed(cx).is_ready() {
            if !self.outlives_client {
                return Poll::Ready(Err(Failure::ClientClosed));
            }
            self.exchange.log_as_cancelled();
        }
        let (limit, failure) = self.upload.limit(self.exchange);
        (self.client.timer().poll_expired(cx, limit)).map(|()| Err(failure))
    }

    fn send_interim(&mut self, head: &Response) {
        if self.exchange.request.version != Version::HTTP_10 {
            self.has_sent_interim = self.client.send_head(self.exchange, head).is_ok();
        }
    }

    /// An HTTP/2 backend is not asked for a 100, so the client gets Cirque's own.
    fn continue_for_backend(&mut self) {
        let request = &self.exchange.request;
        if request.expects_continue()
            && self.exchange.has_http2_backends()
            && !self.has_sent_interim
            && let Ok(head) = Response::new(
                StatusCode::CONTINUE,
                Version::HTTP_11,
                Fields::default(),
                &request.method,
            )
        {
            self.send_interim(&head);
        }
    }
}

impl<D: Downstream> Attempts for Forward<'_, D> {
    type Error = Failure;

    async fn connect(&mut self) -> Result<Connection, Failure> {
        let connecting = pin!(self.exchange.connect());
        match self.outlives_client {
            true => connecting.await,
            false => self.client.unless_closed(connecting).await,
        }
    }

    async fn send(&mut self, backend: &mut Connection) -> Result<Arc<Response>, Failure> {
        let sent = backend.send_request(self.exchange);
        sent.map_err(|error| match error.kind() {
            // Its host or its target cannot be put into HTTP/2.
            ErrorKind::InvalidInput => Failure::BadRequest,
            _ => Failure::of_backend(&error),
        })?;
        self.continue_for_backend();
        self.upload.rewind(self.exchange.request.body);
        self.client.timer().restart();
        poll_fn(|cx| {
            self.poll_head(cx, backend).map_err(|failure| {
                if failure == Failure::ResponseTimeout {
                    backend.retire();
                }
                match self.outlives_client {
                    true => failure,
                    false => self.client.cause_of(cx, failure),
                }
            })
        })
        .await
    }

    fn retry(&mut self, failure: Failure, progress: Option<Progress>) -> Result<(), Failure> {
        (self.exchange).retry(failure, progress, self.upload.is_replayable())
    }
}
