//! Names Cirque in `Via` (RFC 9110, section 7.6.3). It is off unless asked for, since nginx does
//! not compress its answer to a request that has the field.

use http::Version;

use super::Filter;
use crate::config::Route;
use crate::proxy::exchange::Exchange;
use crate::wire::{FieldSink, Fields, Request};

pub struct Via;

impl Filter for Via {
    fn applies_to(&self, route: &Route, _: &Request) -> bool {
        route.via
    }

    fn upstream_request_filter(&self, exchange: &Exchange, _: &Route, fields: &mut Fields) {
        let hop = match exchange.request.version {
            Version::HTTP_10 => "1.0 cirque",
            Version::HTTP_2 => "2 cirque",
            Version::HTTP_3 => "3 cirque",
            _ => "1.1 cirque",
        };
        fields.field(b"Via", hop.as_bytes());
    }
}
