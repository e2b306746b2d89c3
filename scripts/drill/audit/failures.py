"""Which failed requests a fault accounts for.

Reloads, upgrades, flushes and the loss of a standby or a sentinel account for none.
"""

from collections.abc import Collection

from ..history import Fault, Request, Timeline
from ..traffic import client


def is_explained(request: Request, timeline: Timeline, homes: Collection[str] = ()) -> bool:
    """`homes` are the backends that have served the request's session."""

    def replica_had(*faults: Fault) -> bool:
        return bool(timeline.find(faults, request.began, request.ended, request.replica))

    cause = request.failure or ""
    by_backend = request.provoked or bool(timeline.backend_trouble(request))
    if cause in (client.REFUSED, client.CLOSED):
        return replica_had(Fault.REPLICA_KILL, Fault.REPLICA_STOP)
    if cause == client.CUT_SHORT:
        return by_backend or replica_had(Fault.REPLICA_KILL, Fault.REPLICA_FREEZE)
    if "session store" in cause:
        return bool(request.session and timeline.store_trouble(request))
    if "no backend is alive" in cause.lower():
        # Only one is out at a time.
        return bool(timeline.find([Fault.STALL], request.began, request.ended))
    if "session's backend is gone" in cause and homes:
        return any(timeline.backend_trouble(request, home) for home in homes)
    if cause.startswith("504"):
        return by_backend or replica_had(Fault.REPLICA_FREEZE)
    return by_backend and cause.startswith(("502", "503"))
