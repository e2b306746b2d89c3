//! A route's `error_pages`.

use super::Exchange;
use crate::config::{Action, Page, PageBody, Route};
use crate::proxy::actions::respond::page;
use crate::proxy::body::Message;
use crate::wire::{FieldSink, Response};

impl Exchange {
    /// What the client gets in place of this error, if the route has a page for it. The error's
    /// other fields stay, since `WWW-Authenticate`, `Retry-After` and `Allow` still hold.
    #[cold]
    pub fn error_page(&mut self, error: &Response) -> Option<Message> {
        let status = error.status.as_u16();
        self.outcome.status = Some(status);
        let route = self.route().filter(|route| self.may_replace_error(route))?;
        let settings = self.page_for(status)?;
        let mut reply = page(self, route, settings, error.status);
        let own = reply.fields.clone();
        let is_own = |name: &[u8]| own.iter().any(|it| it.name.eq_ignore_ascii_case(name));
        let kept =
            (error.fields.end_to_end()).filter(|it| !it.describes_body() && !is_own(it.name));
        kept.for_each(|field| reply.fields.copy(field));
        if matches!(settings.body, Some(PageBody::Template(_))) {
            reply.fields.forbid_storing();
        }
        Message::reply(reply, &self.request.method).ok()
    }

    /// `None` for a gRPC call, whose client might read a page as a message.
    pub fn page_for(&self, status: u16) -> Option<&Page> {
        let mut pages = self.route()?.error_pages.iter();
        let (_, page) = pages.find(|(range, _)| range.contains(&status))?;
        (!self.request.is_grpc()).then_some(page)
    }

    fn may_replace_error(&self, route: &Route) -> bool {
        let has_no_body = matches!(&route.action, Action::Respond(page) if page.body.is_none());
        let is_intercepted = route.intercept_errors && self.is_from_backend();
        self.outcome.failure.is_some() || has_no_body || is_intercepted
    }
}
