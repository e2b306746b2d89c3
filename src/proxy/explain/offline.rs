//! A proxy with a configuration's rules and none of its connections.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;

use super::{Head, Question};
use crate::affinity::Pins;
use crate::config::{self, Config, Limits, LogTarget};
use crate::proxy::downstream::{Http1, Http2};
use crate::proxy::{Failure, Proxy};
use crate::routing::{Current, Snapshot};
use crate::store::Shared;
use crate::telemetry::AccessLog;
use crate::tls;
use crate::upstream::{Inheritance, Pools, Upstreams};
use crate::wire::{Request, Socket};

/// Its store is in the process, and its pools have no members to discover, resolve, probe or dial.
pub async fn proxy(mut config: Config) -> io::Result<&'static Proxy> {
    config.store = config::Store::in_process().map_err(io::Error::other)?;
    config.access_log.to = LogTarget::None;
    let store = Shared::open(&config.store, &config.caches.session).await;
    let store = store.map_err(io::Error::other)?;
    let pins = Arc::new(Pins::new(Arc::clone(&store), &config.store));

    let (mut empty, tls) = (config.clone(), tls::Contexts::default());
    for pool in &mut empty.pools {
        (pool.backends, pool.discovery) = (Vec::new(), None);
    }
    let pools = Upstreams::new(&empty, Arc::clone(&store))
        .prepare(&empty, &tls, &Pools::new(), &Inheritance::default())
        .await;
    let mut snapshot = Snapshot::new(config, tls, pools, &pins);
    // Listeners on port 0 may have one address, so each is given a made-up one of its own.
    for (address, number) in snapshot.addresses.iter_mut().zip(0..) {
        address.set_ip(Ipv4Addr::from_bits(number).into());
    }
    let current = Current::new(snapshot);
    Ok(Proxy::new(current, AccessLog::start()?, store))
}

/// The index of the listener that the request is taken to come by: the one that is named, or else
/// the first of its scheme, and if possible of its port.
pub fn listener(
    config: &Config,
    question: &Question,
    request: &Request,
) -> io::Result<Option<usize>> {
    let mut listeners = config.listeners.iter().enumerate();
    if question.listener.is_some() {
        let named = listeners.find(|(_, it)| it.name == question.listener);
        let unknown = || io::Error::other("no listener has the name that --listener gives");
        return named.map(|(index, _)| Some(index)).ok_or_else(unknown);
    }
    let port = request
        .port()
        .unwrap_or(if question.over_tls { 443 } else { 80 });
    // A listener that passes bytes on takes any scheme, and is told by its port alone.
    let is_fit = |it: &config::Listener| match it.serves_http() && !question.is_tcp {
        true => it.tls.is_some() == question.over_tls,
        false => it.tcp.is_some() && it.address.port() == port,
    };
    let of_scheme = listeners.filter(|(_, it)| is_fit(it));
    Ok((of_scheme.min_by_key(|(_, it)| it.address.port() != port)).map(|(index, _)| index))
}

/// Reads a head as a listener does.
pub async fn read(head: &Head, limits: &Limits) -> io::Result<Result<Request, Failure>> {
    let bytes = match head {
        Head::Http1(bytes) => bytes.clone(),
        Head::Http2 { head, has_body } => return Ok(Http2::read_head(head, *has_body, limits)),
    };
    let (mut client, server) = UnixStream::pair()?;
    tokio::spawn(async move { client.write_all(&bytes).await });
    // How fast a client sends is not in question.
    let limits = Limits {
        header_timeout: std::time::Duration::from_secs(10),
        ..*limits
    };
    Ok(Http1::new(Socket::Unix(server)).read_head(&limits).await)
}
