//! The command line: one file for each subcommand.

mod api;
mod check;
mod completions;
mod demo;
mod explain;
mod kv;
mod reload;
mod run;
mod schema;
mod status;
mod terminal;

use std::error::Error;
use std::io::Write;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use crate::server::{hold_signals, logging};

type Outcome = Result<(), Box<dyn Error>>;

/// An edge load balancer.
#[derive(Parser)]
#[command(name = "cirque", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve, from a file or from flags
    Run(run::Run),
    /// Validate a configuration file
    Check(check::Check),
    /// Run the balancer and sample backends, on loopback
    Demo(demo::Demo),
    /// Serve the values of Redis keys over HTTP, from a local cache
    Kv(kv::Kv),
    /// Show what a configuration does with a request, and why, without sending it
    Explain(explain::Explain),
    /// Show the pools, backends, caches and certificates of a running balancer
    Status(status::Status),
    /// Have a running balancer read its file again, and wait for the result
    Reload(reload::Reload),
    /// Print the JSON Schema of the configuration file, for an editor
    Schema,
    /// Print a script that completes these commands in a shell
    Completions(completions::Completions),
}

pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    if matches!(command, Command::Run(_) | Command::Demo(_) | Command::Kv(_)) {
        hold_signals();
    }
    let outcome = match command {
        Command::Run(run) => run.execute(),
        Command::Check(check) => check.execute(),
        Command::Demo(demo) => demo.execute(),
        Command::Kv(kv) => kv.execute(),
        Command::Explain(explain) => explain.execute(),
        Command::Status(status) => status.execute(),
        Command::Reload(reload) => reload.execute(),
        Command::Schema => schema::execute(),
        Command::Completions(completions) => completions.execute(),
    };
    let Err(cause) = outcome else {
        return ExitCode::SUCCESS;
    };
    if cause.is::<status::Unhealthy>() {
        return status::Unhealthy::CODE.into();
    }
    let _ = writeln!(std::io::stderr(), "error: {cause}");
    ExitCode::FAILURE
}

/// Runs `work` on this thread, and waits for nothing that it leaves behind.
fn complete<T>(work: impl Future<Output = T>) -> std::io::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    Ok(result)
}

/// What every subcommand that serves has in common.
#[derive(Args)]
struct Serving {
    /// error, warn, info or debug
    #[arg(long, env = "RUST_LOG", default_value = "info", value_name = "LEVEL")]
    log_level: String,
}

impl Serving {
    /// Runs `control` on the control runtime, with the log open.
    fn until_done(&self, control: impl Future<Output = Outcome>) -> Outcome {
        let log = logging::start(&self.log_level)?;
        let outcome = complete(control)?;
        log.flush();
        outcome
    }
}
