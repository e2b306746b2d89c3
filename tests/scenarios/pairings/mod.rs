//! What the express lane passes on between a client and a backend, whichever protocol each speaks.

mod interim;
mod trailers;
mod uploads;
mod websocket;

use crate::harness::*;
use crate::http2::TO_HTTP2;

const PLAIN_ROUTE: &str = "{pool: web}";

/// The protocols of a client and of a backend.
#[derive(Clone, Copy)]
struct Pairing {
    client: Protocol,
    backend: Protocol,
}

impl Pairing {
    /// No timeout can stand in for what a scenario waits for.
    async fn start(self, route: &str) -> (ScriptedOrigin, Cirque) {
        let origin = ScriptedOrigin::start(self.backend);
        let config = match self.backend {
            Protocol::Http1 => Config::of(Lane::Express, [&origin]),
            Protocol::Http2 => Config::of(Lane::Express, [&origin]).with(TO_HTTP2),
        };
        let config = config.top("limits: {client_timeout: 1h, body_size: 1GiB}");
        let config = config.with("timeouts: {response: 1h}").h2c().route(route);
        let cirque = Cirque::start(config).await;
        (origin, cirque)
    }

    async fn request(self, cirque: &Cirque, method: &str, fields: Fields<'_>) -> Endpoint {
        Endpoint::request(self.client, cirque.address(), method, fields).await
    }
}

/// `#[apply(in_every_pairing)]` makes the tests `NAME::http1_to_http1`, `NAME::http1_to_http2` and
/// so on of an `async fn NAME(pairing: Pairing)`.
macro_rules! in_every_pairing {
    ($(#[$attribute:meta])* async fn $name:ident $parameters:tt $body:block) => {
        $(#[$attribute])*
        async fn $name $parameters $body

        mod $name {
            in_every_pairing!($name, http1_to_http1, Http1, Http1);
            in_every_pairing!($name, http1_to_http2, Http1, Http2);
            in_every_pairing!($name, http2_to_http1, Http2, Http1);
            in_every_pairing!($name, http2_to_http2, Http2, Http2);

            use $crate::pairings::in_every_pairing;
        }
    };
    ($name:ident, $test:ident, $client:ident, $backend:ident) => {
        #[tokio::test]
        async fn $test() {
            let client = $crate::harness::Protocol::$client;
            let backend = $crate::harness::Protocol::$backend;
            super::$name($crate::pairings::Pairing { client, backend }).await;
        }
    };
}

use in_every_pairing;

const HTTP1_TO_HTTP1: Pairing = Pairing {
    client: Protocol::Http1,
    backend: Protocol::Http1,
};
const HTTP1_TO_HTTP2: Pairing = Pairing {
    client: Protocol::Http1,
    backend: Protocol::Http2,
};
const HTTP2_TO_HTTP1: Pairing = Pairing {
    client: Protocol::Http2,
    backend: Protocol::Http1,
};
