//! The ways to get a [`Config`].

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use super::error::Problem;
use super::file::{self, Extended};
use super::scope::{Environment, Scope};
use super::{Backend, ClientTls, Config, Error, Store, convert, value};

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        load(path, convert::config)
    }

    /// For a balancer inside a Pingora server, which has no listeners of its own.
    pub fn load_embedded(path: &Path) -> Result<Self, Error> {
        load(path, convert::embedded)
    }

    /// `path` names the file in errors, and anchors relative paths.
    pub fn parse(text: &str, path: &Path) -> Result<Self, Error> {
        Self::parse_in(text, path, &|name| std::env::var(name))
    }

    pub(super) fn parse_in(
        text: &str,
        path: &Path,
        environment: Environment,
    ) -> Result<Self, Error> {
        let scope = Scope::new(Some(environment));
        (scope.parse(path, text))
            .and_then(|Extended(file)| convert::config(file, &scope))
            .map_err(|problem| scope.refuse(problem))
    }
}

impl Backend {
    /// Those that a `discovery` file lists. `tls` is that of the pool's traffic.
    pub fn load_all(path: &Path, tls: Option<&ClientTls>) -> Result<Vec<Self>, Error> {
        let scope = Scope::default();
        convert::discovery::listed_in(path, tls, &scope).map_err(|problem| scope.refuse(problem))
    }
}

impl Store {
    /// What a file with no `store` gets.
    pub fn in_process() -> Result<Self, Error> {
        convert::default_store().map_err(|problem| Error::new(problem.cause))
    }
}

/// For a flag that takes a duration, as the file would have it.
pub fn parse_duration(text: &str) -> Result<Duration, Error> {
    value::duration(text).map_err(|problem| Error::new(problem.cause))
}

/// For a flag that takes an address to listen on.
pub fn parse_address(text: &str) -> Result<SocketAddr, Error> {
    value::listen_address(text).map_err(|problem| Error::new(problem.cause))
}

pub(super) fn load<T>(
    path: &Path,
    convert: impl FnOnce(file::Config, &Scope) -> Result<T, Problem>,
) -> Result<T, Error> {
    let scope = Scope::new(Some(&|name| std::env::var(name)));
    (scope.load(path))
        .and_then(|Extended(file)| convert(file, &scope))
        .map_err(|problem| scope.refuse(problem))
}
