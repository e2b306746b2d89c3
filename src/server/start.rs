//! From a configuration to a process that serves.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::FutureExt;
use log::{info, warn};
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::handover::{Inherited, Predecessor};
use super::listeners::Sockets;
use super::process::{self, Notice, PidFile};
use super::reexec::{self, Role};
use super::reload::{Prepared, Reloader};
use super::reload_socket::ReloadSocket;
use super::workers::Workers;
use super::{Options, housekeeping, logging};
use crate::admin::{Admin, ReloadRequest, service};
use crate::affinity::Pins;
use crate::config::Config;
use crate::proxy::Proxy;
use crate::routing::{Current, Snapshot};
use crate::store::Shared;
use crate::telemetry::AccessLog;
use crate::upstream::Upstreams;
use crate::{descriptors, tls, worker};

const QUEUED_RELOADS: usize = 16;
/// Bounded, since the next replica may be started only once this one is ready.
const PEERS_AWAITED: Duration = Duration::from_secs(10);
/// A replica that needs longer for the pins serves meanwhile, and asks the store for each.
const PINS_AWAITED: Duration = Duration::from_secs(2);

pub struct Started {
    pub admin: Arc<Admin>,
    /// Accepts the admin API's connections.
    pub admin_api: Option<AbortOnDropHandle<()>>,
    pub reloads: mpsc::Receiver<ReloadRequest>,
    pub reload_socket: ReloadSocket,
    pub sockets: Sockets,
    pub workers: Workers,
    pub pid_file: Option<PidFile>,
    /// Exchanges pins with the process that this one took over from, until that has gone.
    pub mirroring: Option<JoinHandle<()>>,
}

/// What may take long is done on other threads, so that this one hears a stop signal.
pub async fn start(config: Config, file: Option<&Path>, options: &Options) -> io::Result<Started> {
    descriptors::raise_limit();
    let (mut launcher, mut predecessor, mut inherited) = (None, None, Inherited::default());
    match reexec::parent()? {
        Some((Role::Daemon, socket)) => launcher = Some(socket),
        Some((Role::Successor, socket)) => {
            let met = Predecessor::meet(socket).await?;
            (predecessor, inherited) = (Some(met.0), met.1);
        }
        None => {}
    }
    let sockets = Sockets::bind(&config, &inherited.sockets)?;
    // Those that are not wanted are closed.
    drop((inherited.sockets, inherited.quic));
    let pid_file = options.pid_file.as_deref().or(config.pid_file.as_deref());
    let pid_file = pid_file.map(PidFile::open).transpose()?;
    if let Some(user) = &config.user {
        process::become_user(user, pid_file.as_ref())?;
    }
    let reload_socket = ReloadSocket::bind(file);
    let log_file = logging::open(options.log_file.clone()).await?;
    let threads = config
        .threads
        .map_or_else(std::thread::available_parallelism, Ok)?
        .get();
    worker::set_count(threads);

    let (reload_requests, reloads) = mpsc::channel(QUEUED_RELOADS);
    let prepare = || Prepared::new(config, &tls::Contexts::default());
    let mut prepared = spawn_blocking(prepare).await??;
    prepared.tls.lasting.inherit(inherited.tickets);
    let addresses = sockets.addresses()?;
    prepared.addresses = addresses.listeners;
    let admin = Arc::new(assemble(&prepared.config, &prepared.tls, reload_requests).await?);
    admin.has_predecessor.store(predecessor.is_some(), SeqCst);
    // While a predecessor answers, it must not be contradicted by one who is not ready.
    let early_api = predecessor
        .is_none()
        .then(|| serve_admin(&admin, &sockets))
        .transpose()?;
    let mut workers = Workers::start(threads, admin.proxy)?;
    meet_peers(&prepared.config, &admin.pins.store).await;
    Reloader(&admin).apply(prepared, &inherited.upstreams).await;
    match &mut predecessor {
        Some(predecessor) => predecessor.take_pins(&admin.pins).await?,
        None => read_pins(&admin.pins.store).await,
    }
    admin.stats();

    // Whatever can fail comes before the first client is accepted.
    let listeners = sockets.copies()?;
    let admin_api = early_api.map_or_else(|| serve_admin(&admin, &sockets), Ok)?;
    pid_file.iter().try_for_each(PidFile::claim)?;
    if launcher.is_some() {
        logging::leave_terminal()?;
    }
    logging::redirect(log_file)?;

    workers.accept_on(listeners).await;
    admin.proxy.acme.start();
    tokio::spawn(housekeeping::run(Arc::clone(&admin)));
    admin.ready.store(true, SeqCst);
    addresses
        .admin
        .inspect(|address| info!("admin API on {address}"));
    info!("ready: pid {}, {threads} threads", std::process::id());
    process::notify(Notice::Ready);
    launcher.into_iter().for_each(reexec::tell_launcher);
    let mirroring = match predecessor {
        Some(predecessor) => predecessor.relieve().await,
        None => None,
    };
    let mirroring = mirroring.map(|task| {
        let admin = Arc::clone(&admin);
        tokio::spawn(task.map(move |_| admin.has_predecessor.store(false, SeqCst)))
    });
    Ok(Started {
        admin,
        admin_api,
        reloads,
        reload_socket,
        sockets,
        workers,
        pid_file,
        mirroring,
    })
}

/// The state that outlives reloads, with no pools yet.
pub async fn assemble(
    config: &Config,
    tls: &tls::Contexts,
    reloader: mpsc::Sender<ReloadRequest>,
) -> io::Result<Admin> {
    let store = Shared::open(&config.store, &config.caches.session)
        .await
        .map_err(io::Error::other)?;
    let pins = Arc::new(Pins::new(Arc::clone(&store), &config.store));
    let upstreams = Upstreams::new(config, Arc::clone(&store));
    let current = Current::new(Snapshot::empty(config, tls, &pins));
    let proxy = Proxy::new(current, AccessLog::start()?, store);
    Ok(Admin::new(proxy, upstreams, pins, reloader))
}

/// A replica that took clients before it had joined would not know their sessions.
pub async fn meet_peers(config: &Config, store: &Shared) {
    let joined = async {
        while config.store.peers.is_some() && !store.status().up {
            sleep(Duration::from_millis(20)).await;
        }
    };
    if timeout(PEERS_AWAITED, joined).await.is_err() {
        warn!(
            "the peers have no quorum with this replica after {PEERS_AWAITED:?}; starting without"
        );
    }
}

/// So that an outage just after the start finds this replica knowing them.
async fn read_pins(store: &Shared) {
    if let Some(pins) = store.resilient() {
        let _ = timeout(PINS_AWAITED, pins.until_first_scan()).await;
    }
}

fn serve_admin(admin: &Arc<Admin>, sockets: &Sockets) -> io::Result<Option<AbortOnDropHandle<()>>> {
    let Some((_, socket)) = &sockets.admin else {
        return Ok(None);
    };
    let serving = service::serve(socket.try_clone()?.try_into()?, Arc::clone(admin));
    Ok(Some(AbortOnDropHandle::new(tokio::spawn(serving))))
}
