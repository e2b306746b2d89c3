//! The requests of an HTTP/1 connection, one after another.

use std::sync::Arc;
use std::time::Duration;

use super::Listener;
use crate::proxy::client::Client;
use crate::proxy::downstream::{Http1, Next};
use crate::proxy::exchange::Exchange;
use crate::proxy::{Failure, pipeline};
use crate::wire::{Framing, Request};

const REFUSAL_LIMIT: Duration = Duration::from_secs(1);

impl Listener {
    #[expect(
        clippy::manual_async_fn,
        reason = "an `async fn` holds its arguments twice, in every idle connection"
    )]
    pub(super) fn serve_http1(
        &self,
        mut connection: Http1,
        client: Arc<Client>,
    ) -> impl Future<Output = ()> {
        async move {
            let mut idle_limit = self.proxy.current.get().config.limits.header_timeout;
            let draining = || self.drain();
            let next = loop {
                if !connection.wait_for_request(idle_limit, draining).await {
                    break Next::Close;
                }
                let snapshot = self.snapshot();
                let (limits, is_express) = (snapshot.config.limits, snapshot.config.express);
                idle_limit = limits.client_timeout;
                let head = connection.read_head(&limits).await;
                let request = match head.and_then(|request| check_chunks(request, &connection)) {
                    Ok(request) => request,
                    Err(Failure::ClientClosed) => return,
                    Err(failure) => {
                        return Box::pin(self.refuse(connection, &client, failure)).await;
                    }
                };
                let mut exchange =
                    Exchange::new(self.proxy, snapshot, Arc::clone(&client), request);
                if is_express {
                    pipeline::serve(&mut connection, &mut exchange).await;
                } else {
                    match Box::pin(self.general.serve_http1(connection, exchange)).await {
                        Some(returned) => connection = returned,
                        None => return,
                    }
                }
                match connection.end_request() {
                    Next::Request if self.is_removed() => break Next::Close,
                    Next::Request => {}
                    last => break last,
                }
            };
            Box::pin(connection.close(next)).await;
        }
    }

    pub(super) async fn refuse(&self, mut connection: Http1, client: &Client, failure: Failure) {
        let reply = self.refusal(client, failure).to_http1(None, false);
        connection.stream.queue().extend(reply);
        connection.flush(REFUSAL_LIMIT).await;
        connection.close(Next::Linger).await;
    }
}

/// Bad chunks that came with the head are refused before any backend hears of the request.
fn check_chunks(request: Request, Http1 { stream, .. }: &Http1) -> Result<Request, Failure> {
    if request.body == Framing::Chunked {
        (stream.incoming.clone()).decode(stream.socket.unread(), |_| {})?;
    }
    Ok(request)
}
