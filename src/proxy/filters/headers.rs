//! A route's `request_headers` and `response_headers`.

use super::{BodyFilter, Filter};
use crate::config::{HeaderEdits, Route};
use crate::http_cache::Key;
use crate::proxy::exchange::Exchange;
use crate::template::{Encoding, Values};
use crate::wire::{FieldSink, Fields, Known, Request, Response};

pub struct Headers;

impl Filter for Headers {
    fn applies_to(&self, route: &Route, _: &Request) -> bool {
        !route.request_headers.is_empty() || !route.response_headers.is_empty()
    }

    fn cache_key(&self, exchange: &Exchange, route: &Route, key: &mut Key) {
        let (edits, variables) = (&route.request_headers, exchange.variables());
        for (verb, lines) in [("set", &edits.set), ("add", &edits.add)] {
            for (name, value) in lines {
                let value = value.render(&variables, Encoding::Header);
                [verb.as_bytes(), name.as_bytes(), &value]
                    .iter()
                    .for_each(|it| key.add(it));
            }
        }
        edits
            .remove
            .iter()
            .for_each(|name| key.add(name.as_bytes()));
    }

    fn upstream_request_filter(&self, exchange: &Exchange, route: &Route, fields: &mut Fields) {
        apply_to_request(&route.request_headers, &exchange.variables(), fields);
    }

    fn request_trailer_filter(&self, route: &Route, trailers: &mut Fields) {
        drop_other_spellings(&route.request_headers, trailers);
        drop_edited(&route.request_headers, trailers);
    }

    fn response_filter(
        &self,
        exchange: &Exchange,
        route: &Route,
        _: &Response,
        fields: &mut Fields,
    ) -> Option<Box<dyn BodyFilter>> {
        apply(&route.response_headers, &exchange.variables(), fields);
        None
    }

    fn response_trailer_filter(&self, route: &Route, trailers: &mut Fields) {
        drop_edited(&route.response_headers, trailers);
    }
}

pub fn apply_to_request(edits: &HeaderEdits, values: &impl Values, fields: &mut Fields) {
    drop_other_spellings(edits, fields);
    apply(edits, values, fields);
}

/// A header whose value comes out empty is not sent, except `Host`, which then stays as it was.
fn apply(edits: &HeaderEdits, values: &impl Values, fields: &mut Fields) {
    drop_edited(edits, fields);
    for (name, value) in edits.written() {
        let is_named = |known: &str| name.eq_ignore_ascii_case(known);
        let value = match value.as_literal() {
            None if is_named("location") => {
                value.render_location(values).unwrap_or_default().into()
            }
            None if is_named("refresh") => value.render_refresh(values).unwrap_or_default().into(),
            None if is_named("host") => value.render(values, Encoding::Authority),
            None if is_named("set-cookie") => value.render(values, Encoding::Cookie),
            _ => value.render(values, Encoding::Header),
        };
        match value.trim_ascii() {
            [] => {}
            host if is_named("host") => fields.set(name, host),
            value => fields.field(name.as_bytes(), value),
        }
    }
}

fn drop_edited(edits: &HeaderEdits, fields: &mut Fields) {
    fields.retain(|field| {
        let is_named = |(name, _): &(String, _)| field.name.eq_ignore_ascii_case(name.as_bytes());
        field.known == Known::Host || !(edits.set.iter().any(is_named) || edits.removes(field.name))
    });
}

/// Drops what a client sends that a backend could take for an edited header.
fn drop_other_spellings(edits: &HeaderEdits, fields: &mut Fields) {
    let dashed = |name: &[u8]| String::from_utf8_lossy(name).replace('_', "-");
    fields.retain(|field| {
        let is_set = edits.set.iter().any(|(name, _)| field.may_pass_for(name));
        let is_removed = field.name.contains(&b'_') && edits.removes(dashed(field.name).as_bytes());
        field.known != Known::Other || !(is_set || is_removed)
    });
}
