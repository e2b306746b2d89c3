//! What a route does with a request that its filters have let through.

pub mod files;
pub mod forward;
pub mod mirror;
pub mod redirect;
pub mod redis_key;
pub mod respond;
mod split;

use http::StatusCode;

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
    let route = exchange.route().ok_or(Failure::NoRoute)?;
    if let Some(files) = &route.files
        && let Some(message) = Box::pin(files::answer(exchange, route, files)).await?
    {
        return Ok(Some(message));
    }
    let reply = 'reply: {
        let pool = match &route.action {
            &Action::Pool(pool) => pool,
            Action::Split(shares) => Box::pin(split::choose(exchange, shares))
                .await
                .ok_or(Failure::NoBackend)?,
            Action::NotFound => return Err(Failure::NoFile),
            Action::Redirect { to, status } => {
                break 'reply redirect::reply(exchange, to, *status)?;
            }
            Action::Respond(page) => {
                break 'reply respond::page(exchange, route, page, StatusCode::OK);
            }
            Action::Redis {
                base, content_type, ..
            } => {
                break 'reply redis_key::reply(exchange, base, content_type).await?;
            }
        };
        return forward::prepare(client, exchange, pool).await;
    };
    Message::reply(reply, &exchange.request.method).map(Some)
}
