//! One line for each request.

mod format;
mod mask;

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

pub use self::mask::masked;
use super::Spool;
use crate::config::{self, LogFormat, LogTarget};
use crate::wire::Request;

pub struct Entry<'a> {
    pub client: &'a str,
    /// `None` when no valid head arrived.
    pub request: Option<&'a Request>,
    /// The URL parameters that hold session ids.
    pub secret_parameters: &'a [String],
    pub request_id: Option<&'a str>,
    pub status: u16,
    pub body_bytes: u64,
    pub took: Duration,
    pub pool: Option<&'a str>,
    pub backend: Option<&'a str>,
    pub cache: Option<&'a str>,
    pub lane: &'static str,
    pub failure: Option<&'static str>,
}

pub struct AccessLog {
    pub spool: Spool,
}

impl AccessLog {
    pub fn start() -> io::Result<Self> {
        let spool = Spool::start("access-log", Box::new(io::sink()))?;
        Ok(Self { spool })
    }

    /// Opens a target for [`Spool::redirect`].
    pub fn open(target: &LogTarget) -> io::Result<Box<dyn Write + Send>> {
        Ok(match target {
            LogTarget::None => Box::new(io::sink()),
            LogTarget::Stdout => Box::new(io::stdout()),
            LogTarget::File(path) => {
                let file = OpenOptions::new().create(true).append(true).open(path);
                Box::new(file.map_err(|cause| cannot_open(path, &cause))?)
            }
        })
    }

    pub fn write<'a>(&self, settings: &config::AccessLog, entry: impl FnOnce() -> Entry<'a>) {
        if settings.to == LogTarget::None {
            return;
        }
        let format = match settings.format {
            LogFormat::Combined => format::combined,
            LogFormat::Json => format::json,
        };
        self.spool.append(|line| format(&entry(), line));
    }
}

fn cannot_open(path: &Path, cause: &io::Error) -> io::Error {
    let message = format!("cannot open the access log {}: {cause}", path.display());
    io::Error::new(cause.kind(), message)
}
