"""Puts the records of a run together, and says whether it passed."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass

from ..fleet.fleet import Fleet
from ..history import Fault, Purge, Request, Timeline
from ..settings import Settings
from ..traffic import bodies, documents, ledger
from ..traffic.pools import POOLS
from ..wire.message import Transport
from . import affinity, failures, ids, repeats
from .affinity import Routing
from .coverage import Coverage
from .exposure import Exposure
from .failures import Verdict
from .growth import Growth
from .purges import Staleness
from .repeats import Cause, Repeat

MISROUTED, TWICE = "Misrouted sessions", "Requests delivered twice"
LOST, STORE_DOWN = "Lost sessions", "Refusals for the store under on_outage: serve"
ALTERED_ID = "Ids that reached a backend not as issued"
CORRUPT, CROSS_USER = "Corrupt bodies", "Cross-user bodies"
STALE = "Old editions served after a shared purge had arrived"
SESSION_RETRIED = "Sessions retried for a status or a timeout"
UNRETRIED = "Failures that should have been retried"
UNEXPLAINED = "Failures that no fault explains"
UNRECOVERED = "Failures after the last recovery"
_LEAST_SUCCESS = 0.5
# A stall excuses so much that a run with more of them shows nothing.
_MOST_STALLED = 0.5


@dataclass(frozen=True)
class Records:
    fleet: Fleet
    settings: Settings
    timeline: Timeline
    growth: Growth
    requests: list[Request]
    purges: list[Purge]
    # When the fleet was whole again after the last fault.
    recovered_at: float


class Findings:
    def __init__(self, records: Records) -> None:
        self.records = records
        requests, timeline, settings = records.requests, records.timeline, records.settings
        self.deliveries = ledger.read(backend.directory for backend in records.fleet.backends)
        for request in requests:
            # A backend that thaws records a request after the one that took it over.
            self.deliveries.get(request.id, []).sort(key=lambda d: d.backend == request.backend)
        self.visits = list(
            affinity.audit(requests, self.deliveries, timeline, settings.on_outage, settings.hints)
        )
        self.exposure = Exposure(requests, timeline)
        disks = [replica.disk for replica in records.fleet.replicas]
        self.coverage = Coverage(requests, records.purges, disks)
        self.staleness = Staleness(requests, records.purges, timeline)
        self.failed = [each for each in requests if each.failure is not None]
        self.lanes = Counter(
            lane
            for replica in records.fleet.replicas
            for lane in re.findall(r" lane=(\w+)", (replica.directory / "access.log").read_text())
        )
        repeated, failed = self._repeats_by_kind(), self._failures_by_verdict()
        self.legal_retries = repeated[Repeat.LEGAL]
        # Retries that spared the client a failure, by what made them needed.
        self.rescues = Counter(
            cause
            for request in self.legal_retries
            if not request.failure
            for cause in repeats.causes(request, self.deliveries[request.id], timeline)[:-1]
        )
        # A pin that died in a queue stays lost, and its requests are counted as that exception.
        unhinted = {v.request.id for v in self.visits if v.routing is Routing.UNHINTED}
        # Each of these must be empty.
        self.breaches: dict[str, list[Request]] = {
            MISROUTED: self._first_of_each_session(Routing.MISROUTED),
            LOST: self._first_of_each_session(Routing.LOST),
            STORE_DOWN: [
                visit.request for visit in self.visits if visit.routing is Routing.REFUSED
            ],
            ALTERED_ID: ids.altered(requests, self.deliveries),
            SESSION_RETRIED: repeated[Repeat.OF_A_SESSION],
            TWICE: repeated[Repeat.ILLEGAL],
            CORRUPT: self._damaged(bodies.CORRUPT),
            CROSS_USER: self._damaged(bodies.CROSS_USER),
            STALE: self.staleness.breaches,
            UNRETRIED: failed[Verdict.UNRETRIED],
            UNEXPLAINED: failed[Verdict.UNEXPLAINED],
            UNRECOVERED: [
                r for r in self.failed if r.began > records.recovered_at and r.id not in unhinted
            ],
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
        if self.records.settings.is_full:
            found += [f"Nothing shown: no {what} in an outage" for what in self.exposure.lacking()]
        if self.records.settings.is_long and self.records.settings.tiers:
            found += [f"Nothing shown: no {what}" for what in self.coverage.lacking()]
        return found + [f"Too little succeeded: {what}" for what in self._starved()]

    def _repeats_by_kind(self) -> dict[Repeat, list[Request]]:
        found = defaultdict(list)
        for request in self.records.requests:
            # The cache may fetch a document in slices, or a range and then the whole.
            if documents.is_document(request.target):
                continue
            if len(own := self.deliveries.get(request.id, [])) > 1:
                found[repeats.judge(request, own, self.records.timeline)].append(request)
        return found

    def _failures_by_verdict(self) -> dict[Verdict, list[Request]]:
        judged = {visit.request.id for visit in self.visits if visit.is_refusal}
        found, timeline = defaultdict(list), self.records.timeline
        for request in self.failed:
            if request.id not in judged:
                own = self.deliveries.get(request.id, [])
                verdict = failures.judge(request, own, timeline, self.records.purges)
                if verdict is Verdict.UNEXPLAINED and failures.shared_a_broken_fetch(
                    request, self.records.requests, self.deliveries, timeline
                ):
                    verdict = Verdict.EXCUSED
                found[verdict].append(request)
        return found

    def _first_of_each_session(self, routing: Routing) -> list[Request]:
        firsts = {v.request.session: v.request for v in self.visits[::-1] if v.routing is routing}
        return sorted(firsts.values(), key=lambda request: request.id)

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
            visit.request.session.pool
            for visit in self.visits
            if visit.request.session and visit.routing is Routing.HOME and not visit.request.failure
        }
        served = [request for request in requests if not request.failure]
        of_clients = {request.transport for request in served}
        of_backends = {d.transport for r in served for d in self.deliveries.get(r.id, [])}
        enough = {
            "of all requests": len(self.failed) < len(requests) * (1 - _LEAST_SUCCESS),
            **{f"on a retry after {each.value}": self.rescues[each] > 0 for each in Cause},
            **{f"from clients over {each.value}": each in of_clients for each in Transport},
            **{f"to backends over {each.value}": each in of_backends for each in Transport},
            "from the cache": any(request.from_cache for request in requests),
            **{f"on the {lane} lane": self.lanes[lane] > 0 for lane in ("express", "general")},
            **{f"in the pool {pool.name}": pool in at_home for pool in POOLS},
        }
        return [what for what, holds in enough.items() if not holds]
