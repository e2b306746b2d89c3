"""Which failed requests a fault accounts for.

A backend's fault accounts only for a request that was at that backend, and could not be retried.
Reloads, upgrades, flushes, damaged files and the loss of a standby or a sentinel account for none.
"""

from collections.abc import Mapping, Sequence
from enum import Enum

from .. import rules
from ..history import Fault, Purge, Request, Timeline
from ..traffic import bodies, client, documents
from ..traffic.ledger import Delivery
from .affinity import STORE_DOWN
from .purges import was_replaced

# Cirque's own words.
BACKEND_CLOSED = "502 Bad Gateway: the backend closed the connection"
CONNECT_FAILED = "502 Bad Gateway: the backend cannot be reached"
TLS_FAILED = "502 Bad Gateway: TLS with the backend failed"
BAD_RESPONSE = "502 Bad Gateway: the backend's response is not valid HTTP"
CONNECT_TIMEOUT = "504 Gateway Timeout: connecting to the backend timed out"
RESPONSE_TIMEOUT = "504 Gateway Timeout: the backend did not answer in time"

_KILL, _FREEZE = Fault.BACKEND_KILL, Fault.BACKEND_FREEZE


class Verdict(Enum):
    EXCUSED = "excused"
    UNRETRIED = "a backend failed, and another should have been tried"
    UNEXPLAINED = "unexplained"


def judge(
    request: Request,
    deliveries: Sequence[Delivery],
    timeline: Timeline,
    purges: Sequence[Purge] = (),
) -> Verdict:
    """Not for a refusal that the audit of sessions has judged."""
    if _lacked_a_slice(request, timeline, purges):
        return Verdict.EXCUSED
    case = _Case(request, deliveries, timeline)
    if not case.has_cause():
        return Verdict.UNEXPLAINED
    return Verdict.UNRETRIED if case.was_due_a_retry() else Verdict.EXCUSED


def shared_a_broken_fetch(
    request: Request,
    requests: Sequence[Request],
    deliveries: Mapping[int, Sequence[Delivery]],
    timeline: Timeline,
) -> bool:
    """A cached body that breaks off does so for all who are reading it as it arrives."""
    is_cached = request.target.startswith("/cached/") or documents.is_document(request.target)
    if request.failure != client.CUT_SHORT or not is_cached or deliveries.get(request.id):
        return False
    return any(
        _Case(request, [fetch], timeline).has_cause()
        for other in requests
        if (other.target, other.replica) == (request.target, request.replica)
        for fetch in deliveries.get(other.id, [])
        if request.began - rules.RESPONSE_SECONDS <= fetch.answered_at <= request.ended
    )


def _lacked_a_slice(request: Request, timeline: Timeline, purges: Sequence[Purge]) -> bool:
    """Each slice is a fetch of its own, from any backend, and maybe for another client."""
    if not request.target.startswith(f"{documents.SLICED}/"):
        return False
    # Only a 500 does this, as it is not retried.
    has_erred = bool(timeline.in_force([Fault.BACKEND_ERRORS], request))
    if request.failure == client.CUT_SHORT:
        has_broken = bool(timeline.in_force([_KILL, _FREEZE], request))
        return has_erred or has_broken or was_replaced(request, purges, timeline)
    return request.failure == BAD_RESPONSE and has_erred


class _Case:
    def __init__(
        self, request: Request, deliveries: Sequence[Delivery], timeline: Timeline
    ) -> None:
        self._request, self._deliveries, self._timeline = request, deliveries, timeline
        # Where it ended. A dead backend records nothing, so a reply of Cirque's names the backend.
        self._backend = request.backend or (deliveries[-1].backend if deliveries else "")
        own = [each for each in deliveries if each.backend == self._backend]
        self._last = own[-1] if own else Delivery(self._backend, request.began)
        self._is_relayed = request.failure == bodies.error(self._last.status)

    def has_cause(self) -> bool:
        request, last, failure = self._request, self._last, self._request.failure
        if failure in (client.REFUSED, client.CLOSED):
            return self._replica_had(Fault.REPLICA_KILL, Fault.REPLICA_STOP)
        if failure == STORE_DOWN:
            has_pin = request.session and request.session.pool.mode != "cookie"
            return bool(has_pin and self._timeline.store_trouble(request))
        if self._is_relayed:
            return (request.provoked and last.status == 502) or self._had(Fault.BACKEND_ERRORS)
        if failure == client.CUT_SHORT:
            broke = last.status is not None and (last.dropped or self._had(_KILL, _FREEZE))
            stopped = self._replica_had(Fault.REPLICA_KILL, Fault.REPLICA_FREEZE)
            return broke or stopped or self._has_stalled()
        if self._has_stalled():
            return str(failure).startswith(("502", "503", "504"))
        if failure == BACKEND_CLOSED:
            return last.dropped or self._had(_KILL)
        if failure in (CONNECT_FAILED, TLS_FAILED):
            return self._had(_KILL)
        if failure == CONNECT_TIMEOUT:
            return self._had(_FREEZE) or self._replica_had(Fault.REPLICA_FREEZE)
        if failure == RESPONSE_TIMEOUT:
            # One that is not retried must not be cut off at the timeout of a try.
            has_waited = request.ended - request.began >= rules.RESPONSE_SECONDS
            held = self._had(_FREEZE, Fault.BACKEND_HANG) or self._replica_had(Fault.REPLICA_FREEZE)
            return has_waited and held
        return False

    def was_due_a_retry(self) -> bool:
        request, last, failure = self._request, self._last, self._request.failure
        if self._timeline.pauses(request) or self._attempts() >= rules.ATTEMPTS:
            return False
        is_bound = bool(request.names_session and request.session and request.session.pool.strict)
        if failure in (CONNECT_FAILED, TLS_FAILED, CONNECT_TIMEOUT):
            return not is_bound
        if (
            request.method not in rules.IDEMPOTENT_METHODS
            or request.upload > rules.REPLAYABLE_BYTES
        ):
            return False
        if self._is_relayed:
            return last.status in rules.RETRIED_STATUSES and not request.names_session
        if failure == BACKEND_CLOSED:
            return last.status is None and not is_bound
        if failure == RESPONSE_TIMEOUT:
            # A backend may freeze in the middle of its answer, or give it when it thaws.
            has_begun = last.answered_at < request.began + rules.RESPONSE_SECONDS
            return not has_begun and not request.names_session
        return False

    def _attempts(self) -> int:
        """At most. An attempt on a backend that is dead or frozen may leave no record."""
        unseen = self._timeline.in_force([_KILL, _FREEZE], self._request)
        return len({each.backend for each in self._deliveries} | {each.victim for each in unseen})

    def _had(self, *faults: Fault) -> bool:
        return bool(self._timeline.in_force(faults, self._request, self._backend))

    def _replica_had(self, *faults: Fault) -> bool:
        request = self._request
        return bool(self._timeline.find(faults, request.began, request.ended, request.replica))

    def _has_stalled(self) -> bool:
        return bool(self._timeline.find([Fault.STALL], self._request.began, self._request.ended))
