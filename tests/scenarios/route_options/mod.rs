//! What a route does to a request and its response.

pub mod compression;
mod edits;
mod rate_limit;
