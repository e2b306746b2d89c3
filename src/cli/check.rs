//! `cirque check`

use std::path::PathBuf;

use clap::Args;

use super::{Outcome, terminal};
use crate::config::Config;
use crate::server;

#[derive(Args)]
pub struct Check {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

impl Check {
    pub fn execute(self) -> Outcome {
        let config = Config::load(&self.config)?;
        config
            .warnings
            .iter()
            .for_each(|warning| eprintln!("warning: {warning}"));
        server::check(&config)?;
        let backends: usize = config.pools.iter().map(|pool| pool.backends.len()).sum();
        terminal::print(format!(
            "{} is valid (listeners: {}, routes: {}, pools: {}, backends: {backends})\n",
            self.config.display(),
            config.listeners.len(),
            config.routes.len(),
            config.pools.len(),
        ))
    }
}
