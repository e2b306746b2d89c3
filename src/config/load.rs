//! The ways to get a [`Config`].

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use super::error::{Problem, Spot};
use super::file::{self, Entries, Extended, Optional, Shape};
use super::scope::{Environment, Scope};
use super::yaml::{At, Text};
use super::{Address, Admin, Config, Error, Secret, Store, convert, redact, value};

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

    /// One pool named `default`, with every default.
    pub fn from_flags(listen: &[SocketAddr], backends: &[String]) -> Result<Self, Error> {
        if listen.is_empty() || backends.is_empty() {
            return Err(Error::new(
                "at least one --listen and one --backend are needed",
            ));
        }
        let mut flags = Flags::default();
        let listeners = listen
            .iter()
            .map(|it| flags.add("--listen", it.to_string()));
        let listeners = Shape::List(At::nowhere(listeners.map(Shape::Text).collect())).into();
        let backends = backends.iter().map(|it| flags.add("--backend", it.clone()));
        let backends = backends.map(Shape::Text);
        let pool = file::Pool {
            backends: At::nowhere(backends.collect()).into(),
            ..Default::default()
        };
        let name = Text {
            raw: "default".into(),
            spot: Spot::default(),
        };
        let pools = Optional::from(At::nowhere(Entries(vec![(name, pool)])));
        let file = file::Config {
            listeners,
            pools,
            ..Default::default()
        };
        let config =
            convert::config(file, &Scope::default()).map_err(|problem| flags.blame(problem))?;
        let backends = config.pools.iter().flat_map(|pool| &pool.backends);
        for address in backends.map(|backend| &backend.address) {
            if let Some(own) = listen.iter().find(|own| leads_to(address, own)) {
                return Err(Error::new(format!(
                    "--backend {address} is the balancer itself, on {own}; give another --listen"
                )));
            }
        }
        Ok(config)
    }
}

impl Admin {
    /// Reads this section alone, so that a client of the API needs neither the balancer's private
    /// keys nor the rest of its environment. A `token` stands in for the file's.
    pub fn load(path: &Path, token: Option<&Secret>) -> Result<Self, Error> {
        let section = |file: file::Config, scope: &Scope| {
            let none = || Problem::new("there is no `admin` section, and so no admin API");
            let mut admin = file.admin.0.ok_or_else(none)?;
            if let Some(token) = token {
                let (raw, spot) = (token.expose().replace("${", "$${"), Spot::default());
                admin.value.token = Text { raw, spot }.into();
            }
            convert::admin(admin, scope)
        };
        load(path, section)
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

fn load<T>(
    path: &Path,
    convert: impl FnOnce(file::Config, &Scope) -> Result<T, Problem>,
) -> Result<T, Error> {
    let scope = Scope::new(Some(&|name| std::env::var(name)));
    (scope.load(path))
        .and_then(|Extended(file)| convert(file, &scope))
        .map_err(|problem| scope.refuse(problem))
}

fn leads_to(backend: &Address, listener: &SocketAddr) -> bool {
    let accepts = |to: SocketAddr| {
        let covered = listener.ip().is_unspecified() && listener.is_ipv4() == to.is_ipv4();
        to == *listener || covered && to.ip().is_loopback() && to.port() == listener.port()
    };
    match backend {
        Address::Ip(address) => accepts(*address),
        Address::Name { host, port } if host.trim_end_matches('.') == "localhost" => {
            accepts((Ipv4Addr::LOCALHOST, *port).into())
                || accepts((Ipv6Addr::LOCALHOST, *port).into())
        }
        Address::Name { .. } | Address::Unix(_) => false,
    }
}

/// The command line as a source in which each flag is a line.
#[derive(Default)]
pub(super) struct Flags(Vec<String>);

impl Flags {
    pub fn add(&mut self, flag: &str, raw: String) -> Text {
        self.0.push(format!("{flag} {}", raw.escape_debug()));
        Text {
            raw,
            spot: Spot {
                line: self.0.len(),
                ..Spot::default()
            },
        }
    }

    pub fn blame(&self, Problem { cause, spot, .. }: Problem) -> Error {
        match spot.line.checked_sub(1).and_then(|index| self.0.get(index)) {
            Some(flag) => Error::new(format!("{}: {cause}", redact::secrets(flag))),
            None => Error::new(cause),
        }
    }
}
