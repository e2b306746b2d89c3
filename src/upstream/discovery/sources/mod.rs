//! What can list a pool's backends. A new source is a file here, and its line in [`open`].

mod consul;
mod file;
#[cfg(feature = "kubernetes")]
mod kubernetes;
mod srv;

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::time::Duration;

use async_trait::async_trait;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::config::{self, Address, Backend};

/// Name servers are tried in turn, and each may take 5 seconds.
const LIST_LIMIT: Duration = Duration::from_secs(20);
const LONGEST_CAUSE: usize = 500;

pub type Answer = Result<Vec<Backend>, SourceError>;

/// Either call may be cancelled, and `list` then comes next.
#[async_trait]
pub trait Source: Send {
    /// Asks for the backends as they are now.
    async fn list(&mut self) -> Answer;

    /// Waits until they may have changed since the last answer, and gives them.
    async fn next(&mut self) -> Answer;
}

#[derive(Debug, thiserror::Error)]
pub enum SourceError {
    /// It is listed again after a pause.
    #[error("{0}")]
    Unreachable(String),
    /// It has answered, with nothing that can be served. Its next change is waited for.
    #[error("{0}")]
    Unusable(String),
}

impl SourceError {
    pub fn unreachable(cause: impl Display) -> Self {
        Self::Unreachable(one_line(cause))
    }

    pub fn unusable(cause: impl Display) -> Self {
        Self::Unusable(one_line(cause))
    }
}

/// A cause may quote a server, and its later lines a file that holds credentials.
fn one_line(cause: impl Display) -> String {
    let text = cause.to_string();
    let line = text.lines().next().unwrap_or_default().chars();
    line.filter(|it| !it.is_control())
        .take(LONGEST_CAUSE)
        .collect()
}

pub fn open(settings: &config::Discovery, dns_servers: &[SocketAddr]) -> Box<dyn Source> {
    match &settings.source {
        config::Source::File(path) => Box::new(file::File::new(path, settings.tls.clone())),
        config::Source::Srv(name) => Box::new(srv::Srv::new(name, dns_servers)),
        config::Source::Consul(it) => Box::new(consul::Consul::new(it, dns_servers)),
        #[cfg(feature = "kubernetes")]
        config::Source::Kubernetes(it) => Box::new(kubernetes::Kubernetes::new(it)),
    }
}

pub async fn list(source: &mut dyn Source) -> Answer {
    let listed = timeout(LIST_LIMIT, source.list()).await;
    listed.unwrap_or_else(|_| Err(SourceError::unreachable("it does not answer")))
}

pub async fn list_once(settings: &config::Discovery, dns_servers: &[SocketAddr]) -> Answer {
    let backends = list(&mut *open(settings, dns_servers)).await?;
    Ok(with_tls_of(settings, backends))
}

/// Only a file says itself which of its backends have TLS.
pub fn with_tls_of(settings: &config::Discovery, mut backends: Vec<Backend>) -> Vec<Backend> {
    if !matches!(settings.source, config::Source::File(_)) {
        backends
            .iter_mut()
            .for_each(|it| it.tls = settings.tls.is_some());
    }
    backends
}

/// `None` if nothing could be dialled there.
fn address_of(host: &str, port: u16) -> Option<Address> {
    match host.parse::<IpAddr>() {
        _ if port == 0 => None,
        Ok(ip) => (!ip.is_unspecified()).then(|| Address::Ip((ip, port).into())),
        Err(_) => config::is_host_name(host).then(|| Address::Name {
            host: host.to_ascii_lowercase(),
            port,
        }),
    }
}

/// For work that waits for a disk or another program. Probes and the admin API share this thread.
async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, SourceError> + Send + 'static,
) -> Result<T, SourceError> {
    match timeout(LIST_LIMIT, spawn_blocking(work)).await {
        Ok(done) => done.map_err(SourceError::unreachable)?,
        Err(_) => Err(SourceError::unreachable("a file did not open in time")),
    }
}

/// Weights in the same proportions as `given`, within the range that a pool takes. Beside any other,
/// a weight of 0 gets a very small share, as RFC 2782 asks.
fn weights(given: &[u32]) -> impl Iterator<Item = NonZeroU32> {
    const BESIDE_ZERO: u32 = 100;
    let most = given.iter().copied().max().unwrap_or_default();
    let least_top = if given.contains(&0) { BESIDE_ZERO } else { 1 };
    let top = u64::from(most.clamp(least_top, Backend::MAX_WEIGHT));
    given.iter().map(move |&weight| {
        let scaled = u64::from(weight) * top / u64::from(most.max(1));
        NonZeroU32::new(scaled as u32).unwrap_or(NonZeroU32::MIN)
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn weights_keep_their_proportions_within_the_range() {
        let scaled = |given: &[u32]| Vec::from_iter(super::weights(given).map(u32::from));
        assert_eq!(scaled(&[3, 1]), [3, 1]);
        assert_eq!(scaled(&[0, 0]), [1, 1]);
        assert_eq!(scaled(&[0, 1, 2]), [1, 50, 100]);
        assert_eq!(scaled(&[60_000, 30_000, 1]), [1000, 500, 1]);
    }
}
