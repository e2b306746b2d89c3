//! A route's `request_headers` and `response_headers`.

use super::auth::is_copied;
use super::{BodyFilter, Filter};
use crate::config::{HeaderEdits, Route};
use crate::http_cache::Key;
use crate::proxy::exchange::Exchange;
use crate::template::{Encoding, Values};
use crate::wire::{Field, FieldSink, Fields, Known, Request, Response};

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
                key.add_named(verb, name.as_bytes(), &value);
            }
        }
        for name in &edits.remove {
            key.add_named("remove", name.as_bytes(), b"");
        }
    }

    fn upstream_request_filter(&self, exchange: &Exchange, route: &Route, fields: &mut Fields) {
        let edits = &route.request_headers;
        // `remove` is for what the client sent, and these came from the auth server.
        let is_kept = |field: &Field| is_copied(route, field) && !is_set(edits, field);
        fields.retain(|field| !is_edited_in_request(edits, &field) || is_kept(&field));
        write(edits, &exchange.variables(), fields);
    }

    fn request_trailer_filter(&self, route: &Route, trailers: &mut Fields) {
        drop_from_request(&route.request_headers, trailers);
    }

    fn response_filter(
        &self,
        exchange: &Exchange,
        route: &Route,
        _: &Response,
        fields: &mut Fields,
    ) -> Option<Box<dyn BodyFilter>> {
        drop_from_response(&route.response_headers, fields);
        write(&route.response_headers, &exchange.variables(), fields);
        None
    }

    fn response_trailer_filter(&self, route: &Route, trailers: &mut Fields) {
        drop_from_response(&route.response_headers, trailers);
    }
}

pub fn apply_to_request(edits: &HeaderEdits, values: &impl Values, fields: &mut Fields) {
    drop_from_request(edits, fields);
    write(edits, values, fields);
}

/// A header whose value comes out empty is not sent, except `Host`, which then stays as it was.
fn write(edits: &HeaderEdits, values: &impl Values, fields: &mut Fields) {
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

fn drop_from_request(edits: &HeaderEdits, fields: &mut Fields) {
    fields.retain(|field| !is_edited_in_request(edits, &field));
}

fn drop_from_response(edits: &HeaderEdits, fields: &mut Fields) {
    fields.retain(|field| !is_edited(edits, &field));
}

fn is_edited(edits: &HeaderEdits, field: &Field) -> bool {
    let is_named = |(name, _): &(String, _)| field.name.eq_ignore_ascii_case(name.as_bytes());
    field.known != Known::Host && (edits.set.iter().any(is_named) || edits.removes(field.name))
}

/// Also if a backend could take it for an edited header.
fn is_edited_in_request(edits: &HeaderEdits, field: &Field) -> bool {
    let folded = || -> Vec<_> { field.folded_name().collect() };
    let is_removed =
        || !edits.remove.is_empty() && field.has_odd_name() && edits.removes(&folded());
    is_edited(edits, field)
        || (field.known == Known::Other && (is_set(edits, field) || is_removed()))
}

fn is_set(edits: &HeaderEdits, field: &Field) -> bool {
    edits.set.iter().any(|(name, _)| field.may_pass_for(name))
}
