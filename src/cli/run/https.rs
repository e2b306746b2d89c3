//! `cirque run --domain`

use std::env;
use std::error::Error;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use clap::Args;
use socket2::{Domain, Socket, Type};

use crate::config::{Config, DomainFlags, parse_address};

#[derive(Args)]
#[command(next_help_heading = "HTTPS without a file")]
pub struct Https {
    /// A name to obtain a certificate for, and serve over HTTPS; may be repeated
    #[arg(long, value_name = "NAME", conflicts_with = "config")]
    domain: Vec<String>,
    /// Agree to the certificate authority's terms of service
    #[arg(long, requires = "domain")]
    accept_terms: bool,
    /// Where the authority may write to
    #[arg(long, value_name = "ADDRESS", requires = "domain")]
    email: Option<String>,
    /// Where to answer challenges, and redirect to HTTPS; may be repeated [default: port 80]
    #[arg(long, value_name = "ADDR", value_parser = parse_address, requires = "domain")]
    listen_http: Vec<SocketAddr>,
    /// The authority's ACME directory [default: Let's Encrypt's]
    #[arg(long, value_name = "URL", requires = "domain")]
    acme_directory: Option<String>,
    /// The authorities to trust for that URL, in place of the system's
    #[arg(long, value_name = "FILE", requires = "domain")]
    acme_ca: Option<PathBuf>,
    /// Where certificates are kept [default: /var/lib/cirque/acme for root, or else
    /// ~/.local/share/cirque/acme]
    #[arg(long, value_name = "DIR", requires = "domain")]
    acme_dir: Option<PathBuf>,
}

impl Https {
    pub fn is_asked_for(&self) -> bool {
        !self.domain.is_empty()
    }

    pub fn config(
        &self,
        listen: &[SocketAddr],
        backends: &[String],
    ) -> Result<Config, Box<dyn Error>> {
        if !self.accept_terms {
            return Err(
                "--domain needs --accept-terms, which agrees to the authority's terms of service"
                    .into(),
            );
        }
        let dir = self.acme_dir.clone().or_else(users_own_dir);
        let flags = DomainFlags {
            domains: &self.domain,
            listen_http: &given_or_port(&self.listen_http, 80),
            email: self.email.as_deref(),
            directory: self.acme_directory.as_deref(),
            ca: self.acme_ca.as_deref(),
            dir: dir.as_deref(),
        };
        Ok(Config::for_domains(
            &given_or_port(listen, 443),
            backends,
            &flags,
        )?)
    }
}

/// On every address, of IPv6 too if the machine has that, since an authority tries it first.
fn given_or_port(given: &[SocketAddr], port: u16) -> Vec<SocketAddr> {
    let every: IpAddr = match Socket::new(Domain::IPV6, Type::STREAM, None) {
        Ok(_) => Ipv6Addr::UNSPECIFIED.into(),
        Err(_) => Ipv4Addr::UNSPECIFIED.into(),
    };
    match given {
        [] => vec![SocketAddr::new(every, port)],
        _ => given.into(),
    }
}

fn users_own_dir() -> Option<PathBuf> {
    let named = env::var_os("XDG_DATA_HOME").filter(|it| !it.is_empty());
    let data =
        (named.map(PathBuf::from)).or_else(|| Some(env::home_dir()?.join(".local/share")))?;
    (!nix::unistd::geteuid().is_root()).then(|| data.join("cirque/acme"))
}
