//! A name and a password in `Authorization` (RFC 7617).

use std::sync::Arc;

use super::{Identity, Verdict};
use crate::config::BasicAuth;
use crate::digest::digest;
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::wire::{Known, Request};

/// As in Apache. SHA-crypt takes time by the square of a password's length.
const MAX_PASSWORD: usize = 256;

pub async fn check(exchange: &Exchange, settings: &BasicAuth) -> Result<Verdict, Failure> {
    if let Some((user, password)) = credentials(&exchange.request)
        && let Some(identity) = verify(exchange, settings, user, password).await?
    {
        return Ok(Verdict::Allow(identity));
    }
    let challenge = format!("Basic realm=\"{}\", charset=\"UTF-8\"", settings.realm);
    let reply = Failure::Unauthorized.reply_to(&exchange.request);
    Ok(Verdict::Deny(
        Failure::Unauthorized,
        reply.with("WWW-Authenticate", challenge).into(),
    ))
}

async fn verify(
    exchange: &Exchange,
    settings: &BasicAuth,
    user: String,
    password: Vec<u8>,
) -> Result<Option<Arc<Identity>>, Failure> {
    let own_hash = settings.users.get(&user);
    // An unknown name is given the same work, so that the time does not tell who has an account.
    let Some(hash) = own_hash.or(settings.users.values().next()) else {
        return Ok(None);
    };
    let key = digest([
        b"basic",
        user.as_bytes(),
        hash.expose().as_bytes(),
        &password,
    ]);
    let proxy = exchange.proxy;
    let cache = Some(&proxy.auth_cache).filter(|_| exchange.snapshot.config.caches.auth.enabled);
    if let Some(identity) = cache
        .filter(|_| own_hash.is_some())
        .and_then(|it| it.get(&key))
    {
        return Ok(Some(identity));
    }
    if !proxy.verifier.verify(&key, password, hash).await? || own_hash.is_none() {
        return Ok(None);
    }
    let identity = Arc::new(Identity {
        user: user.into(),
        ..Identity::default()
    });
    // The hash is part of the key, so a new password ends the entry's use.
    cache.inspect(|cache| cache.insert(key, &identity, None));
    Ok(Some(identity))
}

/// `None` if there are two sets, of which a backend might go by the one that was not checked.
fn credentials(request: &Request) -> Option<(String, Vec<u8>)> {
    let mut fields = request.fields.all(Known::Authorization);
    let value = fields.next().filter(|_| fields.next().is_none())?;
    let (scheme, encoded) = str::from_utf8(value).ok()?.split_once(' ')?;
    let decoded = openssl::base64::decode_block(encoded).ok();
    let mut user = decoded.filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    let password = user.split_off(memchr::memchr(b':', &user)?).split_off(1);
    (password.len() <= MAX_PASSWORD).then_some((String::from_utf8(user).ok()?, password))
}
