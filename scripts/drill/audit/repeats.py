"""Tells a legal retry from a request that should have reached only one backend."""

from collections.abc import Sequence
from enum import Enum

from .. import rules
from ..history import Fault, Request, Timeline
from ..traffic.ledger import Delivery


class Cause(Enum):
    """What can have made Cirque give up on a delivery."""

    CLOSE = "a closed connection"
    STATUS = "a status"
    TIMEOUT = "a timeout"


class Repeat(Enum):
    LEGAL = "legal"
    OF_A_SESSION = "legal, if the request had had no session"
    ILLEGAL = "illegal"


def judge(request: Request, deliveries: Sequence[Delivery], timeline: Timeline) -> Repeat:
    """All deliveries but one need a cause. Any may be that one: a frozen backend records late."""
    backends = {delivery.backend for delivery in deliveries}
    if request.method not in rules.IDEMPOTENT_METHODS or len(backends) > rules.ATTEMPTS:
        return Repeat.ILLEGAL
    found = causes(request, deliveries, timeline)
    if found.count(None) > 1:
        return Repeat.ILLEGAL
    if request.names_session and len(found) - found.count(Cause.CLOSE) > 1:
        return Repeat.OF_A_SESSION
    # Only a connection that was closed while idle is tried again on the same backend.
    others = [d.backend for d, why in zip(deliveries, found, strict=True) if why is not Cause.CLOSE]
    return Repeat.LEGAL if len(set(others)) == len(others) else Repeat.ILLEGAL


def causes(
    request: Request, deliveries: Sequence[Delivery], timeline: Timeline
) -> list[Cause | None]:
    latest = max(delivery.at for delivery in deliveries)
    has_waited = latest - request.began >= rules.TRY_SECONDS

    def cause(delivery: Delivery) -> Cause | None:
        # A kill or a freeze can come between the line in the ledger and the answer's first byte.
        span = (min(request.began, delivery.at), max(request.ended, latest), delivery.backend)
        kills = timeline.find([Fault.BACKEND_KILL], *span)
        if delivery.dropped or any(delivery.at < kill.lifted for kill in kills):
            return Cause.CLOSE
        if delivery.status in rules.RETRIED_STATUSES:
            return Cause.STATUS
        is_late = delivery.answered_at - request.began > rules.TRY_SECONDS - rules.STALL_SECONDS
        was_held = timeline.find([Fault.BACKEND_FREEZE], *span) or timeline.pauses(request)
        is_reply = delivery.backend == request.backend and not request.from_cache
        return Cause.TIMEOUT if has_waited and (is_late or was_held) and not is_reply else None

    return [cause(delivery) for delivery in deliveries]
