//! One request's attempts at its backends, each until its final head has come.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::{StatusCode, Version};
use tokio::time::{Instant, timeout_at};

use crate::proxy::Failure;
use crate::proxy::body::{Upload, UpstreamBody};
use crate::proxy::downstream::Downstream;
use crate::proxy::exchange::Exchange;
use crate::proxy::failure::Blame;
use crate::upstream::Dispatch;
use crate::upstream::client::{self, Attempts, Connection, Progress};
use crate::wire::{Fields, Response, Stream};

pub struct Forward<'a, D> {
    client: &'a mut D,
    exchange: &'a mut Exchange,
    upload: &'a mut Upload,
    outlives_client: bool,
    has_sent_interim: bool,
    /// When `timeouts.response` ends for all the attempts together, if the pool has a retry policy.
    deadline: Option<Instant>,
    /// The attempt has been ended at `timeouts.try`, and the next may begin.
    is_given_up: bool,
    /// The latest response that was held back. The client gets it if no other comes.
    last_response: Option<Box<(Arc<Response>, UpstreamBody)>>,
}

impl<'a, D: Downstream> Forward<'a, D> {
    pub fn new(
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
            deadline: None,
            is_given_up: false,
            last_response: None,
        }
    }

    pub async fn run(&mut self) -> Result<(Arc<Response>, UpstreamBody), Failure> {
        let sent = client::send(self).await;
        self.upload.forget();
        let (head, connection) = match sent {
            Ok(answer) => answer,
            Err(failure) => return Box::pin(self.fall_back(failure)).await,
        };
        self.discard_last_response();
        self.exchange.upstream_response_filter(&head).await?;
        let body = UpstreamBody::new(connection, self.exchange.detach_attempt()?, &head);
        Ok((head, body))
    }

    fn discard_last_response(&mut self) {
        if let Some(last) = self.last_response.take() {
            last.1.discard();
        }
    }

    async fn fall_back(
        &mut self,
        failure: Failure,
    ) -> Result<(Arc<Response>, UpstreamBody), Failure> {
        self.exchange.blame(failure);
        let last = self
            .last_response
            .take()
            .filter(|_| failure.blame() != Blame::Client);
        let (head, body) = *last.ok_or(failure)?;
        // That backend has missed what was read of the body since it answered.
        self.upload.stop();
        self.exchange.go_back_to(body.backend());
        self.exchange.upstream_response_filter(&head).await?;
        Ok((head, body))
    }

    async fn connect_while_wanted(&mut self) -> Result<Connection, Failure> {
        let connecting = pin!(self.exchange.connect());
        match self.outlives_client {
            true => connecting.await,
            false => self.client.unless_closed(connecting).await,
        }
    }

    async fn connect_by(&mut self, deadline: Instant) -> Result<Connection, Failure> {
        let connected = timeout_at(deadline, self.connect_while_wanted()).await;
        connected.unwrap_or_else(|_| {
            self.exchange.end_attempt();
            Err(Failure::ResponseTimeout)
        })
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
            self.deadline = None;
        }
        if !self.upload.waits_for_client() && self.client.poll_closed(cx).is_ready() {
            if !self.outlives_client {
                return Poll::Ready(Err(Failure::ClientClosed));
            }
            self.exchange.log_as_cancelled();
        }
        self.poll_timeout(cx).map(Err)
    }

    fn poll_timeout(&mut self, cx: &mut Context<'_>) -> Poll<Failure> {
        let (limit, failure) = self.upload.limit(self.exchange);
        if self.exchange.has_retry_policy() {
            if !self.upload.waits_for_client() && self.upload.is_replayable() {
                return self.poll_retry_timeout(cx, limit).map(|()| failure);
            }
            // The deadline is for silent backends, and an upload may take any time.
            self.deadline = None;
        }
        self.client
            .timer()
            .poll_expired(cx, limit)
            .map(|()| failure)
    }

    /// Ready when the attempt is given up for another, or all of them have taken `overall`. One
    /// that no other can follow goes on, and is looked at again after each `timeouts.try`.
    fn poll_retry_timeout(&mut self, cx: &mut Context<'_>, overall: Duration) -> Poll<()> {
        let attempt = self.exchange.attempt_limit().unwrap_or(overall);
        loop {
            let now = Instant::now();
            let deadline = *self.deadline.get_or_insert(now + overall);
            ready!(
                self.client
                    .timer()
                    .poll_expired(cx, attempt.min(deadline - now))
            );
            if self.is_past_deadline() {
                // A backend that was left only the end of the time has done nothing wrong.
                let began = self.exchange.dispatch().and_then(Dispatch::began);
                if began.is_some_and(|began| began.elapsed() < attempt) {
                    self.exchange.end_attempt();
                }
                return Poll::Ready(());
            }
            self.is_given_up = self.exchange.give_up_attempt();
            if self.is_given_up {
                return Poll::Ready(());
            }
            self.client.timer().restart();
        }
    }

    fn is_past_deadline(&self) -> bool {
        self.deadline.is_some_and(|it| Instant::now() >= it)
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
        if let Some(deadline) = self.deadline {
            return Box::pin(self.connect_by(deadline)).await;
        }
        self.connect_while_wanted().await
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

    fn accept(
        &mut self,
        head: Arc<Response>,
        connection: Connection,
    ) -> Option<(Arc<Response>, Connection)> {
        if self.exchange.is_retried_on(&head)
            && self.upload.is_replayable()
            && !self.is_past_deadline()
            && let Some(attempt) = self.exchange.decline_response(&head)
        {
            let body = UpstreamBody::new(connection, attempt, &head);
            self.discard_last_response();
            self.last_response = Some(Box::new((head, body)));
            return None;
        }
        Some((head, connection))
    }

    fn retry(&mut self, failure: Failure, progress: Option<Progress>) -> Result<(), Failure> {
        if std::mem::take(&mut self.is_given_up) {
            return Ok(());
        }
        (self.exchange).retry(failure, progress, self.upload.is_replayable())
    }
}
