//! YAML to validated types.
//!
//! `source` turns a file into text, `yaml` turns the text into the types of `file`, whose values
//! are still text that knows its place, and `convert` checks them and fills in the defaults.

mod acme;
mod admin_target;
mod affinity;
mod caching;
mod condition;
mod convert;
mod diagnostic;
mod discovery;
mod error;
mod example;
mod file;
mod files;
mod flags;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod guard;
mod habits;
mod header_edits;
mod inputs;
mod keyspace;
mod kv_flags;
mod load;
mod model;
mod networks;
mod pem;
mod pool;
mod redact;
mod redis_url;
mod route;
mod schema;
mod scope;
mod secret;
mod source;
mod store;
mod store_alone;
mod tcp;
mod tls;
mod value;
mod wildcard;
mod yaml;

#[cfg(test)]
mod tests;

pub use acme::*;
pub use admin_target::AdminTarget;
pub use affinity::*;
pub use caching::*;
pub use condition::*;
pub use diagnostic::without_excerpt;
pub use discovery::*;
pub use error::Error;
pub use files::*;
pub use flags::DomainFlags;
pub use guard::*;
pub use header_edits::*;
pub use inputs::Inputs;
pub use keyspace::Keyspace;
pub use kv_flags::KvFlags;
pub use load::{parse_address, parse_duration};
pub use model::*;
pub use networks::Networks;
pub use pool::*;
pub use redact::is_secret_word;
pub use redis_url::RedisUrl;
pub use route::*;
pub use schema::schema;
pub use secret::{Secret, SecretBytes, Secrets};
pub use source::read as read_small_file;
pub use store::*;
pub use tcp::*;
pub use tls::*;
pub use value::{is_host_name, safe_name};
