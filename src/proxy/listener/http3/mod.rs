//! QUIC's handshake, and who is let as far as that.

mod connection;
mod settings;

use std::sync::Arc;
use std::time::Duration;

use log::debug;
use pingora::server::ShutdownWatch;
use quinn::Incoming;
use tokio::time::{sleep, timeout};

pub use self::settings::QuicSettings;
use super::Listener;
use crate::proxy::Failure;
use crate::proxy::client::Client;
use crate::proxy::metrics::GaugeGuard;
use crate::tls::Quic;

/// A packet's source can be forged. With this many handshakes unfinished, a client must first show
/// that it gets what is sent to its address.
const UNPROVEN_HANDSHAKES: u32 = 64;
/// How long a drain waits for a handshake.
const LAST_HANDSHAKES: Duration = Duration::from_secs(3);

/// A client that has its place among `limits.connections`.
pub struct Admitted {
    incoming: Incoming,
    place: GaugeGuard,
    unfinished: GaugeGuard,
}

impl Listener {
    /// `None` if the client has been refused, or told to come again with a proof of its address.
    pub fn admit_quic(&self, incoming: Incoming) -> Option<Admitted> {
        let metrics = &self.proxy.metrics;
        if metrics.quic_handshakes.get() >= UNPROVEN_HANDSHAKES
            && !incoming.remote_address_validated()
        {
            metrics.quic_retries.add(0, 1);
            let _ = incoming.retry();
            return None;
        }
        let Some(place) = self.take_place() else {
            metrics.count(None, Some(Failure::TooManyConnections));
            incoming.refuse();
            return None;
        };
        Some(Admitted {
            incoming,
            place,
            unfinished: metrics.quic_handshakes.enter(),
        })
    }

    pub async fn serve_quic(
        self: &Arc<Self>,
        admitted: Admitted,
        settings: &QuicSettings,
        stop: ShutdownWatch,
    ) {
        let Admitted {
            incoming,
            place: _place,
            unfinished,
        } = admitted;
        let (peer, limit) = (
            incoming.remote_address(),
            self.snapshot().config.limits.header_timeout,
        );
        let (mut draining, handshake) = (
            stop.clone(),
            timeout(limit, self.quic_handshake(incoming, settings)),
        );
        let result = tokio::select! {
            result = handshake => result.unwrap_or(Err(Failure::HeadTimeout)),
            () = async { drop(draining.wait_for(|it| *it).await); sleep(LAST_HANDSHAKES).await } => return,
        };
        drop(unfinished);
        match result {
            Ok((connection, client)) => self.serve_http3(connection, client.into(), stop).await,
            Err(failure) => {
                debug!("QUIC from {peer}: {failure}");
                self.proxy.metrics.count(None, Some(failure));
            }
        }
    }

    /// The client keeps this address for the connection's life, since only this one is proven.
    async fn quic_handshake(
        &self,
        incoming: Incoming,
        settings: &QuicSettings,
    ) -> Result<(quinn::Connection, Client), Failure> {
        let (snapshot, mut client) = (
            self.snapshot(),
            Client::at(incoming.remote_address(), Some(self.address)),
        );
        let (index, listener) = snapshot
            .listener(self.address)
            .ok_or(Failure::TlsHandshake)?;
        let server = snapshot.tls.listener(index).ok_or(Failure::TlsHandshake)?;
        let local_ip = incoming.local_ip().unwrap_or(self.address.ip());
        client.note_destination(&snapshot, || Some((local_ip, self.address.port()).into()));
        // No PROXY header can come before a datagram.
        client.is_unnamed = listener.proxy_protocol && snapshot.trusts(client.ip);
        let config = settings.for_client(server, &snapshot.config.limits);
        let connection = async { incoming.accept_with(config.into())?.await }
            .await
            .map_err(|cause| {
                debug!("TLS with {}: {cause}", client.address);
                Failure::TlsHandshake
            })?;
        let negotiated = Quic::negotiated(&connection).ok_or(Failure::TlsHandshake)?;
        self.proxy.metrics.count_handshake(negotiated.handshake);
        Ok((connection, client.over(negotiated)))
    }
}
