//! HTTP/2 with clients and with backends.

mod backends;
mod capacity;
mod clients;
mod framing;
mod grpc;
mod lifetime;
mod limits;

use std::fmt::Display;

use crate::harness::*;

pub const TO_HTTP2: &str = "protocol: http2";

impl Config {
    /// Makes the one listener take HTTP/2 without TLS.
    pub fn h2c(self) -> Self {
        self.top("listeners: [{address: '127.0.0.1:0', h2c: true}]")
    }

    /// HTTP/2 without TLS on both sides.
    pub fn http2(backends: impl IntoIterator<Item: Display>) -> Self {
        Self::of(Lane::Express, backends).h2c().with(TO_HTTP2)
    }
}

impl Cirque {
    pub async fn h2c(&self) -> Client {
        Client::h2c(self.address()).await
    }
}

/// `#[apply(to_both_protocols)]` makes the tests `NAME::http1`, `NAME::http1_general` and
/// `NAME::http2` of an `async fn NAME(origin: Origin, config: Config)`, whose listener takes h2c.
macro_rules! to_both_protocols {
    ($(#[$attribute:meta])* async fn $name:ident $parameters:tt $body:block) => {
        $(#[$attribute])*
        async fn $name $parameters $body

        mod $name {
            use $crate::harness::{Config, Lane, Origin};

            #[tokio::test]
            async fn http1() {
                let origin = Origin::start("a");
                let config = Config::of(Lane::Express, [&origin]).h2c();
                super::$name(origin, config).await;
            }

            #[tokio::test]
            async fn http1_general() {
                let origin = Origin::start("a");
                let config = Config::of(Lane::General, [&origin]).h2c();
                super::$name(origin, config).await;
            }

            #[tokio::test]
            async fn http2() {
                let origin = Origin::http2("a");
                let config = Config::http2([&origin]);
                super::$name(origin, config).await;
            }
        }
    };
}

pub(crate) use to_both_protocols;
