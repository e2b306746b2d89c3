//! Backends that come and go: where they are found, their sessions, and orders to a whole fleet.

mod commands;
mod draining;
mod file;
mod orders;
mod restarts;
mod setting;
mod srv;
mod unknown_backends;
