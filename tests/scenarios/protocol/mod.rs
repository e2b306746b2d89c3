//! HTTP/1 as it passes through.

mod differential;
mod headers;
mod long_bodies;
mod requests;
mod responses;
mod reuse;
mod streaming;
