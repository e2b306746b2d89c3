//! `tcp` listeners, and the PROXY protocol to backends.

mod affinity;
mod balancing;
mod commands;
mod lifetime;
mod limits;
mod postgres;
mod proxy_protocol;
mod receiver;
mod relaying;
mod reporting;
mod setting;
mod sni;
mod tls;
