//! The client and the backend that act out a case.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Version};
use parking_lot::Mutex;
use tokio::io::{AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::case::{Case, Pieces, Stream, Turn};
use super::message::Message;
use crate::harness::{Cirque, Port, dial, patiently};

/// Its answer shows whether the connection was still open and in step.
const LAST_REQUEST: &[u8] = b"GET /moved/last HTTP/1.0\r\n\r\n";

/// Makes it likely that a piece is read by itself. No outcome depends on that.
const BETWEEN_PIECES: Duration = Duration::from_millis(1);

#[derive(Debug, PartialEq)]
pub struct Transcript {
    pub requests: Vec<Message>,
    pub responses: Vec<Message>,
}

impl Transcript {
    pub fn answers_last_request(&self) -> bool {
        let location = self
            .responses
            .last()
            .and_then(|last| last.field("location"));
        location.is_some_and(|url| url.ends_with("/last"))
    }
}

#[derive(Default)]
struct Stage {
    turns: Vec<Turn>,
    requests: Vec<Message>,
}

pub struct Backend {
    port: Port,
    stage: Arc<Mutex<Stage>>,
}

impl Backend {
    pub fn start() -> Self {
        let (port, stage) = (Port::reserve(), Arc::default());
        let (listener, shared) = (port.listen(128), Arc::clone(&stage));
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(answer(socket, Arc::clone(&shared)));
            }
        });
        Self { port, stage }
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    pub async fn play(&self, case: &Case, cirque: &Cirque, version: Version) -> Transcript {
        self.stage.lock().turns = case.turns.clone();
        let socket = dial(cirque.address()).await;
        let responses = match version {
            Version::HTTP_2 => patiently(ask_http2(case, socket)).await,
            _ => patiently(ask(case, socket)).await,
        };
        let mut requests = std::mem::take(&mut self.stage.lock().requests);
        // How often a request is retried depends on which connections happened to be idle.
        let idempotent = ["GET ", "HEAD ", "PUT ", "DELETE ", "OPTIONS "];
        requests
            .dedup_by(|a, b| a == b && idempotent.iter().any(|method| a.start.starts_with(method)));
        Transcript {
            requests,
            responses,
        }
    }
}

async fn answer(socket: TcpStream, stage: Arc<Mutex<Stage>>) {
    let mut socket = BufReader::new(socket);
    while let Some(request) = Message::read(&mut socket, false).await {
        let index = request.field("x-turn").and_then(|turn| turn.parse().ok());
        let turn = index.map(|index: usize| stage.lock().turns[index].clone());
        let is_conditional = request.field("if-none-match").is_some();
        stage.lock().requests.push(request);
        let Some(turn) = turn else { return };
        if let Some(not_modified) = turn.not_modified.filter(|_| is_conditional) {
            send(&mut socket, &not_modified).await;
            continue;
        }
        send(&mut socket, &turn.response).await;
        if turn.backend_closes {
            return;
        }
    }
}

async fn ask(case: &Case, socket: TcpStream) -> Vec<Message> {
    let (mut socket, mut responses) = (BufReader::new(socket), Vec::new());
    for together in case.turns.chunk_by(|turn, _| turn.pipelines) {
        let requests = together.iter().map(|turn| &turn.request);
        send(&mut socket, &Pieces::joined(requests)).await;
        for turn in together {
            while let Some(response) = Message::read(&mut socket, turn.method == "HEAD").await {
                let is_interim = matches!(response.status(), Some(100..200));
                responses.push(response);
                if !is_interim {
                    break;
                }
            }
        }
    }
    let _ = socket.write_all(LAST_REQUEST).await;
    while let Some(response) = Message::read(&mut socket, false).await {
        responses.push(response);
    }
    responses
}

async fn ask_http2(case: &Case, socket: TcpStream) -> Vec<Message> {
    let (mut client, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    let mut responses = Vec::new();
    for (index, turn) in case.turns.iter().enumerate() {
        let Stream { path, fields, data } = &turn.stream;
        let mut request = Request::builder()
            .method(turn.method)
            .uri(format!("http://a.test{path}"))
            .header("accept-encoding", "gzip")
            .header("x-turn", index);
        for (name, value) in fields.iter().filter_map(|field| field.split_once(": ")) {
            request = request.header(name, value);
        }
        client = client.ready().await.unwrap();
        let sent = client.send_request(request.body(()).unwrap(), data.is_empty());
        let (response, mut upload) = sent.unwrap();
        for (index, piece) in data.iter().enumerate() {
            let is_last = index + 1 == data.len();
            upload.send_data(piece.0.clone().into(), is_last).unwrap();
        }
        responses.push(Message::read_http2(response).await);
    }
    responses
}

/// The balancer may have hung up by now, which the transcript shows.
async fn send(socket: &mut (impl AsyncWrite + Unpin), pieces: &Pieces) {
    for (index, piece) in pieces.0.iter().enumerate() {
        if index > 0 {
            tokio::time::sleep(BETWEEN_PIECES).await;
        }
        let _ = socket.write_all(&piece.0).await;
    }
}
