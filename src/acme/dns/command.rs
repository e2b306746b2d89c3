//! The operator's program for a provider's API. Its arguments are those that lego's `exec` gives.

use std::io;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncReadExt, copy, sink};
use tokio::process::Command;
use tokio::time::timeout;

use super::{ChallengeRecord, Change};
use crate::config::Secret;

const MAX_COMPLAINT: u64 = 4096;
/// A child of the program may keep its standard error open.
const LAST_WORDS: Duration = Duration::from_millis(200);

pub async fn run(
    program: &Path,
    arguments: &[Secret],
    change: Change,
    record: &ChallengeRecord<'_>,
) -> io::Result<()> {
    let verb = match change {
        Change::Add => "present",
        Change::Remove => "cleanup",
    };
    let mut child = Command::new(program)
        .args(arguments.iter().map(Secret::expose))
        .args([verb, &record.name, &record.value])
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()?;
    let (mut stderr, mut complaint) = (
        child.stderr.take().ok_or(io::ErrorKind::BrokenPipe)?,
        Vec::new(),
    );
    let mut reading = Box::pin(async {
        (&mut stderr)
            .take(MAX_COMPLAINT)
            .read_to_end(&mut complaint)
            .await?;
        copy(&mut stderr, &mut sink()).await
    });
    let status = tokio::select! {
        status = child.wait() => {
            let _ = timeout(LAST_WORDS, &mut reading).await;
            status?
        }
        _ = &mut reading => child.wait().await?,
    };
    drop(reading);
    match status.success() {
        true => Ok(()),
        false => Err(io::Error::other(format!(
            "{status}; {}",
            String::from_utf8_lossy(&complaint).trim()
        ))),
    }
}
