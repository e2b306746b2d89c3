//! What an HTTP/2 client is allowed, which is less if it connects while the memory budget is full.

use h2::server::Builder;

use crate::config::Config;
use crate::memory::{self, Pressure, Refusal, SMALL_BUFFER};

/// An upload moves at most this much in each round trip.
const STREAM_WINDOW: u32 = 1 << 20;
/// The most that all the uploads of one connection can leave waiting for their backends.
pub const CONNECTION_WINDOW: u32 = 16 << 20;
pub const WINDOW_UNDER_PRESSURE: u32 = 512 * 1024;
/// About as many as a browser has HTTP/1 connections.
pub const STREAMS_UNDER_PRESSURE: u32 = 8;

pub fn settings(config: &Config, is_restricted: bool) -> Builder {
    let (limits, mut settings) = (&config.limits, Builder::new());
    settings
        .max_concurrent_streams(limits.streams)
        // A browser that leaves a page cancels all its streams at once.
        .max_pending_accept_reset_streams(limits.streams as usize)
        // What is over this is refused unseen, so the limit itself is left to `read_head`.
        .max_header_list_size(2 * limits.header_size as u32)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        // Whoever sends holds a batch of its own, so `h2` need not hold a second one.
        .max_send_buffer_size(SMALL_BUFFER);
    if is_restricted {
        settings
            .max_concurrent_streams(limits.streams.min(STREAMS_UNDER_PRESSURE))
            .initial_window_size(WINDOW_UNDER_PRESSURE / STREAMS_UNDER_PRESSURE)
            .initial_connection_window_size(WINDOW_UNDER_PRESSURE);
    }
    if config.express {
        settings.enable_connect_protocol();
    }
    settings
}

/// Whether a connection that is serving this many streams may begin another.
pub fn has_room(serving: usize, most: usize) -> bool {
    // Twice as many as a new connection is allowed, since a reset stream takes a moment to end.
    if serving >= 2 * STREAMS_UNDER_PRESSURE as usize && memory::pressure() == Pressure::Full {
        memory::count(Refusal::Stream);
        return false;
    }
    serving < most
}
