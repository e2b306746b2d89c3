//! When a request is sent again, and when to another backend.

use std::time::Duration;

use tokio::time::Instant;

use super::Exchange;
use crate::proxy::Failure;
use crate::upstream::client::Progress;
use crate::upstream::{Dispatch, Fault};
use crate::wire::Response;

impl Exchange {
    pub fn may_be_sent_twice(&self) -> bool {
        self.request.method.is_idempotent() || self.route().is_some_and(|it| it.retry_unsafe)
    }

    /// The retry decision: `Ok` means connect and send again. There is no progress if connecting
    /// failed, and a body is replayable if all that was read of it is still at hand.
    pub fn retry(
        &mut self,
        failure: Failure,
        progress: Option<Progress>,
        is_replayable: bool,
    ) -> Result<(), Failure> {
        let may_be_sent_twice = self.may_be_sent_twice();
        let attempt = self.dispatch.as_mut().filter(|it| it.is_attempting());
        let (dispatch, fault) = attempt.zip(failure.fault(false)).ok_or(failure)?;
        if let Some(progress) = progress {
            // After `timeouts.response` the client has waited enough.
            let is_safe = failure == Failure::BackendClosed
                && (progress.was_refused || may_be_sent_twice)
                && is_replayable
                && !progress.response_begun;
            if !is_safe {
                return Err(failure);
            }
            if progress.on_reused_connection {
                dispatch.reconnect();
                return Ok(());
            }
        }
        dispatch.failed(fault);
        self.trace.end_attempt(Err(failure));
        match &mut self.session {
            Some(session) if session.is_bound() && failure == Failure::ConnectFailed => {
                return Err(session.when_backend_is_gone().into());
            }
            Some(session) if session.is_bound() => return Err(failure),
            Some(session) if progress.is_some() => session.move_only_if_served(),
            _ => {}
        }
        self.outcome.failure = Some(failure);
        let may_retry = dispatch.reserve_retry(progress.is_some());
        may_retry.then_some(()).ok_or(failure)
    }

    /// Whether the request may be sent twice, in a pool that has `retry_on` or `timeouts.try`.
    pub fn has_retry_policy(&self) -> bool {
        let retry_on = self
            .dispatch
            .as_ref()
            .map(|it| &it.pool().settings.retry_on);
        (retry_on.is_some_and(|it| !it.statuses.is_empty()) || self.attempt_limit().is_some())
            && self.may_be_sent_twice()
    }

    /// The dispatch, if the attempt under way can be left for another backend.
    fn reserve_move(&mut self) -> Option<&mut Dispatch> {
        let is_free = !self.has_session();
        self.dispatch
            .as_mut()
            .filter(|it| is_free && it.reserve_move())
    }

    /// How long an attempt waits for its head, if another can follow.
    pub fn attempt_limit(&self) -> Option<Duration> {
        (self.dispatch.as_ref()?.pool().settings).attempt_limit(&self.timeouts())
    }

    pub fn is_retried_on(&self, response: &Response) -> bool {
        let listed = self
            .dispatch
            .as_ref()
            .map(|it| &it.pool().settings.retry_on.statuses);
        listed.is_some_and(|it| !it.is_empty() && it.contains(response.effective_status()))
            && self.may_be_sent_twice()
    }

    /// Ends the attempt that got this response, if another can follow. The result gives the
    /// response's connection back to its backend.
    pub fn decline_response(&mut self, response: &Response) -> Option<Dispatch> {
        let dispatch = self.reserve_move()?;
        dispatch.answered(response.effective_status(), Instant::now());
        dispatch.move_on();
        let declined = dispatch.detach();
        self.trace.end_attempt(Ok(response.status));
        Some(declined)
    }

    /// Ends an attempt that has outlasted `timeouts.try`, if another can follow.
    pub fn give_up_attempt(&mut self) -> bool {
        let Some(dispatch) = self.reserve_move() else {
            return false;
        };
        dispatch.failed(Fault::AttemptTimeout);
        self.trace.end_attempt(Err(Failure::ResponseTimeout));
        self.outcome.failure = Some(Failure::ResponseTimeout);
        true
    }

    /// No later attempt has done better than the response that this backend gave.
    pub fn go_back_to(&mut self, backend: Option<usize>) {
        self.outcome.failure = None;
        if let Some(dispatch) = &mut self.dispatch {
            dispatch.go_back_to(backend);
        }
    }
}
