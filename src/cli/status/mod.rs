//! `cirque status`

mod api;
mod report;
mod stats;

use std::error::Error;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use serde::Deserialize;

use self::api::Api;
use self::stats::Stats;
use super::{Outcome, complete, terminal};
use crate::config::{Admin, Secret};

const USUAL_ADDRESS: &str = "127.0.0.1:9090";

#[derive(Args)]
#[command(after_help = "Exits with 0 if all is well, 3 if it shows a problem, \
                        and 1 if the balancer could not be asked.")]
pub struct Status {
    /// The address of the admin API [default: the file's, or 127.0.0.1:9090]
    #[arg(long, value_name = "HOST:PORT")]
    admin: Option<String>,
    /// A configuration file, from which to take the address and the token
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The bearer token. Other users can see a flag, but not the variable or the file
    #[arg(long, env = "CIRQUE_ADMIN_TOKEN", hide_env_values = true)]
    #[arg(allow_hyphen_values = true)]
    token: Option<String>,
    /// How long to wait in all
    #[arg(long, value_name = "DURATION", default_value = "5s")]
    #[arg(value_parser = crate::config::parse_duration)]
    timeout: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The report has been printed, and shows a problem.
#[derive(Debug, thiserror::Error)]
#[error("the balancer has a problem")]
pub struct Unhealthy;

impl Unhealthy {
    pub const CODE: u8 = 3;
}

impl Status {
    pub fn execute(self) -> Outcome {
        let api = self.api()?;
        let inert = |cause: String| terminal::inert(&cause);
        let (mut page, is_ready) = complete(api.survey(self.timeout))?.map_err(inert)?;
        let stats = Stats::deserialize(&page).map_err(|_| api.is_no_balancer())?;
        let problems = stats.problems(is_ready);
        if self.json {
            page.insert("problems".into(), problems.clone().into());
            terminal::print_json(&page)?;
        } else {
            terminal::print(report::text(&stats, &problems))?;
        }
        if problems.is_empty() {
            Ok(())
        } else {
            Err(Unhealthy.into())
        }
    }

    fn api(&self) -> Result<Api, Box<dyn Error>> {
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
