//! What a listener does for the binary, done from a stock Pingora server's session.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use pingora_proxy::Session;
use tokio::sync::SetOnce;
use tokio::time::timeout;

use crate::proxy::client::Client;
use crate::proxy::exchange::Exchange;
use crate::proxy::{Failure, Proxy};
use crate::wire::Request;

/// How long a request waits for a background service that has not started yet.
const START_LIMIT: Duration = Duration::from_secs(10);

/// Set by the background service, to `None` if that could not start.
pub struct Embedded(pub Arc<SetOnce<Option<&'static Proxy>>>);

impl Embedded {
    /// `known` is the client of the connection's earlier requests.
    pub async fn exchange(
        &self,
        session: &mut Session,
        known: Option<Arc<Client>>,
    ) -> Result<Exchange, Failure> {
        let started = timeout(START_LIMIT, self.0.wait()).await;
        let proxy = started.ok().copied().flatten().ok_or(Failure::NoBackend)?;
        // Parsed again, so that the same heads are refused here as by the binary.
        let request = if session.is_http2() {
            let has_body = !session.is_body_empty();
            Request::from_http2(session.req_header(), has_body)?
        } else {
            (Request::parse(&session.to_h1_raw())?.ok_or(Failure::BadRequest)?).0
        };
        let client = known.unwrap_or_else(|| Arc::new(client_of(session)));
        let exchange = Exchange::new(proxy, proxy.current.get(), client, request);
        session.set_write_timeout(Some(exchange.limits().client_timeout));
        Ok(exchange)
    }
}

fn client_of(session: &Session) -> Client {
    let address = session.client_addr().and_then(|address| address.as_inet());
    let listener = session.server_addr().and_then(|address| address.as_inet());
    Client {
        secure: session.digest().is_some_and(|it| it.ssl_digest.is_some()),
        // A client on a Unix socket has no address.
        is_unnamed: address.is_none(),
        ..Client::at(
            address.map_or((Ipv4Addr::UNSPECIFIED, 0).into(), |it| *it),
            listener.copied(),
        )
    }
}
