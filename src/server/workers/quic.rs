//! Accepts one listener's QUIC connections.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use quinn::{Endpoint, Incoming};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::Dealer;
use crate::proxy::QuicSettings;
use crate::wire::quic::Port;

const RETRY_PATIENCE: Duration = Duration::from_secs(3);

pub struct Acceptor {
    dealer: Dealer,
    settings: Arc<QuicSettings>,
    port: Arc<Port>,
    endpoint: Endpoint,
    /// Changes when a later listener takes the port over.
    replaced: watch::Receiver<()>,
    /// Until when a client may still answer a Retry, which only this process can check.
    retries_end: Instant,
}

impl Acceptor {
    /// From now on the socket is read, on the current runtime.
    pub fn new(dealer: Dealer, settings: Arc<QuicSettings>, port: Arc<Port>) -> io::Result<Self> {
        let (endpoint, replaced) = port.endpoint(settings.endpoint.clone())?;
        Ok(Self {
            dealer,
            settings,
            port,
            endpoint,
            replaced,
            retries_end: Instant::now(),
        })
    }

    pub async fn run(mut self) -> io::Result<()> {
        let mut stop = self.dealer.stop.clone();
        loop {
            tokio::select! {
                incoming = self.endpoint.accept() => self.deal(incoming.ok_or(io::ErrorKind::BrokenPipe)?),
                _ = stop.changed() => break,
            }
        }
        if self.port.has_successor() && self.retries_end > Instant::now() {
            let end = self.retries_end;
            self.dealer.deal(move |_, _| sleep_until(end));
        }
        tokio::spawn(self.outlast_connections());
        Ok(())
    }

    /// Unlike a TCP listener, the socket is needed for as long as its connections are. In a process
    /// that is leaving, it also carries packets for the one before.
    async fn outlast_connections(mut self) {
        let is_leaving = self.dealer.proxy.drain.get().is_some();
        loop {
            tokio::select! {
                biased;
                _ = self.replaced.changed() => return,
                Some(incoming) = self.endpoint.accept() => match self.port.has_successor() {
                    // It has been relayed, so it is one that this process had sent a Retry.
                    true => self.deal(incoming),
                    false => incoming.refuse(),
                },
                () = self.endpoint.wait_idle(), if !is_leaving => return,
            }
        }
    }

    fn deal(&mut self, incoming: Incoming) {
        let is_proven = incoming.remote_address_validated();
        if let Some(admitted) = self.dealer.listener.admit_quic(incoming) {
            let settings = Arc::clone(&self.settings);
            (self.dealer).deal(|listener, stop| async move {
                listener.serve_quic(admitted, &settings, stop).await
            });
        } else if !is_proven {
            self.retries_end = Instant::now() + RETRY_PATIENCE;
        }
    }
}
