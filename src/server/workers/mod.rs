//! The threads that serve clients. A connection stays on one of them for life.

mod quic;
mod tcp;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use futures::FutureExt;
use futures::future::join_all;
use log::{error, info};
use pingora::server::ShutdownWatch;
use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::listeners::Listening;
use crate::proxy::{GeneralLane, Listener, Proxy, QuicSettings};
use crate::{allocation, config, worker};

/// For each worker. They are started only to read files and to check passwords.
const BLOCKING_THREADS: usize = 64;

pub struct Workers {
    runtimes: Arc<[Handle]>,
    general: &'static GeneralLane,
    proxy: &'static Proxy,
    quic: Arc<QuicSettings>,
    accepting: HashMap<Place, Accepting>,
}

/// The address that a socket really has.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Place {
    address: SocketAddr,
    is_quic: bool,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let transport = if self.is_quic { "UDP " } else { "" };
        write!(f, "{transport}{}", self.address)
    }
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
            quic: QuicSettings::new()?.into(),
            accepting: HashMap::new(),
        })
    }

    /// Accepts on these sockets from now on, and on no others. Ends when the others are closed.
    pub async fn accept_on(&mut self, sockets: Vec<(SocketAddr, Listening)>) {
        let mut before = std::mem::take(&mut self.accepting);
        for (index, (address, socket)) in sockets.into_iter().enumerate() {
            let place = Place {
                address,
                is_quic: matches!(socket, Listening::Quic(_)),
            };
            // One that `drain_all_but` has drained gets a successor on the same socket.
            let goes_on = before
                .get(&place)
                .is_some_and(|it| !it.listener.is_removed());
            let kept = goes_on.then(|| before.remove(&place)).flatten();
            let accepting = kept.unwrap_or_else(|| self.accept(index, place, socket));
            self.accepting.insert(place, accepting);
        }
        for place in before.keys() {
            match self.accepting.contains_key(place) {
                true => info!("the TLS settings of {place} have changed, so its connections end"),
                false => info!("no longer listening on {place}"),
            }
        }
        stop(before).await;
    }

    fn accept(&self, index: usize, place: Place, socket: Listening) -> Accepting {
        let listener = Arc::new(Listener::new(self.proxy, self.general, place.address));
        let (stopper, stop) = watch::channel(false);
        let dealer = Dealer {
            listener: Arc::clone(&listener),
            proxy: self.proxy,
            runtimes: Arc::clone(&self.runtimes),
            latest: 0,
            stop,
        };
        let runtime = &self.runtimes[index % self.runtimes.len()];
        let accepting = match socket {
            Listening::Tcp(socket) => tcp::Acceptor {
                dealer,
                warned: None,
            }
            .run(socket)
            .boxed(),
            Listening::Quic(port) => {
                let _on_worker = runtime.enter();
                let acceptor = quic::Acceptor::new(dealer, Arc::clone(&self.quic), port);
                async { acceptor?.run().await }.boxed()
            }
        };
        let task = runtime.spawn(async move {
            if let Err(cause) = accepting.await {
                error!("the listener on {place} has failed: {cause}");
            }
        });
        match place.is_quic {
            true => info!("HTTP/3 on {place}"),
            false => info!("listening on {place}"),
        }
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
        let is_kept = |place: &Place| {
            let after = next.iter().zip(addresses).find(|it| *it.1 == place.address);
            after
                .zip(current.listener(place.address))
                .is_some_and(|((after, _), (_, before))| {
                    after.has_handshake_of(before) && (after.http3.is_some() || !place.is_quic)
                })
        };
        let removed = self.accepting.iter().filter(|(place, _)| !is_kept(place));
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
fn stop(all: HashMap<Place, Accepting>) -> impl Future {
    join_all(all.into_values().map(|accepting| {
        accepting.stopper.send_replace(true);
        accepting.task
    }))
}

/// Deals one listener's connections out to the workers in turn.
struct Dealer {
    listener: Arc<Listener>,
    proxy: &'static Proxy,
    runtimes: Arc<[Handle]>,
    latest: usize,
    stop: ShutdownWatch,
}

impl Dealer {
    /// A drain waits for the connection from now on.
    fn deal<F: Future<Output = ()> + Send + 'static>(
        &mut self,
        serve: impl FnOnce(Arc<Listener>, ShutdownWatch) -> F,
    ) {
        let serving = serve(Arc::clone(&self.listener), self.stop.clone());
        let counted = self.proxy.metrics.open.enter();
        self.latest = (self.latest + 1) % self.runtimes.len();
        // An `async` block around it would take more room in every idle connection.
        self.runtimes[self.latest].spawn(serving.map(|()| drop(counted)));
    }
}
