//! The ways to name an admin API.

use std::error::Error;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use clap::Args;

use super::Api;
use crate::config::{AdminTarget, ClientTls, Secret};
use crate::tls;

const USUAL_ADDRESS: &str = "127.0.0.1:9090";

#[derive(Args)]
pub struct ApiFlags {
    /// The address of the admin API, after https:// if it has TLS [default: the file's, or 127.0.0.1:9090]
    #[arg(long, value_name = "HOST:PORT")]
    pub admin: Option<String>,
    /// The balancer's configuration file, from which to take the address and the token
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The bearer token. Other users can see a flag, but not the variable or the file
    #[arg(long, env = "CIRQUE_ADMIN_TOKEN", hide_env_values = true)]
    #[arg(allow_hyphen_values = true)]
    token: Option<String>,
    /// The authorities to trust for the admin API's certificate, in place of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// A client certificate to show it
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
}

impl ApiFlags {
    pub fn api(&self) -> Result<Api, Box<dyn Error>> {
        let given = self.token.as_deref().map(str::trim);
        let token = given.filter(|token| !token.is_empty()).map(Secret::new);
        let Some(file) = &self.config else {
            let address = self.admin.as_deref().unwrap_or(USUAL_ADDRESS);
            return Ok(Api::at(address, token, self.tls(None)?)?);
        };
        let AdminTarget {
            address,
            token,
            certificates,
        } = AdminTarget::load(file, token.as_ref())?;
        let tls = self.tls(certificates)?;
        match &self.admin {
            Some(address) => Ok(Api::at(address, token, tls)?),
            None if address.port() == 0 => {
                Err("the file leaves the admin port to chance; give it with --admin".into())
            }
            None => Ok(Api::at(&reachable(address).to_string(), token, tls)?),
        }
    }

    /// `own` are the certificates that the file gives the admin API.
    fn tls(&self, own: Option<Vec<u8>>) -> Result<Option<tls::Client>, Box<dyn Error>> {
        let settings = ClientTls::from_flags(
            self.ca.as_deref(),
            self.cert.as_deref(),
            self.key.as_deref(),
        )?;
        let is_https = self
            .admin
            .as_ref()
            .is_some_and(|it| it.starts_with("https://"));
        Ok(match own {
            None if !is_https && settings == ClientTls::default() => None,
            Some(_) if settings.ca.is_none() => Some(tls::Client::pinned(&ClientTls {
                ca: own,
                ..settings
            })?),
            _ => Some(tls::Client::for_backends(&settings)?),
        })
    }
}

fn reachable(bound: SocketAddr) -> SocketAddr {
    match bound {
        _ if !bound.ip().is_unspecified() => bound,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, bound.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, bound.port()).into(),
    }
}
