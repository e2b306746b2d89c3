//! A route's `request_headers` and `response_headers`.

use super::{BodyFilter, Filter};
use crate::config::{HeaderEdits, Route};
use crate::wire::{FieldSink, Fields, Request, Response};

pub struct Headers;

impl Filter for Headers {
    fn applies_to(&self, route: &Route, _: &Request) -> bool {
        let edits = [&route.request_headers, &route.response_headers];
        edits
            .iter()
            .any(|it| !it.set.is_empty() || !it.remove.is_empty())
    }

    fn upstream_request_filter(&self, route: &Route, _: &Request, fields: &mut Fields) {
        apply(&route.request_headers, fields);
    }

    fn request_trailer_filter(&self, route: &Route, trailers: &mut Fields) {
        drop_edited(&route.request_headers, trailers);
    }

    fn response_filter(
        &self,
        route: &Route,
        _: &Request,
        _: &Response,
        fields: &mut Fields,
    ) -> Option<Box<dyn BodyFilter>> {
        apply(&route.response_headers, fields);
        None
    }

    fn response_trailer_filter(&self, route: &Route, trailers: &mut Fields) {
        drop_edited(&route.response_headers, trailers);
    }
}

fn apply(edits: &HeaderEdits, fields: &mut Fields) {
    drop_edited(edits, fields);
    for (name, value) in &edits.set {
        fields.field(name.as_bytes(), value.as_bytes());
    }
}

fn drop_edited(HeaderEdits { set, remove }: &HeaderEdits, fields: &mut Fields) {
    let names = set.iter().map(|(name, _)| name).chain(remove);
    fields
        .retain(|field| !(names.clone()).any(|it| it.as_bytes().eq_ignore_ascii_case(field.name)));
}
