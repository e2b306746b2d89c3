//! The old process's side.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::channel::{Channel, Message, send_sockets};
use super::mirroring::Mirroring;
use crate::admin::Admin;
use crate::affinity::Change;
use crate::server::listeners::Sockets;
use crate::server::reexec::{Child, Role};
use crate::store::Shared;
use crate::wire::quic::open_ports;

const LIMIT: Duration = Duration::from_secs(60);
const PINS_PER_MESSAGE: usize = 4096;

/// Returns the id of the new process once that serves. If it does not, it is ended.
pub async fn hand_over(admin: &Admin, sockets: &Sockets) -> io::Result<u32> {
    if std::process::id() == 1 {
        let cause = "this is process 1, whose exit would end its successor; replace the container";
        return Err(io::Error::other(cause));
    }
    if admin.proxy.current.get().config.store.peers.is_some() {
        let cause = "with `store.peers`, two processes cannot be one node; \
            restart the replicas one at a time instead";
        return Err(io::Error::other(cause));
    }
    let (child, stream) = Child::spawn(Role::Successor)?;
    match timeout(LIMIT, converse(admin, sockets, stream)).await {
        Ok(Ok(())) => Ok(child.release()),
        Ok(Err(_)) => Err(spawn_blocking(|| child.failure()).await?),
        Err(_) => Err(io::Error::other(format!(
            "the new process was not ready after {LIMIT:?}"
        ))),
    }
}

async fn converse(admin: &Admin, sockets: &Sockets, stream: UnixStream) -> io::Result<()> {
    stream.set_nonblocking(true)?;
    let stream = stream.try_into()?;
    let (mut relays, mut quic) = (Vec::new(), Vec::new());
    let ports = open_ports();
    for port in &ports {
        let (relay, tags) = port.offer()?;
        relays.push(relay);
        quic.push(tags);
    }
    let udp =
        (ports.iter().zip(&relays)).flat_map(|(port, relay)| [port.socket.as_fd(), relay.as_fd()]);
    send_sockets(
        &stream,
        sockets.all().map(|(_, socket)| socket.as_fd()).chain(udp),
    )
    .await?;
    // So that each relay closes if the new process does not keep it.
    drop((relays, ports));
    let (mut channel, snapshot) = (Channel::new(stream), admin.proxy.current.get());
    let offer = Message::Offer {
        addresses: sockets.all().map(|(address, _)| *address).collect(),
        upstreams: admin.upstreams.export(&snapshot.pools).into(),
        quic,
        tickets: snapshot.tls.lasting.ticket_seed(),
    };
    channel.outbox.send(&offer).await?;
    while !matches!(channel.inbox.receive().await?, Message::Prepared) {}

    // Begun before the export, so that no write falls between the two.
    let mirroring = Mirroring::begin(&admin.pins);
    let store = Arc::clone(&admin.pins.store);
    let inheritance = store.resilient().map(|it| it.bequeath());
    let mut pins = spawn_blocking(move || export(&store)).await?.into_iter();
    while pins.len() > 0 {
        let pins = pins.by_ref().take(PINS_PER_MESSAGE).collect();
        let message = match inheritance {
            Some(_) => Message::Known { pins },
            None => Message::Pins { pins },
        };
        channel.outbox.send(&message).await?;
    }
    if let Some(inheritance) = inheritance {
        channel.outbox.send(&Message::Store(inheritance)).await?;
    }
    channel.outbox.send(&Message::Go).await?;
    let (serving, served) = oneshot::channel();
    tokio::spawn(mirroring.run(channel, Some(serving)));
    served.await.map_err(io::Error::other)
}

fn export(store: &Shared) -> Vec<Change> {
    let mut pins = Vec::new();
    if let Some(store) = store.resilient() {
        pins.extend(store.export().into_iter().map(Change::from));
    }
    if let Some(store) = store.in_process() {
        let (live, ended) = (store.export().into_iter(), store.deletions().into_iter());
        pins.extend(live.map(|(key, name, ttl)| Change::new(&key, Some(&name), ttl)));
        // Or a hint would bring its session back.
        pins.extend(ended.map(|(key, ttl)| Change::new(&key, None, ttl)));
    }
    pins
}
