//! The lane that a request takes.

use http::Version;

use super::ChosenLane;
use crate::config::Config;
use crate::proxy::exchange::Exchange;
use crate::proxy::{Lane, express};
use crate::wire::{Framing, Known};

pub fn of(exchange: &Exchange, config: &Config) -> ChosenLane {
    let (is_taken, why) = match exchange.request.version {
        Version::HTTP_2 => (express::http2::takes(exchange), "HTTP/2 with no body"),
        _ => (express::http1::takes(exchange), "plain HTTP/1.1"),
    };
    let (lane, why) = match (config.express, is_taken) {
        (true, true) => (Lane::Express, why),
        (true, false) => (Lane::General, peculiarity(exchange)),
        (false, _) => (Lane::General, "`express` is off"),
    };
    let name = lane.label();
    ChosenLane { name, why }
}

fn peculiarity(exchange: &Exchange) -> &'static str {
    let request = &exchange.request;
    match request.version {
        _ if exchange.has_http2_backends() => "the pool speaks HTTP/2",
        Version::HTTP_2 => "it is HTTP/2 with a body",
        Version::HTTP_10 => "it is HTTP/1.0",
        _ if request.body == Framing::Chunked => "its body is chunked",
        _ if request.fields.has(Known::Upgrade) => "it has `Upgrade`",
        _ if request.fields.has(Known::Expect) => "it has `Expect`",
        _ if request.is_plain() => "its body is too large to be read whole",
        _ => "its `Connection` or its target is not of the plain kind",
    }
}
