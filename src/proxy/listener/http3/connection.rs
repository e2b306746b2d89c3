//! The requests of an HTTP/3 connection, each in a task of its own.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use pingora::server::ShutdownWatch;
use quinn::{Connection, RecvStream, SendStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use super::super::Listener;
use super::super::http2::GOAWAY_LIMIT;
use super::super::http2::settings::has_room;
use super::settings::{allow, allowance};
use crate::config::Limits;
use crate::proxy::client::Client;
use crate::proxy::downstream::{Http3, StreamMemory};
use crate::proxy::exchange::Exchange;
use crate::proxy::{Failure, pipeline};
use crate::wire::http3::{Code, Http3Connection, Http3Stream, number};

/// quinn keeps a little for each stream that is reset, until the connection ends.
const MAX_RESETS: usize = 10_000;
/// A client may hold an acknowledgement back this long, and the last GOAWAY may wait for one.
const ACK_DELAY: Duration = Duration::from_millis(25);
/// The ids of a client's requests are this far apart.
const ID_STEP: u64 = 4;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Phase {
    Open,
    /// A drain waits for the first request, which a client might otherwise never send.
    Draining,
    /// A first GOAWAY has gone out, and requests that were on their way are still served.
    Warned,
    /// The last GOAWAY, which says which requests are served, is on its way.
    Closing,
    /// Only those requests are waited for.
    Closed,
}

struct Requests {
    listener: Arc<Listener>,
    client: Arc<Client>,
    connection: Arc<Http3Connection>,
    limits: Limits,
    allowance: (u32, u32),
    /// Each gives whether its stream has ended without a reset.
    tasks: JoinSet<bool>,
    resets: usize,
    /// The id after that of the latest request.
    next_id: u64,
    phase: Phase,
    /// When the phase ends. While it is open, that is only if the connection is idle.
    deadline: Instant,
}

impl Listener {
    pub(super) async fn serve_http3(
        self: &Arc<Self>,
        quic: Connection,
        client: Arc<Client>,
        stop: ShutdownWatch,
    ) {
        let limits = self.snapshot().config.limits;
        // What is over this is refused unseen, so the limit itself is left to `read_head`.
        let opening = Http3Connection::open(quic.clone(), 2 * limits.header_size as u64);
        let Ok(Ok(connection)) = timeout(limits.header_timeout, opening).await else {
            return quic.close(number(Code::H3_STREAM_CREATION_ERROR), b"");
        };
        let connection = Arc::new(connection);
        let mut requests = Requests {
            listener: Arc::clone(self),
            client,
            connection: Arc::clone(&connection),
            limits,
            allowance: (0, 0),
            tasks: JoinSet::new(),
            resets: 0,
            next_id: 0,
            phase: Phase::Open,
            deadline: Instant::now() + limits.header_timeout,
        };
        tokio::select! {
            () = connection.drive() => {}
            () = requests.serve(stop) => quic.close(number(Code::H3_NO_ERROR), b""),
        }
        // Requests that are still open now fail, and are given a moment to record why.
        connection.wake_writers();
        let ending = async { while requests.tasks.join_next().await.is_some() {} };
        let _ = timeout(GOAWAY_LIMIT, ending).await;
    }

    async fn serve_request(self: Arc<Self>, stream: Http3Stream, client: Arc<Client>) -> bool {
        let (snapshot, mut stream) = (self.snapshot(), Http3::new(stream));
        let limits = snapshot.config.limits;
        match stream.read_head(&limits).await {
            Ok(request) => {
                let mut exchange = Exchange::new(self.proxy, snapshot, client, request);
                stream.memory = Some(StreamMemory::reserve(&exchange));
                pipeline::serve(&mut stream, &mut exchange).await;
            }
            Err(Failure::ClientClosed) => {}
            Err(failure) => {
                stream
                    .refuse(self.refusal(&client, failure), limits.client_timeout)
                    .await
            }
        }
        stream.until_delivered(limits.client_timeout).await
    }
}

impl Requests {
    /// Ends when the connection is to be closed.
    async fn serve(&mut self, mut stop: ShutdownWatch) {
        let mut alarm = pin!(sleep_until(self.deadline));
        let mut draining = pin!(async { drop(stop.wait_for(|it| *it).await) });
        while self.phase != Phase::Closed || !self.tasks.is_empty() {
            let has_deadline = match self.phase {
                Phase::Open => self.tasks.is_empty(),
                phase => phase != Phase::Closed,
            };
            if has_deadline {
                alarm.as_mut().reset(self.deadline);
            }
            let moves_on = tokio::select! {
                biased;
                Some(ended) = self.tasks.join_next() => self.end(ended.unwrap_or(false)),
                () = &mut alarm, if has_deadline => true,
                () = &mut draining, if self.phase == Phase::Open => {
                    (self.phase, self.deadline) = (Phase::Draining, Instant::now() + self.grace());
                    self.next_id > 0
                }
                accepted = self.connection.quic.accept_bi() => match accepted {
                    Ok(streams) => self.begin(streams),
                    Err(_) => break,
                },
            };
            if moves_on {
                self.move_on();
            }
        }
    }

    /// Returns whether the client is now to be told to go away.
    fn begin(&mut self, streams: (SendStream, RecvStream)) -> bool {
        let id = u64::from(streams.0.id());
        let mut stream = Http3Stream::new(Arc::clone(&self.connection), streams);
        if self.phase >= Phase::Closing
            || !has_room(self.tasks.len(), 2 * self.limits.streams as usize)
        {
            stream.reset(Code::H3_REQUEST_REJECTED);
        } else {
            self.next_id = id + ID_STEP;
            self.tasks
                .spawn(Arc::clone(&self.listener).serve_request(stream, Arc::clone(&self.client)));
        }
        self.follow_pressure();
        self.phase == Phase::Draining
    }

    /// Likewise.
    fn end(&mut self, is_orderly: bool) -> bool {
        self.resets += usize::from(!is_orderly);
        self.follow_pressure();
        if self.phase == Phase::Open {
            self.deadline = Instant::now() + self.limits.client_timeout;
        }
        self.phase == Phase::Open && self.resets >= MAX_RESETS
    }

    fn follow_pressure(&mut self) {
        let allowance = allowance(&self.limits);
        if std::mem::replace(&mut self.allowance, allowance) != allowance {
            allow(&self.connection.quic, allowance);
        }
    }

    fn move_on(&mut self) {
        let (phase, length) = match self.phase {
            Phase::Open | Phase::Draining => {
                self.connection.go_away(Http3Connection::LAST_STREAM);
                (Phase::Warned, self.grace())
            }
            Phase::Warned => {
                self.connection.go_away(self.next_id);
                (Phase::Closing, ACK_DELAY + self.round_trips(2))
            }
            Phase::Closing | Phase::Closed => (Phase::Closed, Duration::ZERO),
        };
        (self.phase, self.deadline) = (phase, Instant::now() + length);
    }

    /// Time for a GOAWAY to arrive, and a request that was sent just before, though a packet is lost.
    fn grace(&self) -> Duration {
        GOAWAY_LIMIT + self.round_trips(4)
    }

    /// A client can make its own seem as long as it likes.
    fn round_trips(&self, count: u32) -> Duration {
        self.connection.quic.rtt().min(GOAWAY_LIMIT) * count
    }
}
