//! A file that lists backends as `backends` does.

use std::path::{Path, PathBuf};
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{Instant, sleep};

use super::{Answer, Source, SourceError, off_thread};
use crate::config::{Backend, ClientTls};
use crate::stamp::Stamp;

const INTERVAL: Duration = Duration::from_millis(250);
/// A file that is written in place may be a valid list when half of it is there.
const SETTLING: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(5);

pub struct File {
    path: PathBuf,
    tls: Option<ClientTls>,
    /// As it was when it was last read. `None` if it was missing.
    read: Option<Stamp>,
    /// Set after a failure, which may have been the disk's and not the file's.
    retry_at: Option<Instant>,
}

impl File {
    pub fn new(path: &Path, tls: Option<ClientTls>) -> Self {
        Self {
            path: path.into(),
            tls,
            read: None,
            retry_at: None,
        }
    }

    /// Links are followed, since Kubernetes replaces a link and writes nothing.
    async fn stamp(&self) -> Result<Option<Stamp>, SourceError> {
        let path = self.path.clone();
        off_thread(move || Ok(path.metadata().ok().as_ref().map(Stamp::from))).await
    }
}

#[async_trait]
impl Source for File {
    async fn list(&mut self) -> Answer {
        loop {
            let (before, path, tls) = (self.stamp().await?, self.path.clone(), self.tls.clone());
            let load =
                move || Backend::load_all(&path, tls.as_ref()).map_err(SourceError::unusable);
            let answer = off_thread(load).await;
            if before != self.read {
                sleep(SETTLING).await;
            }
            if self.stamp().await? == before {
                self.read = before;
                self.retry_at = answer.is_err().then(|| Instant::now() + RETRY);
                return answer;
            }
        }
    }

    async fn next(&mut self) -> Answer {
        while self.stamp().await? == self.read && self.retry_at.is_none_or(|it| Instant::now() < it)
        {
            sleep(INTERVAL).await;
        }
        self.list().await
    }
}
