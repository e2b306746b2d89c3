//! A connection whose bytes go to a backend as they are. Pools treat it as one long request.

mod record;
mod relay;
mod side;

use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use self::relay::Relay;
use super::client::Client;
use super::{Failure, Http1};
use crate::affinity::Session;
use crate::config::{Balance, Tcp, TcpRoute};
use crate::routing::Snapshot;
use crate::upstream::{Dispatch, Tie};
use crate::wire::Socket;
use crate::worker::Local;

pub use self::record::{LANE, Record};

pub struct TcpConnection {
    client: Http1,
    record: Record,
    snapshot: Local<Snapshot>,
    /// An index into the configuration's pools.
    pool: usize,
    closes_on_down: bool,
}

impl TcpConnection {
    pub fn new(
        record: Record,
        connection: Http1,
        snapshot: Local<Snapshot>,
        settings: &Tcp,
        route: TcpRoute,
    ) -> Box<Self> {
        Box::new(Self {
            client: connection,
            record,
            snapshot,
            pool: route.pool,
            closes_on_down: settings.close_on_down,
        })
    }

    pub async fn serve(self: Box<Self>) {
        let Self {
            client,
            mut record,
            snapshot,
            pool,
            closes_on_down,
        } = *self;
        // The session keeps its pin alive for as long as it is held.
        let (backend, _session) = match Box::pin(connect(&mut record, snapshot, pool)).await {
            Ok(connected) => connected,
            Err(failure) => return record.fail(failure),
        };
        let mut relay = Relay::new(client, Http1::new(backend));
        let member = record.dispatch.as_ref().and_then(Dispatch::member);
        let outage = member.filter(|_| closes_on_down).map(|it| it.next_outage());
        if let Err(failure) = relay.run(&mut record, outage.as_deref()).await {
            record.fail(failure);
        }
        drop(record);
        if let Some(closing) = relay.close() {
            closing.await;
        }
    }
}

/// Where a listener sends a client that asks for this name.
pub fn admit(
    settings: &Tcp,
    client: &Client,
    server_name: Option<&str>,
) -> Result<TcpRoute, Failure> {
    match settings.access.admits(client.known_ip()) {
        true => settings.route(server_name).ok_or(Failure::NoRoute),
        false => Err(Failure::AddressDenied),
    }
}

/// Tries one backend after another. Nothing of the client's has been sent, so each retry is safe.
async fn connect(
    record: &mut Record,
    snapshot: Local<Snapshot>,
    pool: usize,
) -> Result<(Socket, Option<Box<Session>>), Failure> {
    let (client, dispatch) = (
        &record.client,
        record.dispatch.insert(Dispatch::new(snapshot.pool(pool))),
    );
    dispatch.pool().tcp_traffic().count_connection();
    let (key, mut session) = (xxh3_64(client.address.as_bytes()), None);
    if let Some(rule) = snapshot.affinity(pool) {
        session = Box::pin(Session::of_connection(rule, &client.address))
            .await?
            .map(Box::new);
    }
    let settings = &snapshot.config.pools[pool];
    if let Some(session) = &mut session {
        Box::pin(record.proxy.current.await_backend(session, dispatch)).await;
        dispatch.subject.tie = Tie::Session(key);
    } else if matches!(settings.balance, Balance::Hash(_)) {
        dispatch.subject.tie = Tie::Hash(key);
    }
    let header = (settings.proxy_protocol)
        .map(|it| client.proxy_header_for(client, it, record.server_name.as_deref()));
    let mut last_failure = None;
    loop {
        let chosen = match &mut session {
            Some(session) => Box::pin(session.place(dispatch, key))
                .await
                .map_err(Failure::from),
            None => dispatch
                .choose(key, Instant::now())
                .await
                .map(drop)
                .map_err(Failure::from),
        };
        chosen.map_err(|failure| last_failure.unwrap_or(failure))?;
        let failure = match dispatch.connect_tcp(header.as_deref()).await {
            Ok(socket) => {
                dispatch.connected(Instant::now());
                if let Some((session, member)) = session.as_mut().zip(dispatch.chosen()) {
                    Box::pin(session.connected_to(member)).await?;
                }
                return Ok((socket, session));
            }
            Err(error) => Failure::from(error),
        };
        dispatch.failed(failure.fault(false).ok_or(failure)?);
        if session.as_ref().is_some_and(|it| it.is_bound()) || !dispatch.reserve_retry(false) {
            return Err(failure);
        }
        last_failure = Some(failure);
    }
}
