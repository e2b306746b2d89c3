//! The ways to name an admin API.

use std::error::Error;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use clap::Args;

use super::Api;
use crate::config::{Admin, Secret};

const USUAL_ADDRESS: &str = "127.0.0.1:9090";

#[derive(Args)]
pub struct ApiFlags {
    /// The address of the admin API [default: the file's, or 127.0.0.1:9090]
    #[arg(long, value_name = "HOST:PORT")]
    pub admin: Option<String>,
    /// The balancer's configuration file, from which to take the address and the token
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The bearer token. Other users can see a flag, but not the variable or the file
    #[arg(long, env = "CIRQUE_ADMIN_TOKEN", hide_env_values = true)]
    #[arg(allow_hyphen_values = true)]
    token: Option<String>,
}

impl ApiFlags {
    pub fn api(&self) -> Result<Api, Box<dyn Error>> {
        let given = self.token.as_deref().map(str::trim);
        let token = given.filter(|token| !token.is_empty()).map(Secret::new);
        let Some(file) = &self.config else {
            return Ok(Api::at(
                self.admin.as_deref().unwrap_or(USUAL_ADDRESS),
                token,
            )?);
        };
        let Admin { address, token, .. } = Admin::load(file, token.as_ref())?;
        match &self.admin {
            Some(address) => Ok(Api::at(address, token)?),
            None if address.port() == 0 => {
                Err("the file leaves the admin port to chance; give it with --admin".into())
            }
            None => Ok(Api::at(&reachable(address).to_string(), token)?),
        }
    }
}

fn reachable(bound: SocketAddr) -> SocketAddr {
    match bound {
        _ if !bound.ip().is_unspecified() => bound,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, bound.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, bound.port()).into(),
    }
}
