//! Asks an auth server whether a request may pass. A 2xx lets it in, and a 3xx or 4xx is its answer.

use std::sync::Arc;

use http::{Method, StatusCode};
use tokio::time::Instant;

use super::{Identity, Verdict};
use crate::config::{ForwardAuth, Route};
use crate::digest::{Digest, digest};
use crate::proxy::Failure;
use crate::proxy::exchange::{Exchange, Purpose};
use crate::proxy::filters::headers;
use crate::upstream::client::RequestHead;
use crate::wire::{FieldSink, Fields, Known, Reply, Request, Response};

/// Of an answer that the client is to get.
const MAX_BODY: usize = 256 * 1024;

pub async fn check(
    exchange: &Exchange,
    route: &Route,
    settings: &ForwardAuth,
) -> Result<Verdict, Failure> {
    if exchange.purpose == Purpose::DryRun {
        return Ok(Verdict::Allow(Arc::default()));
    }
    let (request, began) = (auth_request(exchange, settings)?, Instant::now());
    let key = cache_key(exchange, route, settings, &request);
    let mut subrequest = exchange.subrequest(settings.pool, request);
    let cache = &exchange.proxy.auth_cache;
    // On a connection that is signed in, the answer depends on more than the request.
    let key = key.filter(|_| exchange.peer().private.get().is_none());
    if let Some(identity) = key.and_then(|key| cache.get(&key)) {
        return Ok(Verdict::Allow(identity));
    }
    let answer = subrequest
        .send(Default::default(), settings.timeout, MAX_BODY)
        .await;
    let (head, body) = answer.map_err(|_| Failure::AuthUnavailable)?;
    match head.status.as_u16() {
        200..300 => {
            let identity = Arc::new(identity(&head, settings));
            if let Some((key, ttl)) = key
                .zip(settings.cache)
                .filter(|_| identity.cookies.is_empty())
            {
                cache.insert(key, &identity, Some(began + ttl));
            }
            Ok(Verdict::Allow(identity))
        }
        300..500 => Ok(Verdict::Deny(
            Failure::AuthDenied,
            denial(exchange, settings, &head, body)?.into(),
        )),
        _ => Err(Failure::AuthUnavailable),
    }
}

/// The client's head without its body. What it asked for is told in the headers of both
/// conventions, Traefik's and nginx's, and none of them is left to the client.
fn auth_request(exchange: &Exchange, settings: &ForwardAuth) -> Result<Request, Failure> {
    let (request, target, variables) = (&exchange.request, exchange.target(), exchange.variables());
    let method = request.method.as_str().as_bytes();
    let url = [
        exchange.client().scheme(),
        b"://",
        request.authority(),
        &target,
    ]
    .concat();
    let original: [(_, &[u8]); 5] = [
        ("X-Forwarded-Method", method),
        ("X-Forwarded-Uri", &target),
        ("X-Original-Method", method),
        ("X-Original-URI", &target),
        ("X-Original-URL", &url),
    ];
    let mut fields = Fields::with_room();
    exchange.unfiltered_request_fields(&mut fields);
    fields.retain(|field| match field.known {
        Known::IfMatch | Known::IfNoneMatch | Known::IfRange | Known::Range => false,
        Known::IfModifiedSince | Known::IfUnmodifiedSince | Known::Expect => false,
        // With it, no two requests would ever be the same.
        Known::XRequestId => settings.cache.is_none(),
        _ => !original.iter().any(|(name, _)| field.may_pass_for(name)),
    });
    (original.iter()).for_each(|(name, value)| fields.field(name.as_bytes(), value));
    headers::apply_to_request(&settings.request_headers, &variables, &mut fields);
    let path = settings.path.render_target(&variables, b"");
    Ok(Request::new(
        Method::GET,
        &path.ok_or(Failure::PathEscapes)?,
        fields,
        0,
    ))
}

fn cache_key(
    exchange: &Exchange,
    route: &Route,
    settings: &ForwardAuth,
    request: &Request,
) -> Option<Digest> {
    let config = &exchange.snapshot.config;
    settings.cache.filter(|_| config.caches.auth.enabled)?;
    let names = [&route.place, &config.pools[settings.pool].name].into_iter();
    let names = names
        .chain(&settings.copy_headers)
        .chain(&settings.user_headers);
    let fields = request.fields.iter().flat_map(|it| [it.name, it.value]);
    Some(digest(
        names
            .map(String::as_bytes)
            .chain([request.target()])
            .chain(fields),
    ))
}

fn identity(answer: &Response, settings: &ForwardAuth) -> Identity {
    let mut copied = Fields::default();
    for name in &settings.copy_headers {
        (answer.fields.all_named(name)).for_each(|value| copied.field(name.as_bytes(), value));
    }
    let user = settings
        .user_headers
        .iter()
        .find_map(|name| answer.fields.named(name));
    Identity {
        user: user.unwrap_or_default().into(),
        cookies: answer.fields.all(Known::SetCookie).map(Vec::from).collect(),
        copied,
    }
}

/// `body` is `None` if it was too long.
fn denial(
    exchange: &Exchange,
    settings: &ForwardAuth,
    answer: &Response,
    body: Option<Vec<u8>>,
) -> Result<Reply, Failure> {
    if let Some(login) = settings
        .login
        .as_ref()
        .filter(|_| answer.status == StatusCode::UNAUTHORIZED)
    {
        let location = login
            .render_location(&exchange.variables())
            .ok_or(Failure::NoHost)?;
        let reply = Reply::redirect(StatusCode::FOUND, &location).with("Cache-Control", "no-store");
        return Ok((answer.fields.all(Known::SetCookie))
            .fold(reply, |reply, it| reply.with("Set-Cookie", it)));
    }
    let is_whole = body.is_some();
    let (mut fields, body) = (Fields::with_room(), body.unwrap_or_default());
    let kept = answer
        .fields
        .end_to_end()
        .filter(|it| is_whole || !it.describes_body());
    kept.for_each(|field| fields.copy(field));
    fields.content_length(body.len() as u64);
    Ok(Reply {
        status: answer.status,
        fields,
        body: body.into(),
    })
}
