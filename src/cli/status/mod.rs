//! `cirque status`

mod certificates;
mod drained;
mod report;
mod stats;

use std::time::Duration;

use clap::Args;
use serde::Deserialize;

use self::stats::Stats;
use super::api::ApiFlags;
use super::{Outcome, complete, terminal};

const LIMIT: Duration = Duration::from_secs(5);
const DRAIN_LIMIT: Duration = Duration::from_secs(3600);

#[derive(Args)]
#[command(after_help = "Exits with 0 if all is well, 3 if it shows a problem, \
                        and 1 if the balancer could not be asked.")]
pub struct Status {
    #[command(flatten)]
    flags: ApiFlags,
    /// Wait until this backend has no sessions, requests or connections left
    #[arg(long, value_name = "POOL/BACKEND", value_parser = drained::Backend::parse)]
    wait_drained: Option<drained::Backend>,
    /// How long to wait in all [default: 5s, or 1h with --wait-drained]
    #[arg(long, value_name = "DURATION")]
    #[arg(value_parser = crate::config::parse_duration)]
    timeout: Option<Duration>,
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
        let api = self.flags.api()?;
        if let Some(backend) = &self.wait_drained {
            return drained::wait(
                &api,
                backend,
                self.timeout.unwrap_or(DRAIN_LIMIT),
                self.json,
            );
        }
        let inert = |cause: String| terminal::inert(&cause);
        let (mut page, is_ready) =
            complete(api.survey(self.timeout.unwrap_or(LIMIT)))?.map_err(inert)?;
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
}
