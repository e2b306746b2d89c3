//! A stored response is compressed once for each coding, and that is stored beside it.

use std::sync::Arc;

use http::Method;
use tokio::task::spawn_blocking;

use super::Exchange;
use crate::http_cache::{Content, Draft, Lookup, Object, Part, Query};
use crate::proxy::body::{Body, Message};
use crate::proxy::filters::compression::{coding_for, compress_whole};
use crate::wire::{Coding, Fields, Framing, Response};

impl Exchange {
    /// The coding in which `selected` would go out, if that is the whole of `object` and can be kept.
    pub(super) fn coding_to_store(&self, object: &Object, selected: &Response) -> Option<Coding> {
        let route = self.route().filter(|route| route.compress)?;
        let is_whole = selected.selected_from.is_none() && self.request.method == Method::GET;
        let fits = || {
            object
                .head
                .length
                .is_some_and(|it| it <= self.snapshot.config.caches.response.max_object)
        };
        // An error's body may give way to a page of the route's.
        let is_sent = !route.intercept_errors || selected.status.as_u16() < 400;
        let is_at_hand = matches!(object.content, Content::Memory(_) | Content::Disk(_));
        (is_whole && is_sent && is_at_hand && fits())
            .then(|| coding_for(&self.request, route, selected))?
    }

    pub(super) fn compressed_in_memory(
        &mut self,
        query: &Query,
        object: &Object,
        coding: Coding,
    ) -> Option<Message> {
        let query = query.for_part(object, Part::Coding(coding));
        let copy = self.proxy.cache.find(&query, Fields::default).object?;
        self.answer_in(coding, &object.head, &copy)
    }

    /// Compresses it if nobody has, or is doing so. `None` leaves that to the filter, on the way out.
    pub(super) async fn compressed(
        &mut self,
        query: &Query,
        (head, object): (&Response, &Object),
        coding: Coding,
    ) -> Option<Message> {
        let (query, cache) = (
            query.for_part(object, Part::Coding(coding)),
            &self.proxy.cache,
        );
        let deadline = self.outcome.began + self.timeouts().response;
        let copy = match cache.look_up_part(&query, deadline).await {
            Lookup::Hit(found, _) => found.object?,
            Lookup::Fetch(claim, ..) => {
                let length = usize::try_from(object.head.length?).ok()?;
                let body = Body::of_content(&object.content, 0..length)?;
                let compressed = compress(coding, body, length).await?;
                let draft = Draft::of_part(object, Some(compressed.len() as u64));
                claim.store_bytes(draft, &compressed)?
            }
            Lookup::Absent(_) => return None,
        };
        self.answer_in(coding, head, &copy)
    }

    /// The filter then says what the coding is, in the head, and leaves the body alone.
    fn answer_in(&mut self, coding: Coding, head: &Response, copy: &Object) -> Option<Message> {
        let length = copy.head.length?;
        let body = Body::of_content(&copy.content, 0..length as usize)?;
        let mut head = head.clone();
        (head.length, head.body) = (Some(length), Framing::Length(length));
        self.stored_coding = Some(coding);
        Some(Message::new(Arc::new(head), body))
    }
}

/// On another thread, since a long body would hold up the worker's other clients.
async fn compress(coding: Coding, mut body: Body, length: usize) -> Option<Vec<u8>> {
    let job = compress_whole(coding, length)?;
    let whole = body.collect(length).await.ok()??;
    spawn_blocking(move || job(&whole)).await.ok()?
}
