"""No replica may serve an old edition once a shared purge has had time to reach it."""

import math
from collections import defaultdict
from collections.abc import Sequence

from ..history import OUTAGES, Fault, Purge, Request, Timeline
from ..rules import PURGE_SECONDS


def arrival(purge: Purge, replica: str, timeline: Timeline) -> float:
    """By when the replica must have applied it. A restart does not put that off."""
    if not purge.shared:
        return math.inf
    # In an upgrade the replica is two processes, of which only one has answered.
    is_upgrading = timeline.find([Fault.UPGRADE], purge.began, purge.ended, replica)
    if replica == purge.replica and not is_upgrading:
        return purge.ended
    hindrances = [
        *timeline.find([*OUTAGES, Fault.STALL], purge.ended, math.inf),
        *timeline.find([Fault.REPLICA_FREEZE], purge.ended, math.inf, replica),
    ]
    calm_since = purge.ended
    for window in sorted(hindrances, key=lambda window: window.began):
        if window.began >= calm_since + PURGE_SECONDS:
            break
        calm_since = max(calm_since, window.ended)
    return calm_since + PURGE_SECONDS


class Staleness:
    def __init__(
        self, requests: Sequence[Request], purges: Sequence[Purge], timeline: Timeline
    ) -> None:
        # Replies that a purge bound, and those of them that were older than it allows.
        self.checked = 0
        self.breaches: list[Request] = []
        # Replies of an edition whose purge was answered as shared, and was still on its way.
        self.excused = 0
        by_target = defaultdict(list)
        replicas = {request.replica for request in requests}
        for purge in purges:
            arrivals = {replica: arrival(purge, replica, timeline) for replica in replicas}
            for target, edition in purge.editions.items():
                by_target[target].append((purge, edition, arrivals))
        for request in requests:
            if request.edition is None:
                continue
            earlier = [
                (edition, arrivals[request.replica] <= request.began)
                for purge, edition, arrivals in by_target[request.target]
                if purge.shared and purge.ended <= request.began
            ]
            self.checked += any(has_arrived for _, has_arrived in earlier)
            missed = [arrived for edition, arrived in earlier if request.edition < edition]
            if any(missed):
                self.breaches.append(request)
            elif missed:
                self.excused += 1


def was_replaced(request: Request, purges: Sequence[Purge], timeline: Timeline) -> bool:
    """Whether the backends had a later edition than the reply's before the request ended."""
    own = [
        each for each in purges if request.target in each.editions and each.began <= request.ended
    ]
    if request.edition is None:
        # A reset overtook the head, which can have been of any edition not yet purged there.
        return any(request.began < arrival(each, request.replica, timeline) for each in own)
    return any(request.edition < each.editions[request.target] for each in own)
