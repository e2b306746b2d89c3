//! Takes a request to a backend of its pool, unless the cache has the answer.

mod attempts;

use std::sync::Arc;

use http::Version;

use self::attempts::Forward;
use crate::proxy::Failure;
use crate::proxy::body::{Body, Message, Upload, UpstreamBody};
use crate::proxy::downstream::{Downstream, NoClient};
use crate::proxy::exchange::Exchange;
use crate::wire::{Framing, Response};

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
    match fetched? {
        None => exchange.open_session(pool).await.map(|()| None),
        answer => Ok(answer),
    }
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
        && request.version < Version::HTTP_2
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
