//! Which protocols a request may switch to.

use http::{StatusCode, Version};

use super::Exchange;
use crate::config::Route;
use crate::proxy::Failure;
use crate::wire::{FieldSink, Known, Request, Response, websocket};

/// Those that the client asks for and the route allows, as the value of `Upgrade`.
pub fn offer(route: &Route, request: &Request) -> Option<Box<[u8]>> {
    request.fields.get(Known::Upgrade)?;
    allowed_among(route, request.upgrades())
}

fn allowed_among<'a>(route: &Route, names: impl Iterator<Item = &'a [u8]>) -> Option<Box<[u8]>> {
    let listed = route.upgrades.iter().map(|name| name.as_bytes());
    let allowed = listed.chain([websocket::PROTOCOL]);
    // In the route's spelling, since some servers compare it to the letter.
    let spell = |asked: &[u8]| (allowed.clone()).find(|name| name.eq_ignore_ascii_case(asked));
    let offered: Vec<_> = names.filter_map(spell).collect();
    (!offered.is_empty()).then(|| offered.join(&b", "[..]).into())
}

pub fn write_fields(protocols: &[u8], out: &mut impl FieldSink) {
    out.field(b"Connection", b"Upgrade");
    out.field(b"Upgrade", protocols);
}

impl Exchange {
    pub(super) fn is_tunnel(&self) -> bool {
        self.outcome.status == Some(StatusCode::SWITCHING_PROTOCOLS.as_u16())
    }

    /// A WebSocket client that closes its half of a connection has gone. One that ends its half of
    /// an HTTP/2 stream still waits for the server's closing frame, and an HTTP/2 backend would
    /// lose the client's last frames to a reset.
    pub fn closes_when_client_does(&self) -> bool {
        self.is_tunnel()
            && self.upgrade.as_deref() == Some(websocket::PROTOCOL)
            && self.request.version != Version::HTTP_2
            && !self.has_http2_backends()
    }

    /// The `Upgrade` to send to the client: what a 101 switches to, or what a 426 asks for and the
    /// route would allow (RFC 9110, section 7.8).
    pub(super) fn upgrade_in(&self, response: &Response) -> Option<Box<[u8]>> {
        match response.status {
            StatusCode::SWITCHING_PROTOCOLS => self.agreed_protocol(response).map(Box::from),
            StatusCode::UPGRADE_REQUIRED if self.request.version == Version::HTTP_11 => {
                allowed_among(self.route()?, response.fields.list(Known::Upgrade))
            }
            _ => None,
        }
    }

    /// The protocol that a 101 switches to, if the backend was offered it.
    fn agreed_protocol(&self, response: &Response) -> Option<&[u8]> {
        let mut offered = self.upgrade.as_deref()?.split(|&b| b == b',');
        let chosen = response.fields.get(Known::Upgrade);
        let is_chosen = |name: &[u8]| chosen.is_none_or(|it| it.eq_ignore_ascii_case(name));
        offered.find_map(|name| Some(name.trim_ascii()).filter(|name| is_chosen(name)))
    }

    pub(super) fn check_upgrade(&self, response: &Response) -> Result<(), Failure> {
        if response.is_upgrade() && self.agreed_protocol(response).is_none() {
            return Err(Failure::BadResponse);
        }
        // An HTTP/2 client would take any success for the start of its tunnel.
        let is_extended_connect = self.upgrade.is_some() && self.request.version == Version::HTTP_2;
        if is_extended_connect && response.status.is_success() {
            return Err(Failure::UpgradeIgnored);
        }
        Ok(())
    }
}
