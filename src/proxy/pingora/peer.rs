//! A chosen backend as Pingora's `HttpPeer`.

use std::sync::Arc;
use std::time::Duration;

use pingora::Result;
use pingora::upstreams::peer::{HttpPeer, HttpUpstreamRequestPolicy};
use xxhash_rust::xxh3::xxh3_64;

use super::backend::BackendSocket;
use crate::config::{Protocol, Timeouts};
use crate::proxy::Failure;
use crate::upstream::{Dispatch, Endpoint, Socket};
use crate::wire::Shared;

/// Pingora opens fewer if the backend asks for that.
const HTTP2_STREAMS: usize = 100;

/// For Pingora to connect to, or to find in its pool.
pub fn to_dial(dispatch: &Dispatch, timeouts: &Timeouts) -> Result<Box<HttpPeer>> {
    let endpoint = &dispatch.connecting().ok_or(Failure::NoBackend)?.endpoint;
    let pool = &dispatch.pool().settings;
    let mut peer = at(endpoint, endpoint.tls().is_some())?;
    // Pingora shares connections within a group. Pools may trust different authorities.
    let (group, idle_timeout) = match pool.connections.enabled && dispatch.private.is_none() {
        true => (xxh3_64(pool.name.as_bytes()), pool.connections.idle_timeout),
        false => (fastrand::u64(..), Duration::ZERO),
    };
    peer.group_key = group;
    let options = &mut peer.options;
    options.total_connection_timeout = Some(timeouts.connect);
    options.read_timeout = Some(timeouts.response);
    options.write_timeout = Some(timeouts.response);
    options.idle_timeout = Some(idle_timeout);
    if pool.protocol == Protocol::Http2 {
        options.set_http_version(2, 2);
        options.max_h2_streams = HTTP2_STREAMS;
    }
    if let Some(tls) = endpoint.tls() {
        tls.configure(&mut peer);
    }
    Ok(peer)
}

/// For a backend to which a connection is open already, with any TLS done. Pingora is given that,
/// and keeps nothing for later.
pub fn connected(dispatch: &Dispatch, socket: Shared<BackendSocket>) -> Result<Box<HttpPeer>> {
    let mut peer = at(
        &dispatch.member().ok_or(Failure::NoBackend)?.endpoint,
        false,
    )?;
    peer.options.custom_l4 = Some(Arc::new(socket));
    peer.options.idle_timeout = Some(Duration::ZERO);
    Ok(peer)
}

fn at(endpoint: &Endpoint, tls: bool) -> Result<Box<HttpPeer>> {
    let name = endpoint.server_name().unwrap_or_default().to_owned();
    let mut peer = match &endpoint.socket {
        Socket::Ip(address) => HttpPeer::new(address, tls, name),
        Socket::Unix(path) => HttpPeer::new_uds(&path.to_string_lossy(), tls, name)?,
    };
    // The exchange has dropped the fields that are for one hop.
    peer.options.http_upstream_request_policy = HttpUpstreamRequestPolicy::preserve();
    Ok(Box::new(peer))
}
