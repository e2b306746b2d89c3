//! Asking a backend apart from any client's connection: for a request with no body.

use std::future::poll_fn;
use std::time::Duration;

use tokio::time::timeout;

use super::{Exchange, Sent};
use crate::proxy::Failure;
use crate::proxy::download::{Download, Feed};
use crate::proxy::setback::Setback;
use crate::upstream::{Channel, Connection};
use crate::wire::Response;

type Attempt = Result<(Response, Feed), (Failure, Sent)>;

impl Exchange {
    /// The final head, and its body. Interim responses are dropped.
    pub async fn fetch(&mut self) -> Result<(Response, Box<Download>), Failure> {
        let fetched = self.fetch_head().await;
        let (head, feed) = fetched.inspect_err(|failure| self.blame(*failure))?;
        self.heard(&head).await?;
        let dispatch = self.dispatch.as_mut().ok_or(Failure::NoRoute)?.detach();
        let body = Download::new(dispatch, feed, &head);
        Ok((head, body))
    }

    async fn fetch_head(&mut self) -> Result<(Response, Feed), Failure> {
        loop {
            let attempt = if self.has_http2_backends() {
                let (channel, timeouts) = Box::pin(self.connect()).await?;
                Box::pin(self.ask_http2(channel, timeouts.response)).await
            } else {
                let (connection, timeouts) = self.connect().await?;
                let asking = timeout(timeouts.response, self.ask_http1(connection));
                asking.await.map_err(|_| Failure::ResponseTimeout)?
            };
            match attempt {
                Ok((head, _)) if head.is_upgrade() => return Err(Failure::BadResponse),
                Ok(fetched) => return Ok(fetched),
                Err((failure, sent)) => self.recover(failure, Some(sent))?,
            }
        }
    }

    async fn ask_http1(&self, mut connection: Connection) -> Attempt {
        let (mut unsent, mut response_begun) = (self.http1_request(b""), false);
        loop {
            let link = &mut connection.link;
            let head = poll_fn(|cx| {
                link.send_what_fits(cx, &mut unsent);
                link.poll_response(cx, &self.request.method)
            });
            let (head, length) = head.await.map_err(|error| {
                (
                    Failure::of_backend(error),
                    Sent::whole(&connection, response_begun),
                )
            })?;
            connection.link.consume(length);
            response_begun = true;
            if !head.is_interim() {
                let feed = Feed::http1(connection, &head, unsent.is_empty());
                return Ok((head, feed));
            }
        }
    }

    async fn ask_http2(&self, channel: Channel, limit: Duration) -> Attempt {
        let asking = async {
            let mut sender = channel.sender.clone().ready().await?;
            let (head, stream) = sender
                .send_request(self.http2_request()?, true)?
                .0
                .await?
                .into_parts();
            let head = Response::from_http2(head.status, &head.headers, &self.request.method);
            Ok::<_, Setback>((head.map_err(|_| Failure::BadResponse)?, stream))
        };
        let asked = timeout(limit, asking).await;
        let asked = asked.unwrap_or(Err(Failure::ResponseTimeout.into()));
        let (head, stream) =
            asked.map_err(|setback| (setback.failure, setback.befall(&channel)))?;
        Ok((
            head,
            Feed::Http2 {
                stream,
                _channel: channel,
            },
        ))
    }
}
