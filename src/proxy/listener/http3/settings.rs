//! What a QUIC client is allowed, which is less while the memory budget is full.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use quinn::{Connection, ServerConfig, TransportConfig, VarInt};

use super::super::http2::settings::{STREAMS_UNDER_PRESSURE, WINDOW_UNDER_PRESSURE};
use crate::config::Limits;
use crate::memory::{self, Pressure};
use crate::tls::{self, Quic};
use crate::wire::http3::{CONNECTION_WINDOW, STREAM_WINDOW};

/// Three are needed, and a client may open a few that mean nothing.
const UNIDIRECTIONAL_STREAMS: u32 = 8;
/// For a client that has vanished. One that is there and idle is left to `client_timeout`.
const SILENCE_MILLIS: u32 = 30_000;
/// So that a request which waits for its backend outlasts the client's own idle timeout.
const KEEP_ALIVE: Duration = Duration::from_secs(10);
/// Clients whose first packet waits to be looked at, and what else is kept for them meanwhile.
const MAX_WAITING: usize = 4096;
const BUFFER_FOR_EACH_WAITING: u64 = 64 * 1024;
const BUFFER_FOR_ALL_WAITING: u64 = 8 << 20;

pub struct QuicSettings {
    tls: Quic,
    pub endpoint: ServerConfig,
}

impl QuicSettings {
    pub fn new() -> io::Result<Self> {
        let tls = Quic::new()?;
        let mut endpoint = ServerConfig::with_crypto(Arc::new(tls.clone()));
        endpoint
            .max_incoming(MAX_WAITING)
            .incoming_buffer_size(BUFFER_FOR_EACH_WAITING)
            .incoming_buffer_size_total(BUFFER_FOR_ALL_WAITING);
        Ok(Self { tls, endpoint })
    }

    pub(super) fn for_client(&self, server: &Arc<tls::Server>, limits: &Limits) -> ServerConfig {
        let (mut transport, (streams, window)) = (TransportConfig::default(), allowance(limits));
        transport
            .max_concurrent_bidi_streams(streams.into())
            .max_concurrent_uni_streams(UNIDIRECTIONAL_STREAMS.into())
            .stream_receive_window(STREAM_WINDOW.into())
            .receive_window(window.into())
            .send_window(window.into())
            .max_idle_timeout(Some(VarInt::from_u32(SILENCE_MILLIS).into()))
            .keep_alive_interval(Some(KEEP_ALIVE))
            .datagram_receive_buffer_size(None);
        let mut config = self.endpoint.clone();
        (config.crypto, config.transport) =
            (Arc::new(self.tls.for_server(server)), transport.into());
        config
    }
}

/// How many streams, and what window.
pub fn allowance(limits: &Limits) -> (u32, u32) {
    match memory::pressure() {
        Pressure::Full => (
            limits.streams.min(STREAMS_UNDER_PRESSURE),
            WINDOW_UNDER_PRESSURE,
        ),
        Pressure::Low | Pressure::High => (limits.streams, CONNECTION_WINDOW),
    }
}

/// What has been granted already stays granted.
pub fn allow(connection: &Connection, (streams, window): (u32, u32)) {
    connection.set_max_concurrent_bi_streams(streams.into());
    connection.set_receive_window(window.into());
    connection.set_send_window(window.into());
}
