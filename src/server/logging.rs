//! The process's own log, on standard error.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::OnceLock;

use env_logger::{Builder, Target};
use log::LevelFilter;
use nix::unistd::{dup2_stderr, dup2_stdout};

use super::reload::with_files;
use crate::telemetry::{LogFile, Spool, SpoolWriter};

/// Pingora's lines hold whole requests, credentials included, and repeat the access log. The peers'
/// engine reports an absent node many times a second.
const QUIET_LIBRARIES: &str = "pingora=off,h2=off,hickory=off,kube=off,tower=off,\
    hiqlite=off,openraft=off,axum=off,hyper=off,reqwest=off,rustls=off,tracing=off";

static SPOOL: OnceLock<Spool> = OnceLock::new();

/// `filter` is a level, or a list such as `info,cirque::upstream=debug`. Flush the spool before exit.
pub fn start(filter: &str) -> io::Result<&'static Spool> {
    // The logger would take a misspelt level for a module's name, and log nothing at all.
    let mut levels = filter
        .split(',')
        .filter_map(|part| part.trim().rsplit('=').next());
    if let Some(word) = levels.find(|word| !word.is_empty() && word.parse::<LevelFilter>().is_err())
    {
        let cause = format!("{word:?} is not a log level; use error, warn, info or debug");
        return Err(io::Error::other(cause));
    }
    let spool = Spool::start("log", Box::new(LogFile::stderr()))?;
    let mut logger = Builder::new();
    logger.parse_filters(QUIET_LIBRARIES).parse_filters(filter);
    logger
        .format_timestamp_millis()
        .format_target(false)
        .format_indent(None);
    logger.target(Target::Pipe(Box::new(SpoolWriter(spool.clone()))));
    logger.try_init().map_err(io::Error::other)?;
    Ok(SPOOL.get_or_init(|| spool))
}

pub async fn open(path: Option<PathBuf>) -> io::Result<Option<LogFile>> {
    let open = |path: PathBuf| {
        let file = LogFile::open(&path);
        file.map_err(|cause| io::Error::other(format!("cannot open {}: {cause}", path.display())))
    };
    let opened = with_files(move || path.map(open).transpose()).await;
    opened.map_err(io::Error::other)
}

/// Also makes the file standard error, so that a panic's message and a successor's lines go there.
pub fn redirect(file: Option<LogFile>) -> io::Result<()> {
    if let (Some(file), Some(spool)) = (file, SPOOL.get()) {
        file.descriptor().map_or(Ok(()), dup2_stderr)?;
        spool.redirect(Box::new(file));
    }
    Ok(())
}

/// Lets go of a terminal or pipe, whose other end would wait for a daemon. Files are kept.
pub fn leave_terminal() -> io::Result<()> {
    let is_file = |output: &dyn AsFd| {
        File::from(output.as_fd().try_clone_to_owned()?)
            .metadata()
            .map(|m| m.is_file())
    };
    let nowhere = OpenOptions::new().write(true).open("/dev/null")?;
    if !is_file(&io::stdout())? {
        dup2_stdout(&nowhere)?;
    }
    if !is_file(&io::stderr())? {
        dup2_stderr(&nowhere)?;
    }
    Ok(())
}
