//! The sample backends.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::StatusCode;
use tokio::net::TcpListener;
use tokio::time::sleep;

use crate::admin::service::{self, Service};
use crate::wire::{Reply, Request, query_value};

const TIME_TO_WRITE_NEWS: Duration = Duration::from_millis(80);

pub async fn launch(backend: Arc<impl Service>) -> io::Result<SocketAddr> {
    let socket = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = socket.local_addr()?;
    tokio::spawn(service::serve(socket, backend));
    Ok(address)
}

/// Says its name, and what it was asked.
pub struct Echo(pub &'static str);

impl Service for Echo {
    async fn answer(&self, request: &Request) -> Reply {
        let (method, target) = (&request.method, request.target().escape_ascii());
        let line = format_args!("{} answers {method} {target}", self.0);
        Reply::text(StatusCode::OK, line).with("X-Backend", self.0)
    }
}

/// Issues sessions, serves news that may be cached, and can be broken.
pub struct Shop {
    pub name: &'static str,
    broken: AtomicBool,
}

impl Shop {
    pub fn new(name: &'static str) -> Self {
        let broken = AtomicBool::new(false);
        Self { name, broken }
    }

    pub fn set_broken(&self, broken: bool) {
        self.broken.store(broken, Relaxed);
    }
}

impl Service for Shop {
    async fn answer(&self, request: &Request) -> Reply {
        if self.broken.load(Relaxed) {
            return Reply::text(StatusCode::SERVICE_UNAVAILABLE, "out of order");
        }
        let reply = Echo(self.name).answer(request).await;
        if request.path().starts_with(b"/news") {
            sleep(TIME_TO_WRITE_NEWS).await;
            let reply = reply.with("Cache-Control", "public, max-age=20");
            return reply.with("Cache-Tag", "news");
        }
        sleep(Duration::from_millis(fastrand::u64(2..12))).await;
        // A real shop would make up an id that nobody could guess. This one can be typed.
        match query_value(request.query(), "sign-in") {
            Some(id) if id.iter().all(u8::is_ascii_alphanumeric) => {
                reply.with("Set-Cookie", [b"session=", &*id, b"; Path=/shop"].concat())
            }
            _ => reply,
        }
    }
}
