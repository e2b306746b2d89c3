//! Accepts one listener's TCP connections.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use log::warn;
use tokio::time::{Instant, sleep};

use super::Dealer;
use crate::descriptors;

/// Clients wait in the kernel's backlog while there is not even a descriptor to refuse them on.
const PAUSE_WHEN_EXHAUSTED: Duration = Duration::from_millis(20);
const LAST_ACCEPTS: usize = 4096;
const BETWEEN_WARNINGS: Duration = Duration::from_secs(10);

pub struct Acceptor {
    pub dealer: Dealer,
    pub warned: Option<Instant>,
}

impl Acceptor {
    pub async fn run(mut self, socket: TcpListener) -> io::Result<()> {
        let socket = tokio::net::TcpListener::from_std(socket)?;
        let mut stop = self.dealer.stop.clone();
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
        let Some(admission) = self.dealer.listener.admit(&client, peer) else {
            return;
        };
        self.dealer.deal(move |listener, stop| async move {
            // Only now is it registered, with the runtime that is to serve it.
            if let Ok(socket) = tokio::net::TcpStream::from_std(client) {
                listener.serve(socket, peer, admission, stop).await;
            }
        });
    }
}
