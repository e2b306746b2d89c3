//! Which route a request gets, who may use it, and what it answers with.

mod access;
mod basic_auth;
mod cors;
mod error_pages;
mod explain;
mod files;
mod forward_auth;
mod limits;
mod listeners;
mod logs;
mod matching;
mod mirror;
mod rewrites;
mod samples;
mod single_sign_on;
mod split;
mod variables;
mod watch;

use std::fmt::Display;
use std::future::ready;

use http::Response;

use crate::harness::*;

/// A lane, and the protocol that the client speaks.
#[derive(Clone, Copy)]
pub struct Way {
    lane: Lane,
    is_http2: bool,
}

impl Way {
    fn config(self, backends: impl IntoIterator<Item: Display>) -> Config {
        Config::of(self.lane, backends).h2c()
    }

    fn config_without_pools(self) -> Config {
        Config::new(self.lane).h2c()
    }

    /// A new connection.
    async fn client(self, cirque: &Cirque) -> Client {
        match self.is_http2 {
            true => cirque.h2c().await,
            false => cirque.client(),
        }
    }

    async fn start(self, config: Config) -> (Cirque, Client) {
        self.launch(Launch::run(config)).await
    }

    async fn launch(self, launch: Launch) -> (Cirque, Client) {
        let cirque = Cirque::ready(launch.spawn()).await;
        let client = self.client(&cirque).await;
        (cirque, client)
    }
}

/// `#[apply(in_every_way)]` makes four tests of an `async fn NAME(way: Way)`: on each lane, over
/// HTTP/1 and over HTTP/2.
macro_rules! in_every_way {
    ($(#[$attribute:meta])* async fn $name:ident $parameters:tt $body:block) => {
        $(#[$attribute])*
        async fn $name $parameters $body

        mod $name {
            super::in_every_way!(@test $name, express, Express, false);
            super::in_every_way!(@test $name, general, General, false);
            super::in_every_way!(@test $name, express_http2, Express, true);
            super::in_every_way!(@test $name, general_http2, General, true);
        }
    };
    (@test $scenario:ident, $name:ident, $lane:ident, $is_http2:literal) => {
        #[tokio::test]
        async fn $name() {
            let (lane, is_http2) = ($crate::harness::Lane::$lane, $is_http2);
            super::$scenario($crate::routes::Way { lane, is_http2 }).await;
        }
    };
}

use in_every_way;

/// Answers every request with this status, these fields and this body.
fn answering(
    name: &'static str,
    status: u16,
    fields: Fields<'static>,
    body: &'static str,
) -> Origin {
    let origin = Origin::start(name);
    origin.handle(move |_| ready(response(status, fields, body)));
    origin
}

fn response(status: u16, fields: Fields<'_>, body: &str) -> Option<Response<Body>> {
    let head = Response::builder().status(status);
    let head = (fields.iter()).fold(head, |head, (name, value)| head.header(*name, *value));
    Some(head.body(full(body.to_owned())).unwrap())
}

fn all<'a>(headers: &'a http::HeaderMap, name: &str) -> Vec<&'a str> {
    let values = headers.get_all(name).iter();
    values.map(|value| value.to_str().unwrap()).collect()
}
