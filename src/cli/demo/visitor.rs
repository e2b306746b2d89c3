//! The demo's own traffic.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::future::join_all;
use http::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::wire::Response;

const CROWD: usize = 10;
const STORIES: u32 = 12;
const PATIENCE: Duration = Duration::from_secs(20);
const MAX_REPLY: u64 = 1024 * 1024;

pub struct Page {
    pub head: Response,
    pub body: Vec<u8>,
}

pub async fn get(address: SocketAddr, target: &str, session: Option<&str>) -> io::Result<Page> {
    let cookie = session.map_or_else(String::new, |id| format!("Cookie: session={id}\r\n"));
    let request =
        format!("GET {target} HTTP/1.1\r\nHost: {address}\r\n{cookie}Connection: close\r\n\r\n");
    let mut bytes = Vec::new();
    let exchange = async {
        let mut socket = TcpStream::connect(address).await?;
        socket.write_all(request.as_bytes()).await?;
        socket.take(MAX_REPLY).read_to_end(&mut bytes).await
    };
    timeout(PATIENCE, exchange).await??;
    let parsed = Response::parse(&bytes, &Method::GET)?;
    let (head, length) = parsed.ok_or(io::ErrorKind::UnexpectedEof)?;
    let body = bytes.split_off(length);
    Ok(Page { head, body })
}

/// Someone with a session at the shop.
pub struct Visitor {
    front: SocketAddr,
    id: String,
}

impl Visitor {
    pub async fn sign_in(front: SocketAddr, id: String) -> io::Result<Self> {
        get(front, &format!("/shop?sign-in={id}"), None).await?;
        Ok(Self { front, id })
    }

    /// The name of the backend that served it, or `None` if the request failed.
    pub async fn view_basket(&self) -> Option<String> {
        let page = get(self.front, "/shop/basket", Some(&self.id)).await.ok()?;
        let name = page.head.fields.named("x-backend")?;
        Some(String::from_utf8_lossy(name).into_owned())
    }
}

/// Visitors come, shop, read the news and go, for as long as the demo runs.
pub async fn crowd(front: SocketAddr) {
    let one_after_another = async || {
        loop {
            // A failure shows on the dashboard, which is all that it is wanted for.
            let _ = visit(front).await;
            sleep(Duration::from_millis(fastrand::u64(200..2000))).await;
        }
    };
    join_all((0..CROWD).map(|_| one_after_another())).await;
}

async fn visit(front: SocketAddr) -> io::Result<()> {
    let visitor = Visitor::sign_in(front, fastrand::u64(..).to_string()).await?;
    for _ in 0..fastrand::u32(10..40) {
        sleep(Duration::from_millis(fastrand::u64(100..400))).await;
        if fastrand::bool() {
            visitor.view_basket().await;
        } else {
            get(front, &format!("/news/{}", fastrand::u32(..STORIES)), None).await?;
        }
    }
    Ok(())
}
