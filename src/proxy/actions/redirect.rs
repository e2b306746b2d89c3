//! Answers with a redirect: a route's, or a listener's to HTTPS.

use http::StatusCode;

use crate::config::{Destination, HttpsRedirect};
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::upstream::client::RequestHead;
use crate::wire::Reply;

const HTTP: u16 = 80;
const HTTPS: u16 = 443;

pub fn reply(exchange: &Exchange, to: &Destination, status: u16) -> Result<Reply, Failure> {
    let location = match to {
        Destination::Base(base) => with_target(base.as_bytes(), exchange),
        Destination::Location(template) => {
            (template.render_location(&exchange.variables())).ok_or(Failure::NoHost)?
        }
    };
    Ok(redirect(status, &location))
}

pub fn to_https(exchange: &Exchange, settings: HttpsRedirect) -> Result<Reply, Failure> {
    let host = Some(exchange.request.host()).filter(|host| !host.is_empty());
    let mut base = [b"https://", &*host.ok_or(Failure::NoHost)?].concat();
    (settings.port.or_else(|| own_https_port(exchange)))
        .filter(|port| *port != HTTPS)
        .inspect(|port| base.extend(format!(":{port}").bytes()));
    Ok(redirect(settings.status, &with_target(&base, exchange)))
}

fn redirect(status: u16, location: &[u8]) -> Reply {
    let status = StatusCode::from_u16(status).unwrap_or(StatusCode::PERMANENT_REDIRECT);
    Reply::redirect(status, location)
}

/// A client that names another port than the one it reached has come through a port mapping, as
/// into a container. Then the port of the TLS listener is not the one for it either.
fn own_https_port(exchange: &Exchange) -> Option<u16> {
    let reached = exchange.peer().listener?.port();
    let snapshot = &exchange.snapshot;
    let listeners = snapshot.config.listeners.iter().zip(&snapshot.addresses);
    let secure = listeners.filter(|(listener, _)| listener.tls.is_some() && listener.serves_http());
    let ports = secure.map(|(_, address)| address.port());
    let own = ports.min_by_key(|port| *port != HTTPS);
    own.filter(|_| exchange.request.port().unwrap_or(HTTP) == reached)
}

fn with_target(base: &[u8], exchange: &Exchange) -> Vec<u8> {
    // Anything but a path, put after the host, would change the host.
    let target = Some(exchange.target()).filter(|target| target.starts_with(b"/"));
    [base, &target.unwrap_or_default()].concat()
}
