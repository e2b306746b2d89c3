//! One timer for all the waits of a connection.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures::FutureExt;
use tokio::task::unconstrained;
use tokio::time::{Instant, Sleep, sleep_until};

use super::Stream;

/// Nearly every wait ends long before its limit. So the alarm is left where it is while it would
/// ring early, and is moved only when it does: most waits never touch the runtime's timer wheel.
#[derive(Debug, Default)]
pub struct Timer {
    alarm: Option<Pin<Box<Sleep>>>,
    /// When the alarm rings and whom it wakes, known without a look at it.
    armed: Option<(Instant, Waker)>,
    deadline: Option<Instant>,
}

impl Timer {
    /// Ends the current wait; the next has its whole limit.
    pub fn restart(&mut self) {
        self.deadline = None;
    }

    /// Ready when `limit` has passed since the first call after a restart.
    pub fn poll_expired(&mut self, cx: &mut Context<'_>, limit: Duration) -> Poll<()> {
        let deadline = match self.deadline {
            Some(deadline) => deadline,
            None => {
                let now = Instant::now();
                let deadline = *self.deadline.insert(now + limit);
                if let Some((rings, waker)) = &self.armed
                    && now < *rings
                    && *rings <= deadline
                    && waker.will_wake(cx.waker())
                {
                    return Poll::Pending;
                }
                deadline
            }
        };
        self.poll_alarm(cx, deadline)
    }

    #[cold]
    fn poll_alarm(&mut self, cx: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        let alarm = self
            .alarm
            .get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if deadline < alarm.deadline() {
            alarm.as_mut().reset(deadline);
        }
        // A peer that never pauses uses up the task's budget, which would silence the alarm.
        while unconstrained(alarm.as_mut()).poll_unpin(cx).is_ready() {
            if alarm.deadline() >= deadline {
                self.armed = None;
                return Poll::Ready(());
            }
            alarm.as_mut().reset(deadline);
        }
        self.armed = Some((alarm.deadline(), cx.waker().clone()));
        Poll::Pending
    }

    /// Passes `progress` on, or gives `None` once there has been none for `limit`.
    pub fn poll_stall<T>(
        &mut self,
        cx: &mut Context<'_>,
        limit: Duration,
        progress: Poll<T>,
    ) -> Poll<Option<T>> {
        match progress {
            Poll::Ready(value) => {
                self.restart();
                Poll::Ready(Some(value))
            }
            Poll::Pending => self.poll_expired(cx, limit).map(|()| None),
        }
    }

    /// Flushes `stream`, unless its peer takes nothing for `limit`.
    pub fn poll_flush(
        &mut self,
        cx: &mut Context<'_>,
        limit: Duration,
        stream: &mut impl Stream,
    ) -> Poll<io::Result<()>> {
        let before = stream.queued();
        let flushed = stream.poll_flush(cx);
        if stream.queued() < before {
            self.restart();
        }
        let flushed = self.poll_stall(cx, limit, flushed);
        flushed.map(|flushed| flushed.unwrap_or(Err(io::ErrorKind::TimedOut.into())))
    }

    /// Polls until `poll` is ready, or gives `None` after `limit`.
    pub fn within<T>(
        &mut self,
        limit: Duration,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> impl Future<Output = Option<T>> {
        self.restart();
        poll_fn(move |cx| {
            let progress = poll(cx);
            self.poll_stall(cx, limit, progress)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::task::ready;

    use tokio::task::coop::poll_proceed;
    use tokio::time::timeout;

    use super::*;

    #[tokio::test]
    async fn a_limit_holds_for_work_that_never_pauses() {
        let mut timer = Timer::default();
        let endless = timer.within::<()>(Duration::from_millis(10), |cx| {
            loop {
                ready!(poll_proceed(cx)).made_progress();
            }
        });
        assert_eq!(timeout(Duration::from_secs(30), endless).await, Ok(None));
    }
}
