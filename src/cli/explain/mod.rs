//! `cirque explain`

mod request;
mod text;

use std::path::PathBuf;

use clap::Args;

use super::{Outcome, complete, terminal};
use crate::config::Config;
use crate::proxy::explain::explain;

#[derive(Args)]
pub struct Explain {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    #[command(flatten)]
    request: request::Request,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Explain {
    pub fn execute(self) -> Outcome {
        let question = self.request.question()?;
        let explanation = complete(explain(Config::load(&self.config)?, question))??;
        if self.json {
            terminal::print_json(&explanation)
        } else {
            terminal::print(text::of(&explanation))
        }
    }
}
