"""Puts the records of a run together, and says whether it passed."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass

from ..fleet.fleet import Fleet
from ..history import Fault, Request, Session, Timeline
from ..traffic import bodies, ledger
from ..traffic.load import POOLS
from . import affinity, failures, repeats
from .affinity import Routing
from .growth import Growth

MISROUTED, TWICE = "Misrouted sessions", "Requests delivered twice"
CORRUPT, CROSS_USER = "Corrupt bodies", "Cross-user bodies"
UNEXPLAINED = "Failures that no fault explains"
UNRECOVERED = "Failures after the last recovery"
_LEAST_SUCCESS = 0.5
# A stall excuses so much that a run with more of them shows nothing.
_MOST_STALLED = 0.5


@dataclass(frozen=True)
class Records:
    fleet: Fleet
    on_outage: str
    timeline: Timeline
    growth: Growth
    requests: list[Request]
    # When the fleet was whole again after the last fault.
    recovered_at: float


class Findings:
    def __init__(self, records: Records) -> None:
        self.records = records
        requests, timeline = records.requests, records.timeline
        self.deliveries = ledger.read(backend.directory for backend in records.fleet.backends)
        self.routings = list(affinity.audit(requests, self.deliveries, timeline, records.on_outage))
        self.failed = [each for each in requests if each.failure is not None]
        self.lanes = Counter(
            lane
            for replica in records.fleet.replicas
            for lane in re.findall(r" lane=(\w+)", (replica.directory / "access.log").read_text())
        )
        repeated = [each for each in requests if len(self.deliveries.get(each.id, [])) > 1]
        twice = [
            each
            for each in repeated
            if not repeats.is_legal(each, self.deliveries[each.id], timeline)
        ]
        self.legal_retries = [each for each in repeated if each not in twice]
        # The first misrouted request of each session.
        misrouted = {
            request.session: request
            for request, _, routing in reversed(self.routings)
            if routing is Routing.MISROUTED
        }
        # Each of these must be empty.
        self.breaches: dict[str, list[Request]] = {
            MISROUTED: sorted(misrouted.values(), key=lambda request: request.id),
            TWICE: twice,
            CORRUPT: self._damaged(bodies.CORRUPT),
            CROSS_USER: self._damaged(bodies.CROSS_USER),
            UNEXPLAINED: self._unexplained(),
            UNRECOVERED: [r for r in self.failed if r.began > records.recovered_at],
        }

    def complaints(self) -> list[str]:
        """Why the run failed, if it did."""
        growth = self.records.growth
        found = [f"{name}: {len(cases)}" for name, cases in self.breaches.items() if cases]
        found += [f"Descriptors grew: {name}" for name in growth.leaking_descriptors()]
        found += [f"Memory grew: {name}" for name in growth.leaking_memory()]
        found += [f"Panicked: {r.name}" for r in self.records.fleet.replicas if r.has_panicked()]
        if self._stalled() > len(self.records.requests) * _MOST_STALLED:
            found.append("The machine stalled for most of the run")
        return found + [f"Too little succeeded: {what}" for what in self._starved()]

    def _unexplained(self) -> list[Request]:
        homes: dict[Session | None, set[str]] = defaultdict(set)
        for request in self.records.requests:
            if request.session and not request.failure:
                homes[request.session] |= {d.backend for d in self.deliveries.get(request.id, [])}
        timeline = self.records.timeline
        return [r for r in self.failed if not failures.is_explained(r, timeline, homes[r.session])]

    def _stalled(self) -> int:
        find = self.records.timeline.find
        return sum(bool(find([Fault.STALL], r.began, r.ended)) for r in self.records.requests)

    def _damaged(self, kind: str) -> list[Request]:
        return [
            request
            for request in self.records.requests
            if kind in (request.damage, *(d.damage for d in self.deliveries.get(request.id, [])))
        ]

    def _starved(self) -> list[str]:
        """A count of 0 means nothing for traffic that did not get through."""
        requests = self.records.requests
        at_home = {
            request.session.pool
            for request, _, routing in self.routings
            if request.session and routing is Routing.HOME and not request.failure
        }
        enough = {
            "of all requests": len(self.failed) < len(requests) * (1 - _LEAST_SUCCESS),
            "on a retry": any(not request.failure for request in self.legal_retries),
            "from the cache": any(request.from_cache for request in requests),
            **{f"on the {lane} lane": self.lanes[lane] > 0 for lane in ("express", "general")},
            **{f"in the pool {pool.name}": pool in at_home for pool in POOLS},
        }
        return [what for what, holds in enough.items() if not holds]
