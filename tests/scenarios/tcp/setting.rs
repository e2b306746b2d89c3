//! What these scenarios need beyond the harness, and the harness itself.

use std::fmt::{self, Display};
use std::net::{Shutdown, SocketAddr};

use socket2::{SockRef, Socket};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, split};
use tokio::net::{TcpSocket, TcpStream};

pub use crate::harness::*;

pub const TO_WEB: &str = "tcp: {pool: web}";
pub const FAILURES: &str = "cirque_failures_total";
pub const IN_FLIGHT: &str = "cirque_backend_in_flight";
/// For a pool that follows [`Greeter::stop_listening`] closely.
pub const DIALLED_OFTEN: &str = "health: {interval: 20ms, timeout: 1m, rise: 1, fall: 1}";

/// A backend that speaks first: it sends its name, which is one letter, and then echoes.
pub struct Greeter {
    name: &'static str,
    port: Port,
    listener: Socket,
}

impl Greeter {
    pub fn start(name: &'static str) -> Self {
        let port = Port::reserve();
        let accepting = port.listen(4096);
        let listener = SockRef::from(&accepting).try_clone().unwrap();
        tokio::spawn(async move {
            while let Ok((socket, _)) = accepting.accept().await {
                tokio::spawn(greet(socket, name));
            }
        });
        Self {
            name,
            port,
            listener,
        }
    }

    /// As many as the pattern asks for, named `a`, `b`, `c` and so on.
    pub fn several<const N: usize>() -> [Self; N] {
        std::array::from_fn(|index| Self::start(&"abcdefgh"[index..=index]))
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    /// Its entry in `backends`, with more settings, such as `weight: 2`.
    pub fn with(&self, settings: &str) -> String {
        let (name, address) = (self.name, self.address());
        format!("{{name: {name}, address: '{address}', {settings}}}")
    }

    /// Refuses new connections, and goes on serving the open ones.
    pub fn stop_listening(&self) {
        self.listener.shutdown(Shutdown::Both).unwrap();
    }
}

/// Its entry in `backends`.
impl Display for Greeter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.with("weight: 1"))
    }
}

async fn greet(mut socket: TcpStream, name: &'static str) -> std::io::Result<u64> {
    socket.write_all(name.as_bytes()).await?;
    let (mut reading, mut writing) = socket.split();
    copy(&mut reading, &mut writing).await
}

/// The key `listeners`, with one on a free port for each of these settings.
pub fn listeners(all: impl IntoIterator<Item: Display>) -> String {
    let listener = |settings| format!("{{address: '127.0.0.1:0', {settings}}}");
    let all: Vec<_> = all.into_iter().map(listener).collect();
    format!("listeners: [{}]", all.join(", "))
}

/// One `tcp` listener, and its pool `web`.
pub fn relaying_to(backends: impl IntoIterator<Item: Display>) -> Config {
    Config::of(Lane::Express, backends).top(listeners([TO_WEB]))
}

/// A listener's `tls`, with further keys.
pub fn serving(site: &Certificate, more: &str) -> String {
    format!("tls: {{certificates: [{{{}}}], {more}}}", site.settings())
}

/// A pool's `tls`.
pub fn trusting(authority: &Certificate) -> String {
    format!("tls: {{ca: {}}}", authority.cert_file())
}

/// The address of a TLS gateway without `https://`, which would make Cirque speak TLS to it.
pub fn bare(gateway: &Gateway) -> SocketAddr {
    let address = gateway.address.strip_prefix("https://");
    address.unwrap().parse().unwrap()
}

/// Connects from `127.0.0.HOST`, as another client would.
pub async fn dial_from(host: u8, address: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    let source = SocketAddr::from(([127, 0, 0, host], 0));
    socket.bind(source).unwrap();
    socket.set_nodelay(true).unwrap();
    socket.connect(address).await.unwrap()
}

/// The name of the [`Greeter`] at the other end.
pub async fn greeting(stream: &mut impl Transport) -> char {
    let letter = patiently(stream.read_u8()).await;
    char::from(letter.expect("a greeting"))
}

/// A new connection, which must reach the [`Greeter`] of this name.
pub async fn greeted_by(name: char, address: SocketAddr) -> TcpStream {
    let mut socket = dial(address).await;
    assert_eq!(greeting(&mut socket).await, name);
    socket
}

/// Connects this many times, and joins the names of those who greeted: `"abab"`.
pub async fn greetings(cirque: &Cirque, count: usize) -> String {
    let mut names = String::new();
    for _ in 0..count {
        names.push(greeting(&mut dial(cirque.address()).await).await);
    }
    names
}

/// Sends this many bytes to a [`Greeter`], and reads them back meanwhile.
pub async fn assert_echoes(stream: &mut impl Transport, length: usize) {
    let (sent, mut echoed) = (pattern(length), vec![0; length]);
    let (mut reading, mut writing) = split(stream);
    let both_ways =
        async { tokio::try_join!(writing.write_all(&sent), reading.read_exact(&mut echoed)) };
    patiently(both_ways).await.expect("an open connection");
    assert!(sent == echoed, "the echo differs");
}

/// It is closed with no further byte, and this is the only failure of its kind so far.
pub async fn assert_closed_for(failure: &str, cirque: &Cirque, socket: TcpStream) {
    assert_eq!(Wire::new(socket).rest().await, "");
    cirque.until_metric(FAILURES, &[failure], 1).await;
}

/// Waits until `/stats` says this of a backend of the pool `web`.
pub async fn until_backend_is(state: &str, cirque: &Cirque, name: &str) {
    eventually(async || {
        let stats = cirque.stats().await;
        let backends = stats["pools"]["web"]["backends"].as_array().unwrap();
        backends
            .iter()
            .any(|each| each["name"] == name && each["state"] == state)
    })
    .await;
}

/// Drains, disables or enables a backend of the pool `web`.
pub async fn order(cirque: &Cirque, name: impl Display, action: &str) {
    let target = format!("/pools/web/backends/{name}/{action}");
    assert_eq!(cirque.admin().post(&target).await.status, 200);
}
