//! Settings that come from the command line, and from no file.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use super::error::{Problem, Spot};
use super::file::{self, Entries, Optional, Scalar, Shape};
use super::scope::Scope;
use super::yaml::{At, Text};
use super::{Address, Config, Error, convert, redact};

/// For HTTPS with certificates from ACME, whose terms have been accepted.
pub struct DomainFlags<'a> {
    pub domains: &'a [String],
    /// Where challenges are answered, and other requests redirected.
    pub listen_http: &'a [SocketAddr],
    pub email: Option<&'a str>,
    pub directory: Option<&'a str>,
    pub ca: Option<&'a Path>,
    pub dir: Option<&'a Path>,
}

impl Config {
    /// One pool named `default`, with every default.
    pub fn from_flags(listen: &[SocketAddr], backends: &[String]) -> Result<Self, Error> {
        let mut flags = Flags::default();
        let listeners = listen
            .iter()
            .map(|it| flags.listener("--listen", it))
            .collect();
        flags.config(listeners, backends)
    }

    /// The same, with HTTPS and HTTP/3 on `listen`.
    pub fn for_domains(
        listen: &[SocketAddr],
        backends: &[String],
        acme: &DomainFlags,
    ) -> Result<Self, Error> {
        let (mut flags, mut listeners) = (Flags::default(), Vec::new());
        for address in acme.listen_http {
            listeners.push(file::Listener {
                redirect_to_https: Shape::Text(fixed("true")).into(),
                ..flags.listener("--listen-http", address)
            });
        }
        for address in listen {
            let tls = file::ServerTls {
                acme: At::nowhere(flags.acme(acme)).into(),
                ..Default::default()
            };
            listeners.push(file::Listener {
                tls: At::nowhere(tls).into(),
                http3: Shape::Text(fixed("true")).into(),
                ..flags.listener("--listen", address)
            });
        }
        flags.config(listeners, backends)
    }
}

/// A value that no flag has given.
fn fixed(raw: &str) -> Text {
    let (raw, spot) = (raw.into(), Spot::default());
    Text { raw, spot }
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

    pub fn optional(&mut self, flag: &str, raw: Option<impl ToString>) -> Scalar {
        Optional(raw.map(|it| self.add(flag, it.to_string())))
    }

    fn listener(&mut self, flag: &str, address: &SocketAddr) -> file::Listener {
        file::Listener {
            address: self.add(flag, address.to_string()).into(),
            ..Default::default()
        }
    }

    fn acme(&mut self, given: &DomainFlags) -> file::Acme {
        let domains = given
            .domains
            .iter()
            .map(|it| self.add("--domain", it.clone()));
        file::Acme {
            accept_terms: fixed("true").into(),
            domains: Shape::List(At::nowhere(domains.collect())).into(),
            email: self.optional("--email", given.email),
            directory: self.optional("--acme-directory", given.directory),
            ca: self.optional("--acme-ca", given.ca.map(Path::display)),
            dir: self.optional("--acme-dir", given.dir.map(Path::display)),
            ..Default::default()
        }
    }

    fn config(
        mut self,
        listeners: Vec<file::Listener>,
        backends: &[String],
    ) -> Result<Config, Error> {
        if listeners.is_empty() || backends.is_empty() {
            return Err(Error::new(
                "at least one --listen and one --backend are needed",
            ));
        }
        let listeners = listeners
            .into_iter()
            .map(|it| Shape::Mapping(At::nowhere(it)));
        let backends = backends.iter().map(|it| self.add("--backend", it.clone()));
        let pool = file::Pool {
            backends: At::nowhere(backends.map(Shape::Text).collect()).into(),
            ..Default::default()
        };
        let file = file::Config {
            listeners: Shape::List(At::nowhere(listeners.collect())).into(),
            pools: At::nowhere(Entries(vec![(fixed("default"), pool)])).into(),
            ..Default::default()
        };
        let config = convert::config(file, &Scope::default()).map_err(|it| self.blame(it))?;
        let backends = config.pools.iter().flat_map(|pool| &pool.backends);
        for address in backends.map(|backend| &backend.address) {
            let mut own = config.listeners.iter().map(|it| it.address);
            if let Some(own) = own.find(|own| leads_to(address, own)) {
                return Err(Error::new(format!(
                    "--backend {address} is the balancer itself, on {own}; give another --listen"
                )));
            }
        }
        Ok(config)
    }

    pub fn blame(&self, Problem { cause, spot, .. }: Problem) -> Error {
        match spot.line.checked_sub(1).and_then(|index| self.0.get(index)) {
            Some(flag) => Error::new(format!("{}: {cause}", redact::secrets(flag))),
            None => Error::new(cause),
        }
    }
}
