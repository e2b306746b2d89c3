//! Puts a configuration into service, whole or not at all.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use log::{debug, info, warn};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::admin::Admin;
use crate::config::{self, Config, ResponseCache, SessionCache, TimedCache};
use crate::routing::Snapshot;
use crate::telemetry::trace::Collector;
use crate::telemetry::{AccessLog, Output};
use crate::upstream::Inheritance;
use crate::{acme, memory, tls};

const FILE_LIMIT: Duration = Duration::from_secs(30);
/// Beyond this many pools, their settings are logged only at debug.
const POOLS_LOGGED: usize = 20;

/// A configuration of which all that can fail has been done.
pub struct Prepared {
    pub config: Config,
    /// Where the listeners are bound, in the configuration's order.
    pub addresses: Vec<SocketAddr>,
    pub tls: tls::Contexts,
    acme: acme::Prepared,
    /// `None` leaves the spans going where they do.
    collector: Option<Collector>,
    /// `None` leaves the access log as it is.
    log_output: Option<Box<dyn Output>>,
}

impl Prepared {
    pub fn new(config: Config, old_tls: &tls::Contexts) -> io::Result<Self> {
        // A valid line may hold a secret that looks like any other text.
        (config.warnings.iter()).for_each(|warning| warn!("{}", config::without_excerpt(warning)));
        Ok(Self {
            addresses: Vec::new(),
            tls: tls::Contexts::build(&config, old_tls)?,
            acme: acme::Prepared::new(&config)?,
            collector: (config
                .tracing
                .as_ref()
                .map(|it| Collector::new(it, &config.dns_servers)))
            .transpose()?,
            log_output: Some(AccessLog::open(&config.access_log.to)?),
            config,
        })
    }
}

pub struct Reloader<'a>(pub &'a Admin);

impl Reloader<'_> {
    pub async fn load(&self, file: PathBuf) -> Result<Result<Config, config::Error>, String> {
        with_files(move || Ok(Config::load(&file))).await
    }

    pub async fn prepare(&self, config: Config, file: PathBuf) -> Result<Prepared, String> {
        let running = self.0.proxy.current.get();
        let prepared = with_files(move || {
            if let Some(key) = fixed_setting_changed(&running.config, &config) {
                let file = file.display();
                let remedy = match running.config.store.peers {
                    None => "send SIGUSR2 or restart to apply it",
                    Some(_) if key == "store" => {
                        "restart, all peers together if they must agree on it"
                    }
                    Some(_) => "restart to apply it",
                };
                return Err(io::Error::other(format!(
                    "{file}: a reload cannot change `{key}`; {remedy}"
                )));
            }
            Prepared::new(config, &running.tls)
        });
        prepared.await
    }

    /// Builds the pools again, with the backends that their sources have now.
    pub async fn rediscover(&self) {
        let running = self.0.proxy.current.get();
        let same = Prepared {
            config: running.config.clone(),
            addresses: running.addresses.clone(),
            tls: running.tls.clone(),
            acme: acme::Prepared::default(),
            collector: None,
            log_output: None,
        };
        self.apply(same, &Inheritance::default()).await;
    }

    pub async fn reopen_access_log(&self) -> Result<(), String> {
        let running = self.0.proxy.current.get();
        let output = with_files(move || AccessLog::open(&running.config.access_log.to)).await?;
        self.0.proxy.access_log.spool.redirect(output);
        Ok(())
    }

    pub async fn apply(&self, prepared: Prepared, inherited: &Inheritance) {
        let Admin {
            proxy,
            upstreams,
            pins,
            ..
        } = self.0;
        let Prepared {
            config,
            addresses,
            tls,
            acme,
            collector,
            log_output,
        } = prepared;
        let old = proxy.current.get();
        log_settings(&config, &old.config);
        memory::configure(config.limits.memory);
        let pools = upstreams
            .prepare(&config, &tls, &old.pools, inherited)
            .await;
        self.0.fleet.prepare(&config).await;
        pins.follow(&pools).await;
        proxy
            .acme
            .configure(&config, acme, &tls.lasting.issued)
            .await;
        if let Some(collector) = collector {
            proxy.spans.send_to(collector);
        }
        if let Some(output) = log_output {
            proxy.access_log.spool.redirect(output);
        }
        let snapshot = Snapshot::new(config, tls, pools, pins).with_keys(&self.0.keyspaces);
        proxy
            .current
            .replace(snapshot.bound_to(addresses).with_traffic_of(&old));
        let new = proxy.current.get();
        upstreams.commit(&new.config, &new.pools, &old.pools);
    }
}

/// A file may be slow or stuck, and probes and the admin API share this thread.
pub async fn with_files<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, String> {
    let done = timeout(FILE_LIMIT, spawn_blocking(work))
        .await
        .map_err(|_| "a file did not open in time")?;
    done.map_err(io::Error::other)
        .flatten()
        .map_err(|cause| cause.to_string())
}

/// The settings that the process was built around.
fn fixed_setting_changed(old: &Config, new: &Config) -> Option<&'static str> {
    let admin = |c: &Config| c.admin.as_ref().map(|admin| admin.address);
    let changes = [
        ("admin.address", admin(old) != admin(new)),
        ("threads", old.threads != new.threads),
        ("user", old.user != new.user),
        ("pid_file", old.pid_file != new.pid_file),
        ("store", old.store != new.store),
        (
            "caches.response.disk",
            old.caches.response.disk != new.caches.response.disk,
        ),
        ("caches.session", old.caches.session != new.caches.session),
    ];
    changes
        .into_iter()
        .find_map(|(key, changed)| changed.then_some(key))
}

fn log_settings(new: &Config, old: &Config) {
    let starting = old.routes.is_empty() && old.pools.is_empty();
    if !starting && new.caches == old.caches {
        return;
    }
    let caches = &new.caches;
    for (name, cache) in [
        ("health", caches.health),
        ("routing", caches.routing),
        ("stats", caches.stats),
    ] {
        let TimedCache { enabled, ttl } = cache;
        info!("{name} cache: enabled {enabled}, ttl {ttl:?}");
    }
    let SessionCache {
        enabled,
        capacity,
        ttl,
    } = caches.session;
    info!("session cache: enabled {enabled}, capacity {capacity}, ttl {ttl:?}");
    let ResponseCache {
        enabled,
        size,
        max_object,
        ..
    } = caches.response;
    info!(
        "response cache: enabled {enabled}, size {}, max_object {}",
        ByteSize(size),
        ByteSize(max_object)
    );
    for (index, pool) in new.pools.iter().enumerate() {
        let settings = &pool.connections;
        let line = format!(
            "connection cache of pool {}: enabled {}, max_idle {}, idle_timeout {:?}, max_lifetime {:?}",
            pool.name,
            settings.enabled,
            settings.max_idle,
            settings.idle_timeout,
            settings.max_lifetime,
        );
        if index < POOLS_LOGGED {
            info!("{line}");
        } else {
            debug!("{line}");
        }
    }
}
