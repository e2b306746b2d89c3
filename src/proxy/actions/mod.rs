//! What a route does with a request that its filters have let through.

pub mod forward;
mod redirect;
pub mod redis_key;

use super::Failure;
use super::body::Message;
use super::downstream::Downstream;
use super::exchange::Exchange;
use crate::config::Action;

/// The response, or `None` if the request is for a backend.
pub async fn run(
    client: &mut impl Downstream,
    exchange: &mut Exchange,
) -> Result<Option<Message>, Failure> {
    let reply = match &exchange.route().ok_or(Failure::NoRoute)?.action {
        &Action::Pool(pool) => return forward::prepare(client, exchange, pool).await,
        Action::Redirect { to, status } => redirect::reply(exchange, to, *status),
        Action::Redis { content_type, .. } => redis_key::reply(exchange, content_type).await?,
    };
    Message::reply(reply, &exchange.request.method).map(Some)
}
