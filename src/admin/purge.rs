//! `POST /cache/purge`.

use http::StatusCode;
use percent_encoding::percent_decode;
use serde_json::json;

use super::Admin;
use super::json::{done, error};
use crate::http_cache::{HttpCache, Purge, Purged};
use crate::wire::Reply;

const MAX_PURGES: usize = 100;

impl Admin {
    pub(super) async fn purge(&self, query: &[u8]) -> Reply {
        let purges = match purges(&self.proxy.cache, query) {
            Ok(purges) => purges,
            Err(cause) => return error(StatusCode::BAD_REQUEST, cause),
        };
        let Purged {
            responses,
            shared,
            durable,
        } = self.fleet.purge(purges).await;
        let mut answer = json!({"purged": responses, "shared": shared});
        durable.inspect(|durable| answer["durable"] = (*durable).into());
        let mut reply = done(answer);
        if !shared || durable == Some(false) {
            reply.status = StatusCode::ACCEPTED;
        }
        reply
    }
}

fn purges(cache: &HttpCache, query: &[u8]) -> Result<Vec<Purge>, &'static str> {
    let pairs = query.split(|&b| b == b'&').filter(|pair| !pair.is_empty());
    let (switches, pairs): (Vec<_>, Vec<_>) = pairs.partition(|pair| pair.starts_with(b"soft="));
    let is_soft = match switches[..] {
        [] | [b"soft=false"] => false,
        [b"soft=true"] => true,
        _ => return Err("give `soft` once, as `true` or `false`"),
    };
    let purges = pairs.into_iter().map(|pair| {
        let mut parts = pair.splitn(2, |&b| b == b'=');
        let [kind, value] = [(); 2].map(|()| parts.next().unwrap_or_default());
        cache.parse_purge(kind, &Vec::from_iter(percent_decode(value)))
    });
    let purges = purges.collect::<Result<Vec<_>, _>>()?;
    match purges.len() {
        1..=MAX_PURGES if is_soft => Ok(purges.into_iter().flatten().map(Purge::soft).collect()),
        1..=MAX_PURGES => Ok(purges.concat()),
        _ => Err("give from 1 to 100 of `url`, `prefix` and `tag`"),
    }
}
