//! Everything that changes a running process, done one at a time.

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use log::{error, info};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::handover::hand_over;
use super::listeners::Sockets;
use super::process::{Notice, PidFile, notify};
use super::reload::Reloader;
use super::reload_socket::ReloadSocket;
use super::signals::Commands;
use super::watch::Watcher;
use super::workers::Workers;
use super::{IDLE_GRACE, Options, logging};
use crate::admin::{Admin, ReloadRequest};
use crate::config::without_excerpt;
use crate::upstream::Inheritance;

pub struct Control<'a> {
    pub admin: &'a Admin,
    /// What a reload reads.
    pub file: Option<&'a Path>,
    pub options: &'a Options,
    /// From the stop signal on. This goes on running through `shutdown_delay`.
    pub stopping: &'a CancellationToken,
    pub signals: Commands,
    pub reloads: mpsc::Receiver<ReloadRequest>,
    pub reload_socket: ReloadSocket,
    /// Kept for a successor.
    pub sockets: Sockets,
    pub workers: &'a mut Workers,
    pub watcher: Watcher,
    pub pid_file: Option<&'a PidFile>,
}

impl Control<'_> {
    /// Ends when a new process has taken over.
    pub async fn run(mut self) {
        let reloader = Reloader(self.admin);
        loop {
            let is_watching = self.admin.proxy.current.get().config.watch;
            tokio::select! {
                () = self.watcher.changed(is_watching) => {
                    info!("a file of the configuration has changed");
                    drop(self.reload().await);
                }
                _ = self.signals.reload.recv() => drop(self.reload().await),
                Some(asker) = self.reloads.recv() => {
                    let result = self.reload().await;
                    drop(asker.send(result.map_err(|cause| without_excerpt(&cause))));
                }
                mut client = self.reload_socket.accept() => {
                    if client.asks_for_reload().await {
                        client.answer(self.reload().await).await;
                    }
                }
                () = self.admin.upstreams.discovery.changed.notified() => reloader.rediscover().await,
                _ = self.signals.reopen.recv() => self.reopen_logs().await,
                _ = self.signals.upgrade.recv() => {
                    if let Some(successor) = self.upgrade().await {
                        self.signals.pass_on(successor);
                        drop(self.reload_socket.pass_on(successor));
                        return;
                    }
                }
            }
        }
    }

    /// A refusal quotes the file.
    async fn reload(&mut self) -> Result<(), String> {
        self.notify(Notice::Reloading);
        let result = self.replace_configuration().await;
        match &result {
            Ok(()) => info!("reloaded"),
            Err(cause) => error!("reload failed, and the old configuration serves on: {cause}"),
        }
        self.admin
            .note_reload(&result.clone().map_err(|cause| without_excerpt(&cause)));
        self.notify(Notice::Ready);
        result
    }

    async fn replace_configuration(&mut self) -> Result<(), String> {
        let (reloader, file) = (Reloader(self.admin), self.file.map(Path::to_owned));
        let file = file.ok_or("there is no file: the settings came from flags")?;
        let loaded = reloader.load(file.clone()).await?;
        let inputs = loaded
            .as_ref()
            .map_or_else(|it| &it.inputs, |it| &it.inputs);
        self.watcher = Watcher::new(inputs.clone());
        let config = loaded.map_err(|error| error.to_string())?;
        let mut prepared = reloader.prepare(config, file).await?;
        let rebound = self
            .sockets
            .rebind(&prepared.config)
            .and_then(|it| Ok((it.copies()?, it.addresses()?, it)));
        let (listening, addresses, sockets) = rebound.map_err(|cause| cause.to_string())?;
        prepared.addresses = addresses.listeners;

        self.workers
            .drain_all_but(&prepared.config.listeners, &prepared.addresses, IDLE_GRACE);
        reloader.apply(prepared, &Inheritance::default()).await;
        self.sockets = sockets;
        self.workers.accept_on(listening).await;
        self.admin.proxy.acme.start();
        Ok(())
    }

    async fn reopen_logs(&self) {
        let own = logging::open(self.options.log_file.clone()).await;
        let own = own.and_then(logging::redirect);
        match Reloader(self.admin)
            .reopen_access_log()
            .await
            .and(own.map_err(|e| e.to_string()))
        {
            Ok(()) => info!("reopened the logs"),
            Err(cause) => error!("a log is written where it was before: {cause}"),
        }
    }

    /// Gives the id of the process that has taken over, if one has.
    async fn upgrade(&self) -> Option<u32> {
        info!("upgrading");
        self.notify(Notice::Reloading);
        self.admin.handing_over.store(true, SeqCst);
        // A successor would know nothing of the stop, and would serve on.
        let successor = tokio::select! {
            biased;
            () = self.stopping.cancelled() => Err(io::Error::other("it has been told to stop")),
            successor = hand_over(self.admin, &self.sockets) => successor,
        };
        match &successor {
            Ok(pid) => info!("process {pid} has taken over"),
            Err(cause) => {
                error!("upgrade failed, and this process serves on: {cause}");
                // The successor may have got as far as writing its own id.
                if let Some(Err(cause)) = self.pid_file.map(PidFile::claim) {
                    error!("{cause}");
                }
                self.admin.handing_over.store(false, SeqCst);
                self.notify(Notice::Ready);
            }
        }
        successor.ok()
    }

    /// A service that has said that it is stopping must not say that it is ready.
    fn notify(&self, notice: Notice) {
        if !self.stopping.is_cancelled() {
            notify(notice);
        }
    }
}
