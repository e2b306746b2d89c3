//! HTTP/1 as it passes through.

mod differential;
mod half_close;
mod headers;
mod long_bodies;
mod long_uploads;
mod max_forwards;
mod requests;
mod responses;
mod reuse;
mod streaming;
mod targets;
mod via;
