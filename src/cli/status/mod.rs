//! `cirque status`

mod certificates;
mod report;
mod stats;

use std::time::Duration;

use clap::Args;
use serde::Deserialize;

use self::stats::Stats;
use super::api::ApiFlags;
use super::{Outcome, complete, terminal};

#[derive(Args)]
#[command(after_help = "Exits with 0 if all is well, 3 if it shows a problem, \
                        and 1 if the balancer could not be asked.")]
pub struct Status {
    #[command(flatten)]
    flags: ApiFlags,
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
        let api = self.flags.api()?;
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
}
