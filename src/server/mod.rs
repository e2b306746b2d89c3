//! The process: start-up, listeners, signals, reload, upgrade and drain.
//!
//! Pingora's own `Server` is not used: it outlives a failed bind, dies of SIGHUP, sleeps through a
//! fixed grace period, leaves even when an upgrade fails, and moves tasks to random threads.

mod check;
mod control;
mod diagnosis;
mod embedded;
mod handover;
mod housekeeping;
mod listeners;
pub mod logging;
mod process;
mod reexec;
mod reload;
mod reload_socket;
mod signals;
mod start;
mod watch;
mod workers;

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use log::{info, warn};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

pub use self::check::check;
use self::control::Control;
pub(crate) use self::diagnosis::diagnose;
pub use self::embedded::BalancerService;
use self::process::{Notice, notify};
pub use self::reexec::Role;
use self::reexec::launch_daemon;
pub use self::reload_socket::{Processes, request_reload};
pub use self::signals::hold_signals;
use self::signals::{Signals, Stop, StopSignal};
use self::start::{Started, start};
use self::watch::Watcher;
use crate::admin::Admin;
use crate::config::Config;
use crate::proxy::Proxy;
use crate::wire::{http3, quic};

/// On a stop, a request that is already on its way over an idle connection gets this long to arrive.
const IDLE_GRACE: Duration = Duration::from_millis(200);
/// A predecessor ends by its own `shutdown_timeout`. This is for one that is stuck.
const RELAY_LIMIT: Duration = Duration::from_secs(3600);

/// Where the configuration comes from.
pub enum Source {
    /// A reload reads it again.
    File(PathBuf),
    Fixed(Box<Config>),
}

impl From<Config> for Source {
    fn from(config: Config) -> Self {
        Self::Fixed(config.into())
    }
}

impl Source {
    fn file(&self) -> Option<&Path> {
        match self {
            Self::File(file) => Some(file),
            Self::Fixed(_) => None,
        }
    }

    async fn load(self) -> io::Result<Config> {
        match self {
            Self::File(file) => {
                spawn_blocking(move || Config::load(&file).map_err(io::Error::other)).await?
            }
            Self::Fixed(config) => Ok(*config),
        }
    }
}

#[derive(Default)]
pub struct Options {
    /// Go into the background once serving.
    pub daemon: bool,
    /// Overrides the configuration's.
    pub pid_file: Option<PathBuf>,
    /// Where standard error goes once the process serves.
    pub log_file: Option<PathBuf>,
}

/// Where the balancer turned out to listen, which matters when a port was 0.
pub struct Addresses {
    pub listeners: Vec<SocketAddr>,
    pub admin: Option<SocketAddr>,
}

/// Serves until told to stop or upgrade. Call it on the control runtime.
pub async fn run(
    source: impl Into<Source>,
    options: Options,
    on_ready: impl FnOnce(&Addresses),
) -> io::Result<()> {
    let Signals { commands, mut stop } = Signals::register()?;
    if options.daemon && Role::own().is_none() {
        return tokio::select! {
            launched = launch_daemon() => launched,
            _ = stop.recv() => Err(io::Error::other("told to stop before the daemon served")),
        };
    }
    let source = source.into();
    let file = source.file().map(Path::to_owned);
    let starting = async { start(source.load().await?, file.as_deref(), &options).await };
    let started = tokio::select! {
        started = Box::pin(starting) => started?,
        _ = stop.recv() => return Ok(()),
    };
    let Started {
        admin,
        admin_api,
        reloads,
        reload_socket,
        sockets,
        mut workers,
        pid_file,
        mirroring,
    } = started;
    on_ready(&sockets.addresses()?);

    let (proxy, stopping) = (admin.proxy, CancellationToken::new());
    let control = Control {
        admin: &admin,
        file: file.as_deref(),
        options: &options,
        stopping: &stopping,
        signals: commands,
        reloads,
        reload_socket,
        sockets,
        workers: &mut workers,
        watcher: Watcher::new(proxy.current.get().config.inputs.clone()),
        pid_file: pid_file.as_ref(),
    };
    let (grace, relay, signals_left) = tokio::select! {
        () = control.run() => {
            drop(admin_api);
            (proxy.current.get().config.shutdown_timeout, mirroring, 2)
        }
        () = until_drain(&admin, &mut stop, &stopping) => (IDLE_GRACE, None, 1),
    };
    let _ = proxy.drain.set(grace);
    proxy.acme.stop();
    let leaving = async {
        tokio::join!(proxy.cache.leave_disk(), drain(proxy, workers.stop()));
        outlast_predecessor(relay).await;
    };
    // A supervisor's stop also reaches a process that an upgrade has relieved, and is its first.
    let second_signal = async {
        for _ in 0..signals_left {
            stop.recv().await;
            info!("told to stop while draining");
        }
    };
    tokio::select! {
        () = leaving => {}
        () = second_signal => warn!("stopping at once, on a second signal"),
    }
    quic::close_all(http3::number(http3::Code::H3_NO_ERROR)).await;
    close(&admin).await;
    Ok(())
}

/// Waits for a stop signal, and then for `shutdown_delay`, which another signal cuts short.
async fn until_drain(admin: &Admin, stop: &mut Stop, stopping: &CancellationToken) {
    let signal = stop.recv().await;
    stopping.cancel();
    admin.ready.store(false, SeqCst);
    let Config {
        shutdown_delay,
        shutdown_timeout,
        ..
    } = admin.proxy.current.get().config;
    notify(Notice::Stopping(
        shutdown_delay.saturating_add(shutdown_timeout),
    ));
    if signal == StopSignal::Terminate && !shutdown_delay.is_zero() {
        info!("told to stop, and serving for {shutdown_delay:?} more");
        let _ = timeout(shutdown_delay, stop.recv()).await;
    }
}

/// Sends and writes whatever is still queued.
async fn close(admin: &Admin) {
    admin.fleet.close().await;
    admin.pins.store.close().await;
    admin.proxy.access_log.spool.flush();
    admin.proxy.spans.flush().await;
}

async fn until_idle(proxy: &Proxy) {
    let mut ticks = tokio::time::interval(Duration::from_millis(5));
    while proxy.metrics.open.get() > 0 {
        ticks.tick().await;
    }
}

async fn drain(proxy: &Proxy, stopped_accepting: impl Future) {
    let limit = proxy.current.get().config.shutdown_timeout;
    info!(
        "draining {} connections, for up to {limit:?}",
        proxy.metrics.open.get()
    );
    let idle = async {
        stopped_accepting.await;
        until_idle(proxy).await;
    };
    match timeout(limit, idle).await {
        Ok(()) => info!("stopped"),
        Err(_) => warn!("stopped, cutting {} connections", proxy.metrics.open.get()),
    }
}

/// Pins pass between an earlier process and a later one only through this one.
async fn outlast_predecessor(mirroring: Option<JoinHandle<()>>) {
    if let Some(mirroring) = mirroring.filter(|task| !task.is_finished()) {
        info!("passing on pins until the process before this one has gone");
        let _ = timeout(RELAY_LIMIT, mirroring).await;
    }
}
