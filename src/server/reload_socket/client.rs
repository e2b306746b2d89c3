//! The side of `cirque reload`.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::time::Duration;

use futures::future::join_all;
use nix::unistd::geteuid;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::{Instant, timeout_at};

use super::name::Name;
use super::{Answer, REQUEST};
use crate::wire::connect_unix;

const MAX_ANSWER: u64 = 1 << 20;

#[derive(Clone, Copy)]
pub enum Processes<'a> {
    WithId(u32),
    /// All that were started from this file.
    WithFile(&'a Path),
}

/// The result for each of these processes that this user may reload, by its id.
pub async fn request_reload(
    processes: Processes<'_>,
    limit: Duration,
) -> io::Result<Vec<(u32, Result<(), String>)>> {
    let deadline = Instant::now() + limit;
    let (mut wanted, mut asked, mut results) = (vec![processes], BTreeSet::new(), Vec::new());
    while let Some(processes) = wanted.pop() {
        let mut names = Name::all()?;
        names.retain(|name| processes.include(name) && asked.insert(name.clone()));
        let asking = names.iter().filter_map(|name| {
            let pid = name.pid()?;
            Some(async move { (pid, timeout_at(deadline, ask(name, pid)).await) })
        });
        for (pid, answer) in join_all(asking).await {
            match answer {
                Ok(None) => {}
                Ok(Some(Answer::Moved { pid })) => wanted.push(Processes::WithId(pid)),
                Ok(Some(Answer::Reloaded)) => results.push((pid, Ok(()))),
                Ok(Some(Answer::Refused { cause })) => {
                    results.push((pid, Err(format!("refused to reload: {cause}"))));
                }
                Err(_) => {
                    let limit = humantime::format_duration(limit);
                    let cause = format!("did not answer within {limit}, and may yet reload");
                    results.push((pid, Err(cause)));
                }
            }
        }
    }
    Ok(results)
}

impl Processes<'_> {
    fn include(self, name: &Name) -> bool {
        match self {
            Self::WithId(pid) => name.pid() == Some(pid),
            Self::WithFile(file) => name.has_file(file),
        }
    }
}

/// `None` if it has ended, is another user's, or is not the process that its name says.
async fn ask(name: &Name, pid: u32) -> Option<Answer> {
    let mut stream = connect_unix(name.address().as_ref()).await.ok()?;
    let (peer, user) = (stream.peer_cred().ok()?, geteuid());
    if peer.pid() != Some(pid.cast_signed()) || !(user.is_root() || user.as_raw() == peer.uid()) {
        return None;
    }
    // A process that has handed over answers and closes without reading.
    let _ = stream.write_all(REQUEST).await;
    let (mut reader, mut line) = (BufReader::new(stream.take(MAX_ANSWER)), String::new());
    let _ = reader.read_line(&mut line).await;
    Some(
        serde_json::from_str(&line).unwrap_or_else(|_| Answer::Refused {
            cause: "it ended before it answered".into(),
        }),
    )
}
