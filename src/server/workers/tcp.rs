//! Accepts one listener's TCP connections.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use log::warn;
use rustix::net::{SocketFlags, acceptfrom_with};
use tokio::io::Interest;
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
        // Tokio's listener would register each connection with this runtime, though another may serve
        // it. A stream is the one safe way to be told only that the socket is ready.
        let socket = tokio::net::TcpStream::from_std(OwnedFd::from(socket).into())?;
        let mut stop = self.dealer.stop.clone();
        loop {
            let accepted = tokio::select! {
                accepted = socket.async_io(Interest::READABLE, || accept(&socket)) => accepted,
                _ = stop.changed() => break,
            };
            match accepted {
                Ok((client, peer)) => self.deal(client, peer),
                Err(cause) if cause.kind() == ErrorKind::ConnectionAborted => {}
                Err(cause) => {
                    self.warn(cause);
                    sleep(PAUSE_WHEN_EXHAUSTED).await;
                }
            }
        }
        // Those in the backlog believe that they are connected, and closing would reset them.
        for (client, peer) in std::iter::from_fn(|| accept(&socket).ok()).take(LAST_ACCEPTS) {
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

fn accept(socket: impl AsFd) -> io::Result<(TcpStream, SocketAddr)> {
    let (client, peer) = acceptfrom_with(socket, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)?;
    Ok((
        client.into(),
        peer.ok_or(ErrorKind::ConnectionAborted)?.try_into()?,
    ))
}
