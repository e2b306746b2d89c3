//! The state of one request, from one of Pingora's hooks to the next.

use pingora::Error;
use pingora_proxy::Session;

use super::backend::BackendSocket;
use super::lane::ClientState;
use crate::memory::Reservation;
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::proxy::metrics::GaugeGuard;
use crate::upstream::client::Progress;
use crate::wire::{Response, Shared, Timer};

/// About the most that Pingora holds of a body: a read buffer, and two queues of pieces.
const BODY_BUFFERS: u64 = 384 * 1024;

/// What the [`Balancer`](super::Balancer) keeps of one request.
pub struct Context {
    pub(super) exchange: Option<Exchange>,
    pub(super) client: Shared<ClientState>,
    /// On the general lane, the connection of the attempt under way.
    pub(super) backend: Option<Shared<BackendSocket>>,
    /// The client has a whole response, though Pingora ends in an error.
    pub(super) has_replied: bool,
    /// In a stock server, it keeps the store open through a shutdown.
    pub(super) in_flight: Option<GaugeGuard>,
    /// For the buffers that Pingora fills with a body.
    buffers: Reservation,
}

impl Context {
    pub(super) fn new(exchange: Option<Exchange>) -> Self {
        Self {
            exchange,
            client: Shared::new(ClientState::default()),
            backend: None,
            has_replied: false,
            in_flight: None,
            buffers: Reservation::default(),
        }
    }

    pub(super) fn exchange(&mut self) -> Result<&mut Exchange, Failure> {
        self.exchange.as_mut().ok_or(Failure::BadRequest)
    }

    /// Pingora does not say when its buffers fill, so they count as full until a head shows that the
    /// body is short, or is an event stream or a tunnel, which are mostly idle.
    pub(super) fn reserve_buffers(&mut self, response: Option<&Response>) {
        let length = match response.filter(|it| !it.is_interim()) {
            Some(it) if it.is_empty() || it.is_event_stream() || it.is_upgrade() => Some(0),
            other => other.and_then(|it| it.length),
        };
        self.buffers
            .resize(length.unwrap_or(u64::MAX).min(BODY_BUFFERS) as usize);
    }

    /// Pingora would go on waiting for the rest of the request's body: even when the response has
    /// refused it, and on HTTP/2 without any timeout.
    pub(super) fn end_response(&mut self, session: &mut Session) {
        let is_refused = (self.backend.as_ref()).is_some_and(|it| it.lock().has_refused_the_rest());
        let mut client = self.client.lock();
        match &client.socket {
            Some(socket) if is_refused => {
                (socket.lock().is_read_closed, self.has_replied) = (true, true)
            }
            None if !session.is_body_done() => client.upload_stall = Some(Timer::default()),
            _ => {}
        }
    }

    /// Has Pingora's loop try again if the exchange says so.
    pub(super) fn retry(
        &mut self,
        failure: Failure,
        progress: Option<Progress>,
        is_replayable: bool,
    ) -> Box<Error> {
        let decision = (self.exchange()).and_then(|it| it.retry(failure, progress, is_replayable));
        let mut error = Box::<Error>::from(decision.err().unwrap_or(failure));
        error.set_retry(decision.is_ok());
        error
    }
}
