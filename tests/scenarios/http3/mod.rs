//! HTTP/3 with clients.

mod connections;
mod draining;
mod limits;
mod malformed;
mod messages;
mod networks;
mod real_clients;
mod routes;
pub mod setting;
