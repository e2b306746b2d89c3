//! Who may ask.

use std::net::IpAddr;

use http::StatusCode;
use http::uri::Authority;
use subtle::ConstantTimeEq;

use super::json::error;
use crate::config::Secret;
use crate::wire::{Reply, Request};

/// What a request would come by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Liveness or readiness. A supervisor has no token, and sends whatever Host it likes.
    Probe,
    /// The dashboard's files, which hold no data. A browser cannot send a token for them.
    Page,
    /// Anything else.
    Data,
}

pub fn refusal(request: &Request, access: Access, token: Option<&Secret>) -> Option<Reply> {
    if access == Access::Probe {
        return None;
    }
    // Loopback is no fence against a page in a browser on this machine. One whose own name has been
    // made to resolve to loopback even counts as of the same origin, and only its Host tells.
    if token.is_none() && !names_loopback(request.authority()) {
        let cause = "without `admin.token`, the Host must be localhost or a loopback address";
        return Some(error(StatusCode::FORBIDDEN, cause));
    }
    // A link from elsewhere may be followed: it has no Origin, and changes nothing.
    let is_link = request.fields.named("origin").is_none()
        && (request.fields.named("sec-fetch-mode")).is_none_or(|mode| mode == b"navigate");
    let reads_by_script = token.is_none() && !is_link;
    if (reads_by_script || !request.method.is_safe()) && is_from_another_origin(request) {
        let cause = "a page of another origin may not use the admin API";
        return Some(error(StatusCode::FORBIDDEN, cause));
    }
    if access == Access::Data && token.is_some_and(|token| !bears(request, token)) {
        let refusal = error(StatusCode::UNAUTHORIZED, "a valid bearer token is required");
        return Some(refusal.with("WWW-Authenticate", "Bearer"));
    }
    None
}

/// On any port, since a tunnel has its own. Only HTTP/1.0 may name no host, and no browser does so.
fn names_loopback(authority: &[u8]) -> bool {
    let Ok(parsed) = Authority::try_from(authority) else {
        return authority.is_empty();
    };
    let host = parsed.host().to_ascii_lowercase();
    if let Ok(address) = host.trim_matches(['[', ']']).parse::<IpAddr>() {
        return address.to_canonical().is_loopback();
    }
    // RFC 6761 keeps every name under `localhost` for loopback.
    host.strip_suffix('.').unwrap_or(&host).rsplit('.').next() == Some("localhost")
}

/// The browser's own word comes first, because a proxy in front may have rewritten the Host.
fn is_from_another_origin(request: &Request) -> bool {
    if let Some(site) = request.fields.named("sec-fetch-site") {
        return !matches!(site, b"same-origin" | b"none");
    }
    request.fields.named("origin").is_some_and(|origin| {
        let authority = (origin.strip_prefix(b"http://")).or(origin.strip_prefix(b"https://"));
        !authority.is_some_and(|authority| authority.eq_ignore_ascii_case(request.authority()))
    })
}

fn bears(request: &Request, token: &Secret) -> bool {
    let credentials = request.fields.named("authorization").unwrap_or_default();
    credentials
        .split_at_checked("bearer ".len())
        .is_some_and(|(scheme, given)| {
            // Digests are compared, so that not even the token's length shows in the time taken.
            let [given, token] =
                [given.trim_ascii(), token.expose().as_bytes()].map(openssl::sha::sha256);
            scheme.eq_ignore_ascii_case(b"bearer ") && bool::from(given.ct_eq(&token))
        })
}
