//! Answers with a response that the configuration gives.

use bytes::Bytes;
use http::StatusCode;

use crate::config::{Page, PageBody, Route};
use crate::proxy::exchange::Exchange;
use crate::template::Encoding;
use crate::wire::Reply;

/// `status` is for a page that has none of its own.
pub fn page(exchange: &Exchange, route: &Route, page: &Page, status: StatusCode) -> Reply {
    let body = match &page.body {
        None => Bytes::new(),
        Some(PageBody::Fixed(bytes)) => bytes.clone(),
        Some(PageBody::Template(template)) => {
            let body = template.render(&exchange.variables(), encoding(route, page));
            body.into_owned().into()
        }
    };
    Reply::new(page.status.unwrap_or(status), &page.content_type, body)
}

/// By the media type that the client will see, which the route's header edits may change.
fn encoding(route: &Route, page: &Page) -> Encoding {
    let edits = &route.response_headers;
    match edits.values_of("content-type").last() {
        Some(edited) => edited
            .as_literal()
            .map_or(Encoding::Percent, Encoding::for_content_type),
        None if edits.removes(b"content-type") => Encoding::Percent,
        None => Encoding::for_content_type(&page.content_type),
    }
}
