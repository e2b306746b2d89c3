//! Scenarios, run against real servers on loopback.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod access_log;
mod acme;
mod admin;
mod affinity;
mod backends;
mod caches;
mod cli;
mod clients;
mod cluster;
mod commands;
mod connect;
mod demo;
mod discovery;
mod dns;
mod exhaustion;
mod failures;
mod harness;
mod http2;
mod http3;
mod http_cache;
mod kv;
mod library;
mod limits;
mod manual;
mod monitoring;
mod pairings;
#[cfg(feature = "peers")]
mod peers;
mod protocol;
mod real_clients;
mod release;
mod reload;
mod route_options;
mod routes;
mod routing;
mod service;
mod shutdown;
mod store;
mod streams;
mod tcp;
mod tls;
mod traces;
mod upgrade;
