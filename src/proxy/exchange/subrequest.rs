//! A request of Cirque's own that a client's request gives rise to: one to an auth server, or
//! a mirrored copy. It is an exchange with no route, and so is balanced and retried as any other.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use super::{Exchange, Purpose};
use crate::proxy::Failure;
use crate::proxy::actions::forward::forward;
use crate::proxy::body::Upload;
use crate::proxy::downstream::NoClient;
use crate::wire::{Request, Response};

impl Exchange {
    /// The backend gets the request's fields as they are.
    pub fn subrequest(&self, pool: usize, request: Request) -> Box<Self> {
        let mut subrequest = Box::new(self.fork(request, Purpose::Subrequest));
        subrequest.begin_dispatch(pool);
        subrequest.keep_signed_in_connections_apart();
        subrequest
    }

    /// Gives the whole response within `limit`, without its body if that is over `max_body`.
    pub async fn send(
        &mut self,
        body: Bytes,
        limit: Duration,
        max_body: usize,
    ) -> Result<(Arc<Response>, Option<Vec<u8>>), Failure> {
        let sending = async {
            let (client, upload) = (&mut NoClient::sending(body), &mut Upload::none());
            let mut response = forward(client, self, upload).await?;
            Ok((response.head, response.body.collect(max_body).await?))
        };
        let sent = timeout(limit, Box::pin(sending)).await;
        sent.unwrap_or_else(|_| {
            self.blame(Failure::ResponseTimeout);
            Err(Failure::ResponseTimeout)
        })
    }
}
