//! Answers with a redirect to the same path and query elsewhere.

use http::StatusCode;

use crate::proxy::exchange::Exchange;
use crate::upstream::client::RequestHead;
use crate::wire::Reply;

pub fn reply(exchange: &Exchange, to: &str, status: u16) -> Reply {
    let status = StatusCode::from_u16(status).unwrap_or(StatusCode::PERMANENT_REDIRECT);
    // Anything but a path, put after the host, would change the host.
    let target = Some(exchange.target()).filter(|target| target.starts_with(b"/"));
    let location = [to.as_bytes(), &target.unwrap_or_default()].concat();
    Reply::text(status, status).with("Location", location)
}
