//! A file that lists backends as `backends` does.

use std::path::{Path, PathBuf};
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::sleep;

use super::{Answer, Source, SourceError, off_thread};
use crate::config::{Backend, ClientTls};
use crate::stamp::Stamp;

const INTERVAL: Duration = Duration::from_millis(250);
/// A file that is written in place may be a valid list when half of it is there.
const SETTLING: Duration = Duration::from_millis(100);

pub struct File {
    path: PathBuf,
    tls: Option<ClientTls>,
    /// As it was when it was last read. `None` if it was missing.
    read: Option<Stamp>,
}

impl File {
    pub fn new(path: &Path, tls: Option<ClientTls>) -> Self {
        Self {
            path: path.into(),
            tls,
            read: None,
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
                return answer;
            }
        }
    }

    async fn next(&mut self) -> Answer {
        while self.stamp().await? == self.read {
            sleep(INTERVAL).await;
        }
        self.list().await
    }
}
