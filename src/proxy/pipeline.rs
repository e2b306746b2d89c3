//! The way of a request on the express lane, whatever the protocols.

use super::actions::forward::forward;
use super::body::{Upload, respond};
use super::downstream::Downstream;
use super::exchange::Exchange;
use super::{Failure, Lane};

/// If the response is left unfinished, the caller must break it off.
pub async fn serve(client: &mut impl Downstream, exchange: &mut Exchange) {
    exchange.outcome.lane = Lane::Express;
    if let Err(failure) = proxy(client, exchange).await {
        Box::pin(fail(client, exchange, failure)).await;
    }
}

async fn proxy(client: &mut impl Downstream, exchange: &mut Exchange) -> Result<(), Failure> {
    let mut upload = Upload::none();
    let answered = exchange.request_filter(client).await?;
    let mut message = match answered {
        Some(message) => message,
        None => forward(client, exchange, &mut upload).await?,
    };
    respond(client, exchange, &mut message, &mut upload).await
}

/// Returns whether the client was given a whole reply that says why.
pub async fn fail(client: &mut impl Downstream, exchange: &mut Exchange, failure: Failure) -> bool {
    match &mut exchange.fail_to_proxy(failure) {
        Some(reply) => (respond(client, exchange, reply, &mut Upload::none()).await).is_ok(),
        None => false,
    }
}
