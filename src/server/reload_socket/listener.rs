//! The side of the process that serves.

use std::future::pending;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use log::warn;
use nix::unistd::geteuid;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};

use super::name::Name;
use super::{Answer, REQUEST};

/// For reading a request, and for writing an answer.
const LIMIT: Duration = Duration::from_secs(5);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
const LAST_ACCEPTS: usize = 4096;

/// Clients wait in its backlog until the process is free to reload.
pub struct ReloadSocket(Option<UnixListener>);

pub struct Client(UnixStream);

impl ReloadSocket {
    /// Call it as the user that the process stays. A sandbox that forbids it is no reason to stop.
    pub fn bind(file: Option<&Path>) -> Self {
        let bound = Name::own(file).and_then(|name| UnixListener::bind(name.address()));
        let warn = |cause: &io::Error| warn!("`cirque reload` will need the admin API: {cause}");
        Self(bound.inspect_err(warn).ok())
    }

    /// The next client that could also send this process a signal. Others are told nothing.
    pub async fn accept(&self) -> Client {
        let Some(listener) = &self.0 else {
            return pending().await;
        };
        loop {
            match listener.accept().await {
                Ok((stream, _)) if is_operator(&stream) => return Client(stream),
                Ok(_) => {}
                Err(_) => sleep(PAUSE_AFTER_ERROR).await,
            }
        }
    }

    /// Sends those who are waiting to the process that has taken over. Its id is no secret.
    pub fn pass_on(self, pid: u32) -> io::Result<()> {
        let Some(listener) = self.0 else {
            return Ok(());
        };
        let (listener, moved) = (listener.into_std()?, line(&Answer::Moved { pid })?);
        for mut stream in listener.incoming().map_while(Result::ok).take(LAST_ACCEPTS) {
            let _ = stream.write_all(&moved);
        }
        Ok(())
    }
}

impl Client {
    pub async fn asks_for_reload(&mut self) -> bool {
        let mut request = [0; REQUEST.len()];
        let read = timeout(LIMIT, self.0.read_exact(&mut request)).await;
        matches!(read, Ok(Ok(_))) && request == *REQUEST
    }

    pub async fn answer(mut self, result: Result<(), String>) {
        let answer = result.map_or_else(|cause| Answer::Refused { cause }, |()| Answer::Reloaded);
        // One that has given up needs no answer.
        let _ = timeout(LIMIT, async { self.0.write_all(&line(&answer)?).await }).await;
    }
}

/// A process outside this one's namespaces has the id 0, and its user passes for `nobody`.
fn is_operator(stream: &UnixStream) -> bool {
    let users = [0, geteuid().as_raw()];
    (stream.peer_cred()).is_ok_and(|peer| users.contains(&peer.uid()) && peer.pid() != Some(0))
}

fn line(answer: &Answer) -> io::Result<Vec<u8>> {
    Ok((serde_json::to_string(answer)? + "\n").into())
}
