//! `cirque completions`

use clap::{Args, CommandFactory};
use clap_complete::Shell;

use super::{Cli, Outcome, terminal};

#[derive(Args)]
pub struct Completions {
    /// The shell that is to read the script
    shell: Shell,
}

impl Completions {
    pub fn execute(self) -> Outcome {
        // The generator panics on a write that fails.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "cirque", &mut script);
        terminal::print(script)
    }
}
