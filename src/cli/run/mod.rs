//! `cirque run`

mod https;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use clap::Args;

use self::https::Https;
use super::{Outcome, Serving};
use crate::config::{Config, parse_address};
use crate::server::{self, Options, Source};

const USUAL_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);

#[derive(Args)]
pub struct Run {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", required_unless_present = "backend")]
    config: Option<PathBuf>,
    /// An address to serve on, without a file; may be repeated [default: 127.0.0.1:8080, or port 443
    /// with --domain]
    #[arg(long, value_name = "ADDR", value_parser = parse_address, conflicts_with = "config")]
    listen: Vec<SocketAddr>,
    /// A backend, without a file; may be repeated
    #[arg(long, value_name = "ADDR", conflicts_with = "config")]
    backend: Vec<String>,
    /// Go into the background once serving
    #[arg(long)]
    daemon: bool,
    /// Where to write the process id, in place of the file's `pid_file`
    #[arg(long, value_name = "FILE")]
    pid_file: Option<PathBuf>,
    /// Where the log goes once serving, in place of standard error
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
    #[command(flatten)]
    serving: Serving,
    #[command(flatten)]
    https: Https,
}

impl Run {
    pub fn execute(self) -> Outcome {
        let source = match self.config {
            Some(file) => Source::File(file),
            None if self.https.is_asked_for() => {
                self.https.config(&self.listen, &self.backend)?.into()
            }
            None if self.listen.is_empty() => {
                Config::from_flags(&[USUAL_ADDRESS], &self.backend)?.into()
            }
            None => Config::from_flags(&self.listen, &self.backend)?.into(),
        };
        let options = Options {
            daemon: self.daemon,
            pid_file: self.pid_file,
            log_file: self.log_file,
        };
        let running = server::run(source, options, |_| {});
        self.serving.until_done(async { Ok(running.await?) })
    }
}
