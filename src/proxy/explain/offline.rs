//! A proxy with a configuration's rules and none of its connections.

use std::io;
use std::sync::Arc;

use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;

use super::Head;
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

/// Its store is in the process, and its pools have no members to resolve, probe or dial.
pub async fn proxy(mut config: Config) -> io::Result<&'static Proxy> {
    config.store = config::Store::in_process().map_err(io::Error::other)?;
    config.access_log.to = LogTarget::None;
    let store = Shared::open(&config.store, &config.caches.session).await;
    let store = store.map_err(io::Error::other)?;
    let pins = Arc::new(Pins::new(Arc::clone(&store), &config.store));

    let (mut empty, tls) = (config.clone(), tls::Contexts::default());
    for pool in &mut empty.pools {
        pool.backends.clear();
    }
    let pools = Upstreams::new(&empty, Arc::clone(&store))
        .prepare(&empty, &tls, &Pools::new(), &Inheritance::default())
        .await;
    let current = Current::new(Snapshot::new(config, tls, pools, &pins));
    Ok(Proxy::new(current, AccessLog::start()?, store))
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
