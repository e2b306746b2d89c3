//! The new process's side. It needs no timeouts: the old one ends it if it takes too long.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use tokio::task::JoinHandle;

use super::channel::{Channel, Message, receive_sockets};
use super::mirroring::Mirroring;
use crate::affinity::{Change, Pins};
use crate::server::listeners::Bound;
use crate::tls::TicketSeed;
use crate::upstream::Inheritance;
use crate::wire::quic::{Port, Relay};

/// Writes at once, when the new configuration moves the pins to Redis.
const PARALLEL_WRITES: usize = 64;

pub struct Predecessor {
    channel: Channel,
    mirroring: Option<Mirroring>,
}

/// What the old process leaves to the new.
#[derive(Default)]
pub struct Inherited {
    pub sockets: Vec<Bound>,
    pub quic: Vec<Arc<Port>>,
    pub upstreams: Inheritance,
    pub tickets: Option<TicketSeed>,
}

impl Predecessor {
    pub async fn meet(stream: UnixStream) -> io::Result<(Self, Inherited)> {
        stream.set_nonblocking(true)?;
        let stream = stream.try_into()?;
        let mut received = receive_sockets(&stream).await?.into_iter();
        let mut channel = Channel::new(stream);
        let Message::Offer {
            addresses,
            upstreams,
            quic,
            tickets,
        } = channel.inbox.receive().await?
        else {
            return Err(io::Error::other("the old process made no offer"));
        };
        let tcp = received.by_ref().map(|socket| Arc::new(socket.into()));
        let sockets = addresses.into_iter().zip(tcp).collect();
        let port = |tags| {
            let (udp, socket) = received
                .next()
                .zip(received.next())
                .ok_or(io::ErrorKind::UnexpectedEof)?;
            Port::new(udp.into(), Some(Relay { socket, tags }))
        };
        let quic = quic.into_iter().map(port).collect::<io::Result<_>>()?;
        let mirroring = None;
        Ok((
            Self { channel, mirroring },
            Inherited {
                sockets,
                quic,
                upstreams: *upstreams,
                tickets,
            },
        ))
    }

    /// Call when all is ready, just before accepting.
    pub async fn take_pins(&mut self, into: &Arc<Pins>) -> io::Result<()> {
        self.channel.outbox.send(&Message::Prepared).await?;
        loop {
            match (self.channel.inbox.receive().await?, into.store.resilient()) {
                (Message::Known { pins }, Some(store)) => {
                    (pins.iter().filter_map(Change::known)).for_each(|pin| store.import(pin));
                }
                (Message::Pins { pins } | Message::Known { pins }, _) => import(into, pins).await,
                (Message::Store(inheritance), Some(store)) => store.inherit(&inheritance),
                (Message::Go, _) => break,
                _ => {}
            }
        }
        self.mirroring = Some(Mirroring::begin(into));
        Ok(())
    }

    /// Tells the old process to drain. The task that is returned ends when that has gone.
    pub async fn relieve(mut self) -> Option<JoinHandle<()>> {
        // If it has gone, nobody is left to tell.
        let _ = self.channel.outbox.send(&Message::Serving).await;
        Some(tokio::spawn(self.mirroring?.run(self.channel, None)))
    }
}

async fn import(into: &Pins, pins: Vec<Change>) {
    let (mut entries, memory) = (Vec::new(), into.store.in_process());
    for pin in pins {
        let ttl = Duration::from_millis(pin.ttl_ms);
        match (pin.backend, memory) {
            (Some(name), _) => entries.push((pin.key, Bytes::from(name), ttl)),
            (None, Some(memory)) => memory.import_deletion(&pin.key, ttl),
            (None, None) => {}
        }
    }
    if let Some(memory) = memory {
        return memory.import(entries);
    }
    let claim = async |(key, name, ttl): (String, _, _)| {
        drop(into.store.claim(&key, None, name, ttl).await)
    };
    stream::iter(entries)
        .for_each_concurrent(PARALLEL_WRITES, claim)
        .await;
}
