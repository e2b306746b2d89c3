//! A well-behaved client, of HTTP/1.1 unless it is told otherwise.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use http::{HeaderName, Method, Request};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Mutex;

use super::{Body, Reply, full, patiently};

/// Connects on its first request and never again, so a connection that was closed is noticed.
#[derive(Clone)]
pub struct Client {
    pub address: SocketAddr,
    host: &'static str,
    connection: Arc<Mutex<Option<Sender>>>,
}

pub trait Transport: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Transport for T {}

enum Sender {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

impl Sender {
    async fn http1(transport: impl Transport) -> Self {
        let (sender, driver) = http1::handshake(TokioIo::new(transport)).await.unwrap();
        tokio::spawn(driver);
        Self::Http1(sender)
    }
}

pub async fn dial(address: SocketAddr) -> TcpStream {
    let socket = TcpStream::connect(address).await.unwrap();
    socket.set_nodelay(true).unwrap();
    socket
}

pub async fn open_http2<B>(transport: impl Transport) -> http2::SendRequest<B>
where
    B: hyper::body::Body<Data: Send, Error: std::error::Error + Send + Sync>
        + Send
        + Unpin
        + 'static,
{
    let handshake = http2::handshake(TokioExecutor::new(), TokioIo::new(transport));
    let (sender, driver) = handshake.await.unwrap();
    tokio::spawn(driver);
    sender
}

impl Client {
    pub fn to(address: SocketAddr) -> Self {
        let connection = Arc::default();
        Self {
            address,
            host: "cirque.test",
            connection,
        }
    }

    /// Sends this as the Host of every request.
    pub fn naming(self, host: &'static str) -> Self {
        Self { host, ..self }
    }

    pub async fn http1_over(address: SocketAddr, transport: impl Transport) -> Self {
        let client = Self::to(address);
        *client.connection.lock().await = Some(Sender::http1(transport).await);
        client
    }

    pub async fn http2_over(address: SocketAddr, transport: impl Transport) -> Self {
        let client = Self::to(address);
        *client.connection.lock().await = Some(Sender::Http2(open_http2(transport).await));
        client
    }

    pub async fn h2c(address: SocketAddr) -> Self {
        Self::http2_over(address, dial(address).await).await
    }

    pub async fn is_closed(&self) -> bool {
        match &*self.connection.lock().await {
            Some(Sender::Http1(sender)) => sender.is_closed(),
            Some(Sender::Http2(sender)) => sender.is_closed(),
            None => false,
        }
    }

    pub fn request(&self, method: Method, target: &str) -> Call {
        let request = Request::builder().method(method).uri(target);
        let request = request.header("host", self.host).body(full(""));
        Call {
            client: self.clone(),
            request: request.unwrap(),
        }
    }

    pub fn get(&self, target: &str) -> Call {
        self.request(Method::GET, target)
    }

    pub fn post(&self, target: &str) -> Call {
        self.request(Method::POST, target)
    }

    pub fn put(&self, target: &str) -> Call {
        self.request(Method::PUT, target)
    }

    /// Sends this many GETs, and joins the names of the origins that answered: `"abab"`.
    pub async fn origins(&self, count: usize) -> String {
        let mut names = String::new();
        for _ in 0..count {
            names += &self.get("/").await.origin();
        }
        names
    }

    async fn send(&self, request: Request<Body>) -> hyper::Result<http::Response<Incoming>> {
        let mut connection = self.connection.lock().await;
        if connection.is_none() {
            *connection = Some(Sender::http1(dial(self.address).await).await);
        }
        match connection.as_mut().unwrap() {
            Sender::Http1(sender) => {
                sender.ready().await?;
                sender.send_request(request).await
            }
            Sender::Http2(sender) => {
                let response = sender.send_request(with_authority(request));
                drop(connection);
                response.await
            }
        }
    }
}

fn with_authority(mut request: Request<Body>) -> Request<Body> {
    let host = request.headers_mut().remove("host").unwrap();
    let url = format!("http://{}{}", host.to_str().unwrap(), request.uri());
    *request.uri_mut() = url.parse().unwrap();
    request
}

/// A request that is sent when it is awaited, which gives the whole [`Reply`].
pub struct Call {
    client: Client,
    request: Request<Body>,
}

impl Call {
    /// Replaces any header of this name.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        let name = HeaderName::try_from(name).unwrap();
        let headers = self.request.headers_mut();
        headers.insert(name, value.parse().unwrap());
        self
    }

    pub fn another_header(mut self, name: &'static str, value: &str) -> Self {
        let headers = self.request.headers_mut();
        headers.append(name, value.parse().unwrap());
        self
    }

    pub fn body(self, bytes: impl Into<Bytes>) -> Self {
        self.streamed_body(full(bytes))
    }

    pub fn streamed_body(mut self, body: Body) -> Self {
        *self.request.body_mut() = body;
        self
    }

    /// Sends it now, and lets the scenario go on.
    pub fn begin(self) -> impl Future<Output = Reply> {
        tokio::spawn(self.into_future()).map(Result::unwrap)
    }

    /// Waits only for the head.
    pub async fn stream(self) -> Streaming {
        let response = patiently(self.client.send(self.request)).await;
        let (head, rest) = response.expect("a response head").into_parts();
        let head = Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body: Bytes::new(),
        };
        Streaming { head, rest }
    }
}

impl IntoFuture for Call {
    type Output = Reply;
    type IntoFuture = BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        async { self.stream().await.finish().await.expect("a whole body") }.boxed()
    }
}

pub struct Streaming {
    pub head: Reply,
    rest: Incoming,
}

impl Streaming {
    /// Waits for the body to go on with exactly this.
    pub async fn expect(&mut self, text: &str) {
        let mut read = Vec::new();
        while read.len() < text.len() {
            let frame = patiently(self.rest.frame()).await.expect("more body");
            read.extend_from_slice(frame.expect("an open stream").data_ref().unwrap());
        }
        assert_eq!(String::from_utf8_lossy(&read), text);
    }

    /// The reply with the rest of its body, or an error if that is cut short.
    pub async fn finish(self) -> hyper::Result<Reply> {
        let body = patiently(self.rest.collect()).await?.to_bytes();
        Ok(Reply { body, ..self.head })
    }
}
