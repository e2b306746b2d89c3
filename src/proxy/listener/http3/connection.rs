//! The requests of an HTTP/3 connection, each in a task of its own.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use pingora::server::ShutdownWatch;
use quinn::{Connection, RecvStream, SendStream};
use tokio::task::{JoinSet, yield_now};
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
use crate::wire::http3::{Code, Control, Http3Stream, number, read_unidirectional};

/// quinn keeps a little for each stream that is reset, until the connection ends.
const MAX_RESETS: usize = 10_000;
/// The ids of a client's requests are this far apart.
const ID_STEP: u64 = 4;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Open,
    /// A drain waits for the first request, which a client might otherwise never send.
    Draining,
    /// A first GOAWAY has gone out, and requests that were on their way are still served.
    Warned,
    /// The last GOAWAY has said which requests are served.
    Closing,
}

struct Requests {
    listener: Arc<Listener>,
    client: Arc<Client>,
    connection: Connection,
    control: Control,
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
        connection: Connection,
        client: Arc<Client>,
        stop: ShutdownWatch,
    ) {
        let limits = self.snapshot().config.limits;
        // What is over this is refused unseen, so the limit itself is left to `read_head`.
        let opening = Control::open(&connection, 2 * limits.header_size as u64);
        let Ok(Ok(control)) = timeout(limits.header_timeout, opening).await else {
            return connection.close(number(Code::H3_STREAM_CREATION_ERROR), b"");
        };
        let codec = control.codec.clone();
        let mut requests = Requests {
            listener: Arc::clone(self),
            client,
            connection: connection.clone(),
            control,
            limits,
            allowance: (0, 0),
            tasks: JoinSet::new(),
            resets: 0,
            next_id: 0,
            phase: Phase::Open,
            deadline: Instant::now() + limits.header_timeout,
        };
        tokio::select! {
            () = read_unidirectional(&connection, &codec) => {}
            code = requests.serve(stop) => connection.close(number(code), b""),
        }
        // Requests that are still open now fail, and are given a moment to record why.
        let ending = async { while requests.tasks.join_next().await.is_some() {} };
        let _ = timeout(GOAWAY_LIMIT, ending).await;
        // The close must go out before a drain ends the process.
        yield_now().await;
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
    /// Gives the code to close the connection with.
    async fn serve(&mut self, mut stop: ShutdownWatch) -> Code {
        let mut alarm = pin!(sleep_until(self.deadline));
        let mut draining = pin!(async { drop(stop.wait_for(|it| *it).await) });
        while self.phase != Phase::Closing || !self.tasks.is_empty() {
            let has_deadline = match self.phase {
                Phase::Open => self.tasks.is_empty(),
                phase => phase != Phase::Closing,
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
                accepted = self.connection.accept_bi() => match accepted {
                    Ok(streams) => self.begin(streams),
                    Err(_) => break,
                },
            };
            if moves_on && !self.go_away().await {
                return Code::H3_CLOSED_CRITICAL_STREAM;
            }
        }
        Code::H3_NO_ERROR
    }

    /// Returns whether the client is now to be told to go away.
    fn begin(&mut self, streams: (SendStream, RecvStream)) -> bool {
        let id = u64::from(streams.0.id());
        let mut stream =
            Http3Stream::new(self.connection.clone(), self.control.codec.clone(), streams);
        if self.phase == Phase::Closing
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
            allow(&self.connection, allowance);
        }
    }

    /// Sends the next GOAWAY, and returns whether the client took it.
    async fn go_away(&mut self) -> bool {
        let first_refused;
        (self.phase, first_refused) = match self.phase {
            Phase::Open | Phase::Draining => (Phase::Warned, Control::LAST_STREAM),
            Phase::Warned | Phase::Closing => (Phase::Closing, self.next_id),
        };
        let sent = timeout(
            self.limits.client_timeout,
            self.control.go_away(first_refused),
        )
        .await;
        self.deadline = Instant::now() + self.grace();
        matches!(sent, Ok(Ok(())))
    }

    /// Time for a GOAWAY to arrive, and a request that was sent just before, though a packet is lost.
    fn grace(&self) -> Duration {
        GOAWAY_LIMIT + (4 * self.connection.rtt()).min(4 * GOAWAY_LIMIT)
    }
}
