//! The balancer inside a stock Pingora server: what `start` and `control` do for the binary.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use log::error;
use parking_lot::Mutex;
use pingora::server::ShutdownWatch;
use pingora::services::ServiceReadyNotifier;
use pingora::services::background::BackgroundService;
use tokio::sync::{SetOnce, mpsc};

use super::reload::{Prepared, Reloader};
use super::start::{assemble, meet_peers};
use super::{close, housekeeping, until_idle};
use crate::admin::Admin;
use crate::config::Config;
use crate::proxy::{Balancer, Proxy};
use crate::tls;
use crate::upstream::Inheritance;

/// Runs a [`Balancer`]'s health checks, DNS lookups and session store. Give it to Pingora's
/// `background_service`. It is ready once every backend has been probed.
pub struct BalancerService {
    prepared: Mutex<Option<Prepared>>,
    started: Arc<SetOnce<Option<&'static Proxy>>>,
}

impl Balancer {
    /// Reads a YAML file as `cirque run` does. It starts no thread, so it may come before Pingora
    /// forks into the background.
    ///
    /// # Errors
    ///
    /// If the file is not valid, or has a key that cannot be honoured in a Pingora server, such as
    /// `listeners`. The message shows the line.
    pub fn load(path: impl AsRef<Path>) -> io::Result<(Self, BalancerService)> {
        let config = Config::load_embedded(path.as_ref()).map_err(io::Error::other)?;
        let service = BalancerService {
            prepared: Some(Prepared::new(config, &tls::Contexts::default())?).into(),
            started: Arc::default(),
        };
        Ok((Self::embedded(Arc::clone(&service.started)), service))
    }
}

impl BalancerService {
    async fn begin(&self) -> io::Result<Arc<Admin>> {
        let prepared = self.prepared.lock().take();
        let prepared = prepared.ok_or_else(|| io::Error::other("it was started twice"))?;
        let admin = Arc::new(assemble(&prepared.config, &prepared.tls, mpsc::channel(1).0).await?);
        meet_peers(&prepared.config, &admin.pins.store).await;
        (Reloader(&admin).apply(prepared, &Inheritance::default())).await;
        tokio::spawn(housekeeping::run(Arc::clone(&admin)));
        Ok(admin)
    }
}

#[async_trait]
impl BackgroundService for BalancerService {
    async fn start_with_ready_notifier(
        &self,
        mut stop: ShutdownWatch,
        ready: ServiceReadyNotifier,
    ) {
        let begun = self.begin().await;
        let _ = (self.started).set(begun.as_ref().ok().map(|admin| admin.proxy));
        ready.notify_ready();
        let admin = match begun {
            Ok(admin) => admin,
            Err(cause) => return error!("the balancer cannot start, and answers 503: {cause}"),
        };
        loop {
            tokio::select! {
                () = admin.upstreams.discovery.changed.notified() => Reloader(&admin).rediscover().await,
                _ = stop.changed() => break,
            }
        }
        // Pingora's grace period bounds this.
        let _ = admin.proxy.drain.set(Duration::ZERO);
        tokio::join!(admin.proxy.cache.leave_disk(), until_idle(admin.proxy));
        close(&admin).await;
    }

    /// For a caller that does not wait for readiness.
    async fn start(&self, stop: ShutdownWatch) {
        let nobody = ServiceReadyNotifier::new(tokio::sync::watch::channel(false).0);
        self.start_with_ready_notifier(stop, nobody).await;
    }
}
