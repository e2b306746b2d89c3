//! The threads that serve clients. A connection stays on one of them for life.

use std::collections::HashMap;
use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use log::{error, info, warn};
use pingora::server::ShutdownWatch;
use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use crate::proxy::{GeneralLane, Listener, Proxy};
use crate::{allocation, config, descriptors, worker};

/// Clients wait in the kernel's backlog while there is not even a descriptor to refuse them on.
const PAUSE_WHEN_EXHAUSTED: Duration = Duration::from_millis(20);
/// For each worker. They are started only to read files and to check passwords.
const BLOCKING_THREADS: usize = 64;
const LAST_ACCEPTS: usize = 4096;
const BETWEEN_WARNINGS: Duration = Duration::from_secs(10);

pub struct Workers {
    runtimes: Arc<[Handle]>,
    general: &'static GeneralLane,
    proxy: &'static Proxy,
    /// By the address that each socket really has.
    accepting: HashMap<SocketAddr, Accepting>,
}

impl Workers {
    pub fn start(count: usize, proxy: &'static Proxy) -> io::Result<Self> {
        let start = |index| {
            let mut runtime = Builder::new_current_thread();
            let runtime = runtime
                .max_blocking_threads(BLOCKING_THREADS)
                .enable_all()
                .build()?;
            let handle = runtime.handle().clone();
            let thread = std::thread::Builder::new().name(format!("worker-{index}"));
            thread.spawn(move || {
                worker::register(index);
                runtime.block_on(allocation::collect_forever());
            })?;
            Ok(handle)
        };
        Ok(Self {
            runtimes: (0..count).map(start).collect::<io::Result<_>>()?,
            general: Box::leak(Box::default()),
            proxy,
            accepting: HashMap::new(),
        })
    }

    /// Accepts on these sockets from now on, and on no others. Ends when the others are closed.
    pub async fn accept_on(&mut self, sockets: Vec<(SocketAddr, TcpListener)>) {
        let mut before = std::mem::take(&mut self.accepting);
        for (index, (address, socket)) in sockets.into_iter().enumerate() {
            // One that `drain_all_but` has drained gets a successor on the same socket.
            let goes_on = before
                .get(&address)
                .is_some_and(|it| !it.listener.is_removed());
            let kept = goes_on.then(|| before.remove(&address)).flatten();
            let accepting = kept.unwrap_or_else(|| self.accept(index, address, socket));
            self.accepting.insert(address, accepting);
        }
        for address in before.keys() {
            match self.accepting.contains_key(address) {
                true => info!("the TLS settings of {address} have changed, so its connections end"),
                false => info!("no longer listening on {address}"),
            }
        }
        stop(before).await;
    }

    fn accept(&self, index: usize, address: SocketAddr, socket: TcpListener) -> Accepting {
        let listener = Arc::new(Listener::new(self.proxy, self.general, address));
        let (stopper, stop) = watch::channel(false);
        let acceptor = Acceptor {
            listener: Arc::clone(&listener),
            proxy: self.proxy,
            runtimes: Arc::clone(&self.runtimes),
            latest: 0,
            stop,
            warned: None,
        };
        let task = self.runtimes[index % self.runtimes.len()].spawn(async {
            if let Err(cause) = acceptor.run(socket).await {
                error!("a listener has failed: {cause}");
            }
        });
        info!("listening on {address}");
        Accepting {
            listener,
            task,
            stopper,
        }
    }

    /// Call before a snapshot with these listeners, at these addresses, is put into service. One
    /// whose handshake changes is drained too, since its clients have not passed the new one.
    pub fn drain_all_but(
        &self,
        next: &[config::Listener],
        addresses: &[SocketAddr],
        idle_grace: Duration,
    ) {
        let current = self.proxy.current.get();
        let is_kept = |(listener, address): (&config::Listener, &SocketAddr)| {
            let (_, before) = current.listener(*address)?;
            listener.has_handshake_of(before).then_some(*address)
        };
        let kept: Vec<_> = next.iter().zip(addresses).filter_map(is_kept).collect();
        let removed = (self.accepting.iter()).filter(|(address, _)| !kept.contains(address));
        removed.for_each(|(_, accepting)| accepting.listener.remove(idle_grace));
    }

    /// Ends when the sockets are closed.
    pub fn stop(self) -> impl Future {
        stop(self.accepting)
    }
}

struct Accepting {
    listener: Arc<Listener>,
    task: JoinHandle<()>,
    stopper: watch::Sender<bool>,
}

/// Also wakes every connection, to notice the drain.
fn stop(all: HashMap<SocketAddr, Accepting>) -> impl Future {
    join_all(all.into_values().map(|accepting| {
        accepting.stopper.send_replace(true);
        accepting.task
    }))
}

/// Deals one listener's connections out to the workers in turn.
struct Acceptor {
    listener: Arc<Listener>,
    proxy: &'static Proxy,
    runtimes: Arc<[Handle]>,
    latest: usize,
    stop: ShutdownWatch,
    warned: Option<Instant>,
}

impl Acceptor {
    async fn run(mut self, socket: TcpListener) -> io::Result<()> {
        let socket = tokio::net::TcpListener::from_std(socket)?;
        let mut stop = self.stop.clone();
        loop {
            let accepted = tokio::select! {
                accepted = socket.accept() => accepted,
                _ = stop.changed() => break,
            };
            match accepted.and_then(|(client, peer)| Ok((client.into_std()?, peer))) {
                Ok((client, peer)) => self.deal(client, peer),
                Err(cause) if cause.kind() == ErrorKind::ConnectionAborted => {}
                Err(cause) => {
                    self.warn(cause);
                    sleep(PAUSE_WHEN_EXHAUSTED).await;
                }
            }
        }
        // Those in the backlog believe that they are connected, and closing would reset them.
        let socket = socket.into_std()?;
        for (client, peer) in std::iter::from_fn(|| socket.accept().ok()).take(LAST_ACCEPTS) {
            client.set_nonblocking(true)?;
            self.deal(client, peer);
        }
        Ok(())
    }

    fn warn(&mut self, cause: impl Display) {
        if self
            .warned
            .is_none_or(|at| at.elapsed() >= BETWEEN_WARNINGS)
        {
            warn!("cannot accept connections for now: {cause}");
            self.warned = Some(Instant::now());
        }
    }

    fn deal(&mut self, client: TcpStream, peer: SocketAddr) {
        if descriptors::is_reserved(&client) {
            self.warn("the limit on open files is reached");
        }
        let Some(admission) = self.listener.admit(&client, peer) else {
            return;
        };
        let (listener, stop) = (Arc::clone(&self.listener), self.stop.clone());
        let counted = self.proxy.metrics.open.enter();
        self.latest = (self.latest + 1) % self.runtimes.len();
        self.runtimes[self.latest].spawn(async move {
            // Only now is it registered, with the runtime that is to serve it.
            if let Ok(socket) = tokio::net::TcpStream::from_std(client) {
                listener.serve(socket, peer, admission, stop).await;
            }
            drop(counted);
        });
    }
}
