//! What lies between a replica and its source: it records, holds back and replaces answers.

// Consul's scenarios need only a part of it.
#![cfg_attr(not(feature = "kubernetes"), allow(dead_code))]

use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;

use http::{Method, Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use openssl::ssl::{Ssl, SslContext, SslMethod};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio_openssl::SslStream;
use tokio_util::sync::CancellationToken;

use crate::harness::*;

/// A server's HTTP API, which may be down.
#[derive(Clone, Copy)]
pub struct Api {
    pub address: SocketAddr,
    pub tls: bool,
}

impl Api {
    /// `None` if it gives no whole answer.
    pub async fn ask(
        self,
        method: Method,
        target: &str,
        headers: &[(&str, &str)],
        body: String,
    ) -> Option<Reply> {
        let mut request = Request::builder().method(method).uri(target);
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        let request = request.header("host", "localhost").body(full(body));
        let (head, body) = patiently(self.send(request.unwrap())).await?.into_parts();
        Some(Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body: patiently(body.collect()).await.ok()?.to_bytes(),
        })
    }

    async fn send(self, request: Request<Body>) -> Option<Response<Incoming>> {
        let socket = TcpStream::connect(self.address).await.ok()?;
        socket.set_nodelay(true).ok()?;
        if !self.tls {
            return send_over(socket, request).await;
        }
        let context = SslContext::builder(SslMethod::tls_client()).unwrap();
        let mut stream = SslStream::new(Ssl::new(&context.build()).unwrap(), socket).unwrap();
        Pin::new(&mut stream).connect().await.ok()?;
        send_over(stream, request).await
    }
}

async fn send_over(
    transport: impl Transport,
    request: Request<Body>,
) -> Option<Response<Incoming>> {
    let (mut sender, driver) = http1::handshake(TokioIo::new(transport)).await.ok()?;
    tokio::spawn(driver);
    sender.send_request(request).await.ok()
}

type Substitute = Box<dyn FnMut(&Received) -> Option<Response<Body>> + Send>;

/// It hangs up on a request that the server does not answer.
pub struct Tap {
    origin: Origin,
    state: Arc<Mutex<State>>,
    is_open: watch::Sender<bool>,
}

#[derive(Default)]
struct State {
    substitute: Option<Substitute>,
    /// For the requests that are under way.
    interrupted: CancellationToken,
}

impl Tap {
    pub fn before(api: Api) -> Self {
        let (is_open, gate) = watch::channel(true);
        let state = Arc::new(Mutex::new(State::default()));
        let (origin, shared) = (Origin::start("tap"), Arc::clone(&state));
        origin.handle(move |request| {
            let passage = Passage {
                interrupted: shared.lock().interrupted.clone(),
                state: Arc::clone(&shared),
                gate: gate.clone(),
            };
            passage.forward(request, api)
        });
        Self {
            origin,
            state,
            is_open,
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.origin.address()
    }

    pub fn requests(&self) -> Vec<Received> {
        self.origin.requests()
    }

    /// Keeps back the body of every answer, until [`Self::release`].
    pub fn hold(&self) {
        self.is_open.send_replace(false);
    }

    pub fn release(&self) {
        self.is_open.send_replace(true);
    }

    /// Ends the bodies that are under way, as a server does, without what is held of them.
    pub fn end_streams(&self) {
        std::mem::take(&mut self.state.lock().interrupted).cancel();
    }

    /// Ends the streams, and answers in the server's place wherever `answer` gives a response.
    pub fn substitute(
        &self,
        answer: impl FnMut(&Received) -> Option<Response<Body>> + Send + 'static,
    ) {
        self.state.lock().substitute = Some(Box::new(answer));
        self.end_streams();
    }

    pub fn stop_substituting(&self) {
        self.state.lock().substitute = None;
    }

    pub fn close_connections(&self) {
        self.origin.close_connections();
    }
}

/// One request's way through the tap.
struct Passage {
    state: Arc<Mutex<State>>,
    interrupted: CancellationToken,
    gate: watch::Receiver<bool>,
}

impl Passage {
    fn substitute(&self, request: &Received) -> Option<Response<Body>> {
        let mut state = self.state.lock();
        state.substitute.as_mut().and_then(|answer| answer(request))
    }

    async fn forward(self, request: Received, api: Api) -> Option<Response<Body>> {
        if let Some(response) = self.substitute(&request) {
            return Some(response);
        }
        let mut copy = Request::new(full(""));
        *copy.uri_mut() = request.target.parse().unwrap();
        *copy.headers_mut() = request.headers.clone();
        let mut asking = pin!(api.send(copy));
        let early = self.interrupted.run_until_cancelled(&mut asking).await;
        let response = match early {
            Some(response) => response,
            None => {
                if let Some(response) = self.substitute(&request) {
                    return Some(response);
                }
                asking.await
            }
        };
        Some(response?.map(|body| self.relay(body)))
    }

    fn relay(self, mut from: Incoming) -> Body {
        let (to, body) = channel();
        let (interrupted, mut gate) = (self.interrupted, self.gate);
        let copying = async move {
            loop {
                let frame = from.frame().await;
                let is_open = gate.wait_for(|is_open| *is_open).await.is_ok();
                let piece = frame.and_then(|frame| frame.ok()?.into_data().ok());
                if !is_open || piece.is_none_or(|piece| to.send(piece).is_err()) {
                    break;
                }
            }
        };
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = interrupted.cancelled() => {}
                () = copying => {}
            }
        });
        body
    }
}

/// The values that a request's query has for this name.
pub fn parameter(request: &Received, name: &str) -> Vec<String> {
    let (_, query) = request.target.split_once('?').unwrap_or_default();
    let pairs = url::form_urlencoded::parse(query.as_bytes());
    let named = pairs.filter(|(key, _)| key == name);
    named.map(|(_, value)| value.into_owned()).collect()
}

pub fn path_of(request: &Received) -> &str {
    request.target.split('?').next().unwrap()
}
