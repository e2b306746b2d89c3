//! Certificates by ACME, from authorities on loopback.

mod challenges;
mod fleet;
mod names;
mod renewal;
pub mod setting;
mod storage;
