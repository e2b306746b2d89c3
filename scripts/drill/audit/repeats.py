"""Tells a legal retry from a request that was delivered twice."""

from collections.abc import Sequence

from ..history import Fault, Request, Timeline
from ..traffic.ledger import Delivery

_IDEMPOTENT = ("GET", "PUT")


def is_legal(request: Request, deliveries: Sequence[Delivery], timeline: Timeline) -> bool:
    """It is idempotent, and each backend but the last closed the connection with no answer."""

    def may_be_unanswered(delivery: Delivery) -> bool:
        # A kill can come between the line in the ledger and the answer's first byte.
        kills = timeline.find([Fault.BACKEND_KILL], delivery.at, request.ended, delivery.backend)
        return not delivery.answered or any(kill.began > delivery.at for kill in kills)

    return request.method in _IDEMPOTENT and all(map(may_be_unanswered, deliveries[:-1]))
