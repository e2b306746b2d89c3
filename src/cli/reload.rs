//! `cirque reload`

use std::time::Duration;

use clap::Args;

use super::api::ApiFlags;
use super::{Outcome, complete, terminal};
use crate::server::{Processes, request_reload};

#[derive(Args)]
#[command(after_help = "Exits with 0 once the new configuration serves, \
                        and 1 if it is refused or the balancer could not be asked.")]
#[command(mut_arg("config", |flag| flag.help(
    "The file that the balancer runs from. If none on this machine does, its admin API is asked"
)))]
pub struct Reload {
    /// The id of the balancer's process, on this machine
    #[arg(long, conflicts_with_all = ["admin", "config"])]
    pid: Option<u32>,
    #[command(flatten)]
    flags: ApiFlags,
    /// How long to wait for the result
    #[arg(long, value_name = "DURATION", default_value = "1m")]
    #[arg(value_parser = crate::config::parse_duration)]
    timeout: Duration,
}

impl Reload {
    pub fn execute(self) -> Outcome {
        // A diagnostic has several lines.
        let inert = |text: String| text.lines().map(terminal::inert).collect::<Vec<_>>();
        complete(self.reload())?.map_err(|cause| inert(cause.to_string()).join("\n").into())
    }

    async fn reload(&self) -> Outcome {
        let processes = match (self.pid, &self.flags.config, &self.flags.admin) {
            (Some(pid), ..) => Processes::WithId(pid),
            (None, Some(file), None) => Processes::WithFile(file),
            _ => return self.ask_api().await,
        };
        let results = request_reload(processes, self.timeout).await?;
        if results.is_empty() {
            return self.without_process(processes).await;
        }
        let mut failures = Vec::new();
        for (pid, result) in results {
            match result {
                Ok(()) => terminal::print(format!("process {pid} has reloaded\n"))?,
                Err(cause) => failures.push(format!("process {pid} {cause}")),
            }
        }
        match failures.is_empty() {
            true => Ok(()),
            false => Err(failures.join("\n").into()),
        }
    }

    async fn without_process(&self, processes: Processes<'_>) -> Outcome {
        const NONE: &str = "no Cirque that this user may reload";
        match processes {
            Processes::WithId(pid) => {
                let advice = "one that is older than this command takes only SIGHUP";
                Err(format!("{NONE} has the id {pid}; {advice}").into())
            }
            Processes::WithFile(file) => self.ask_api().await.map_err(|cause| {
                let file = file.display();
                format!("{NONE} runs here from {file}, so its admin API was tried: {cause}").into()
            }),
        }
    }

    async fn ask_api(&self) -> Outcome {
        let api = self.flags.api()?;
        api.reload(self.timeout).await?;
        terminal::print(format!("{} has reloaded\n", api.address))
    }
}
