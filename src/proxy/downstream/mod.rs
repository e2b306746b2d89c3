//! The client's side of a request, with each protocol behind one trait.

mod http1;
mod http2;
mod http3;

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;

pub use self::http1::{Http1, Next};
pub use self::http2::{Http2, StreamMemory};
pub use self::http3::Http3;
use super::Failure;
use super::exchange::Exchange;
use crate::memory::{self, Pressure, Refusal};
use crate::wire::{Frame, Response, Stream, Timer};

/// How long a client that is still sending is given to read its last response.
const LINGER: Duration = Duration::from_secs(2);
/// A head up to this size is served however full the memory budget is.
const USUAL_HEAD: usize = 16 * 1024;

/// Refuses a head of this size if there is no memory for it.
fn check_room_for_head(size: usize) -> Result<(), Failure> {
    if size > USUAL_HEAD && memory::pressure() == Pressure::Full {
        memory::count(Refusal::Head);
        return Err(Failure::Exhausted);
    }
    Ok(())
}

/// The pipeline is compiled for each kind: through `dyn`, these small calls cost a request too much.
pub trait Downstream: Send {
    /// Queues a head, interim or final, with the fields and the framing that `exchange` gives it.
    fn send_head(&mut self, exchange: &Exchange, response: &Response) -> io::Result<()>;

    /// Reads the request's body, and writes the response's.
    fn stream(&mut self) -> &mut impl Stream;

    /// Ready when the client has gone. Call it only while no read of the body is waiting.
    fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()>;

    /// For every wait of the request.
    fn timer(&mut self) -> &mut Timer;

    /// Waits for `work`, and for no longer than the client stays.
    fn unless_closed<T>(
        &mut self,
        mut work: Pin<&mut (impl Future<Output = Result<T, Failure>> + Send)>,
    ) -> impl Future<Output = Result<T, Failure>> + Send {
        poll_fn(move |cx| match work.as_mut().poll(cx) {
            Poll::Pending => self.poll_closed(cx).map(|()| Err(Failure::ClientClosed)),
            done => done,
        })
    }

    /// A backend often hangs up because its client has. Then the client's leaving is the cause.
    fn cause_of(&mut self, cx: &mut Context<'_>, failure: Failure) -> Failure {
        match failure {
            Failure::BackendClosed if self.poll_closed(cx).is_ready() => Failure::ClientClosed,
            _ => failure,
        }
    }

    /// Whether the client has gone, as far as is known without waiting.
    fn is_closed(&mut self) -> impl Future<Output = bool> + Send {
        poll_fn(|cx| Poll::Ready(self.poll_closed(cx).is_ready()))
    }
}

/// Takes whatever it is sent, and never leaves.
#[derive(Default)]
pub struct NoClient {
    timer: Timer,
    body: Bytes,
}

impl NoClient {
    pub fn sending(body: Bytes) -> Self {
        let timer = Timer::default();
        Self { timer, body }
    }
}

impl Downstream for NoClient {
    fn send_head(&mut self, _: &Exchange, _: &Response) -> io::Result<()> {
        Ok(())
    }

    fn stream(&mut self) -> &mut impl Stream {
        self
    }

    fn poll_closed(&mut self, _: &mut Context<'_>) -> Poll<()> {
        Poll::Pending
    }

    fn timer(&mut self) -> &mut Timer {
        &mut self.timer
    }
}

impl Stream for NoClient {
    fn poll_frame(&mut self, _: &mut Context<'_>, _: bool) -> Poll<io::Result<Frame<'_>>> {
        Poll::Ready(Ok(Frame::new(std::mem::take(&mut self.body), true)))
    }

    fn send(&mut self, _: Frame<'_>) -> io::Result<()> {
        Ok(())
    }

    fn poll_flush(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn queued(&self) -> usize {
        0
    }
}
