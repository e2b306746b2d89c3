"""Follows each session from backend to backend, and holds every change against the promises.

A delivery to any backend but the session's is misrouted unless docs/affinity.md allows it in
that state of the fleet. That state comes from the drill's own timeline.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import Enum

from ..history import Pool, Request, Session, Timeline
from ..traffic.ledger import Delivery

# How long the notice of a move may take to reach the other replicas.
_NOTICE_SECONDS = 1


class Routing(Enum):
    HOME = "reached the session's backend"
    MOVED = "moved, as the backend had failed"
    LATE_NOTICE = "went to the old backend before the notice of a move"
    UNREAD = "went elsewhere, as the replica could not read the pin"
    UNWRITTEN = "went elsewhere, as the new pin was still queued"
    LOST = "went elsewhere, as the queued pin died with its replica"
    MISROUTED = "were misrouted"


def audit(
    requests: Iterable[Request],
    deliveries: Mapping[int, Sequence[Delivery]],
    timeline: Timeline,
    on_outage: str,
) -> Iterator[tuple[Request, str, Routing]]:
    """Each delivery after the first of its session, with its backend."""
    sessions: dict[Session, list[Request]] = defaultdict(list)
    for request in requests:
        if request.session:
            sessions[request.session].append(request)
    for session, own in sessions.items():
        pin = _Pin(session.pool, timeline, on_outage)
        for request in own:
            backends = [delivery.backend for delivery in deliveries.get(request.id, [])]
            for backend, routing in pin.follow(request, backends):
                yield request, backend, routing


class _Pin:
    """What can be known from outside about one session's pin."""

    def __init__(self, pool: Pool, timeline: Timeline, on_outage: str) -> None:
        self._pool, self._timeline = pool, timeline
        self._may_queue = on_outage == "serve" and pool.mode != "cookie"
        # The backends that it may name: one, but for the time that a move's outcome is unknown.
        self._homes: set[str] = set()
        # Those that it named before, and when it last did.
        self._left: dict[str, float] = {}
        # A request that failed may have moved it to a backend that saw nothing.
        self._moved_unseen = False
        # Until then a write of it may be in a replica's queue.
        self._queued_until = -math.inf
        # From then on it is known to be in Redis.
        self._written_at = math.inf
        self._lost = False
        # The replicas that have used it, and when.
        self._users: dict[str, float] = {}

    def follow(self, request: Request, backends: Sequence[str]) -> list[tuple[str, Routing]]:
        trouble = self._timeline.store_trouble(request) if self._pool.mode != "cookie" else []
        cut_off = self._may_queue and bool(trouble)
        since = min([request.began, *(window.began for window in trouble)]) - _NOTICE_SECONDS
        stale = {backend for backend, at in self._left.items() if at > since}
        first = not self._homes
        if first and self._pool.mode != "assign":
            # Only the backend that answers begins the session, so a retry before that is no move.
            backends = backends[-1:]
        moving = self._has_failed(self._homes | stale, request)
        if cut_off and (moving or self._is_new(request)):
            self._queue(request, max(window.ended for window in trouble))
        if moving:
            self._users.clear()

        found = []
        for backend in backends:
            if self._homes:
                routing = self._explain(request, backend, cut_off, moving, stale)
                found.append((backend, routing))
            if not self._homes or self._may_pin(found[-1][1], request):
                self._homes.add(backend)
                moving = moving or self._has_failed({backend}, request)

        if request.failure or not backends:
            self._moved_unseen |= moving
        elif not cut_off and request.began > self._queued_until and backends[-1] in self._homes:
            self._settle(request, backends[-1])
        elif first and self._pool.mode == "learn":
            self._users[request.replica] = request.began
        if first and backends and not cut_off:
            self._written_at = min(self._written_at, request.ended)
        return found

    def _explain(
        self, request: Request, backend: str, cut_off: bool, moving: bool, stale: set[str]
    ) -> Routing:
        if backend in self._homes:
            return Routing.HOME
        if backend in stale and self._pool.mode != "cookie":
            return Routing.LATE_NOTICE
        if moving or self._moved_unseen:
            return Routing.MOVED
        if self._lost:
            return Routing.LOST
        if self._may_queue and not self._is_known_to(request):
            if request.began <= min(self._queued_until, self._written_at):
                return Routing.UNWRITTEN
            if cut_off and not self._pool.strict:
                return Routing.UNREAD
        return Routing.MISROUTED

    def _may_pin(self, routing: Routing, request: Request) -> bool:
        """Whether a delivery of this kind can have made its backend the session's."""
        if routing is Routing.LATE_NOTICE:
            return self._moved_unseen or self._has_failed(self._homes, request)
        assigned = self._pool.mode == "assign" and routing in (Routing.UNWRITTEN, Routing.LOST)
        return assigned or routing is Routing.MOVED

    def _is_new(self, request: Request) -> bool:
        """Whether the request can be the one that makes the pin."""
        if self._pool.mode == "assign":
            return request.began < self._written_at
        return not self._homes

    def _has_failed(self, backends: set[str], request: Request) -> bool:
        trouble = (self._timeline.backend_trouble(request, backend) for backend in backends)
        return not self._pool.strict and any(trouble)

    def _is_known_to(self, request: Request) -> bool:
        used = self._users.get(request.replica)
        if used is None:
            return False
        return not self._timeline.was_replaced(request.replica, used, request.ended)

    def _queue(self, request: Request, until: float) -> None:
        self._queued_until = max(self._queued_until, until)
        if self._is_new(request):
            self._lost |= self._timeline.was_replaced(request.replica, request.began, until)
            # The key may have been given a backend that then saw nothing.
            self._moved_unseen |= self._pool.mode == "assign" and request.failure is not None

    def _settle(self, request: Request, backend: str) -> None:
        """An answer with the store in reach shows what the pin is."""
        self._left.update(dict.fromkeys(self._homes, request.ended))
        del self._left[backend]
        self._homes, self._moved_unseen = {backend}, False
        self._users[request.replica] = request.began
        self._written_at = min(self._written_at, request.ended)
        # A learned session whose pin is lost is balanced, and can reach its backend by chance.
        self._lost &= self._pool.mode == "learn"
