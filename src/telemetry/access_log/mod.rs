//! One line for each request, and for each TCP connection.

mod format;
mod mask;
mod syslog;

use std::io;
use std::path::Path;
use std::time::Duration;

pub use self::format::this_second;
pub use self::mask::masked;
use self::syslog::Syslog;
use super::{LogFile, Output, Spool};
use crate::config::{self, LogFormat, LogTarget};
use crate::template::Values;
use crate::wire::Request;

pub struct Entry<'a> {
    pub client: &'a str,
    /// `None` when no valid head arrived.
    pub request: Option<&'a Request>,
    /// The URL parameters that hold session ids.
    pub secret_parameters: &'a [String],
    pub request_id: Option<&'a str>,
    /// Whom `auth` has let in.
    pub user: Option<&'a [u8]>,
    pub status: u16,
    pub body_bytes: u64,
    pub took: Duration,
    pub route: Option<&'a str>,
    pub pool: Option<&'a str>,
    pub backend: Option<&'a str>,
    pub cache: Option<&'a str>,
    pub lane: &'static str,
    pub failure: Option<&'static str>,
    /// Set if the request's spans are recorded.
    pub trace_id: Option<String>,
    /// Set for a TCP connection.
    pub tcp: Option<TcpEntry<'a>>,
    /// For a format of the user's own.
    pub variables: &'a dyn Values,
}

#[derive(Clone, Copy)]
pub struct TcpEntry<'a> {
    pub bytes_received: u64,
    /// A valid host name.
    pub server_name: Option<&'a str>,
}

pub struct AccessLog {
    pub spool: Spool,
}

impl AccessLog {
    pub fn start() -> io::Result<Self> {
        let spool = Spool::start("access log", Box::new(io::sink()))?;
        Ok(Self { spool })
    }

    /// Opens a target for [`Spool::redirect`].
    pub fn open(target: &LogTarget) -> io::Result<Box<dyn Output>> {
        Ok(match target {
            LogTarget::None => Box::new(io::sink()),
            LogTarget::Stdout => Box::new(LogFile::stdout()),
            LogTarget::Syslog(settings) => Box::new(Syslog::new(settings)),
            LogTarget::File(path) => {
                Box::new(LogFile::open(path).map_err(|cause| cannot_open(path, &cause))?)
            }
        })
    }

    pub fn write<'a>(&self, settings: &config::AccessLog, entry: impl FnOnce() -> Entry<'a>) {
        if settings.to == LogTarget::None {
            return;
        }
        self.spool.append(|line| match &settings.format {
            LogFormat::Combined => format::combined(&entry(), line),
            LogFormat::Json => format::json(&entry(), line),
            LogFormat::Template(template) => format::custom(template, &entry(), line),
        });
    }
}

fn cannot_open(path: &Path, cause: &io::Error) -> io::Error {
    let message = format!("cannot open the access log {}: {cause}", path.display());
    io::Error::new(cause.kind(), message)
}
