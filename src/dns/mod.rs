//! The addresses of host names, for backends and for Redis, kept up to date in the background.

mod resolver;
mod watched;

pub use self::resolver::{Question, Resolver};
pub use self::watched::{LONGEST_TTL, SHORTEST_TTL, Watched};
