"""What the clients saw, and when each fault held. Times are those of `time.monotonic`."""

import math
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum

from .wire.message import Transport


class Fault(Enum):
    BACKEND_KILL = "kill a backend"
    BACKEND_FREEZE = "freeze a backend"
    BACKEND_ERRORS = "a backend answers 5xx"
    BACKEND_HANG = "a backend hangs"
    REPLICA_KILL = "kill a replica"
    REPLICA_FREEZE = "freeze a replica"
    REPLICA_STOP = "stop a replica"
    RELOAD = "reload a replica"
    UPGRADE = "upgrade a replica"
    FLUSH = "flush a replica's caches"
    PRIMARY_KILL = "kill the Redis primary"
    PRIMARY_FREEZE = "freeze the Redis primary"
    STANDBY_KILL = "kill a Redis standby"
    SENTINEL_KILL = "kill a sentinel"
    # Never scheduled: the machine kept a replica or the drill itself waiting.
    STALL = "the machine stalls"


BACKEND_FAULTS = (
    Fault.BACKEND_KILL,
    Fault.BACKEND_FREEZE,
    Fault.BACKEND_ERRORS,
    Fault.BACKEND_HANG,
)


@dataclass(frozen=True)
class Pool:
    name: str
    mode: str
    strict: bool = False


@dataclass(frozen=True)
class Session:
    id: str
    pool: Pool


@dataclass
class Request:
    id: int
    method: str
    target: str
    replica: str
    session: Session | None = None
    # It carries the session's cookie or id, as a first request does only in `assign`.
    names_session: bool = False
    transport: Transport = Transport.PLAIN
    upload: int = 0
    # The backend was asked to misbehave.
    provoked: bool = False
    began: float = 0
    ended: float = math.inf
    failure: str | None = None
    # Whose reply it got or, if the reply is Cirque's own, which backend Cirque tried last.
    backend: str | None = None
    # What is wrong with a reply that arrived whole.
    damage: str | None = None
    from_cache: bool = False


@dataclass
class Window:
    """From just before a fault until the fleet has recovered from it."""

    fault: Fault
    victim: str
    began: float
    ended: float = math.inf
    # When a backend was well again. The replicas take a while longer to trust it.
    lifted: float = math.inf


@dataclass
class Timeline:
    windows: list[Window] = field(default_factory=list)

    @contextmanager
    def during(self, fault: Fault, victim: str) -> Iterator[Window]:
        window = Window(fault, victim, time.monotonic())
        self.windows.append(window)
        yield window
        window.ended = time.monotonic()

    def find(
        self, faults: Collection[Fault], began: float, ended: float, victim: str | None = None
    ) -> list[Window]:
        return [
            window
            for window in self.windows
            if window.began <= ended and began <= window.ended
            if window.fault in faults and victim in (None, window.victim)
        ]

    def in_force(
        self, faults: Collection[Fault], request: Request, backend: str | None = None
    ) -> list[Window]:
        windows = self.find(faults, request.began, request.ended, backend)
        return [window for window in windows if request.began <= window.lifted]

    def backend_trouble(self, request: Request, backend: str) -> list[Window]:
        """Whatever can have had the backend down or ejected, or a connection to it time out."""
        faults = self.find(BACKEND_FAULTS, request.began, request.ended, backend)
        return faults + self.pauses(request)

    def pauses(self, request: Request) -> list[Window]:
        """Whatever can have made the replica's timers run out through no fault of a backend."""
        span = (request.began, request.ended)
        frozen = self.find([Fault.REPLICA_FREEZE], *span, request.replica)
        return frozen + self.find([Fault.STALL], *span)

    def store_trouble(self, request: Request) -> list[Window]:
        """A replica that thaws finds its calls to Redis timed out, and its notices unread."""
        faults = (Fault.PRIMARY_KILL, Fault.PRIMARY_FREEZE)
        return self.find(faults, request.began, request.ended) + self.pauses(request)

    def was_replaced(self, replica: str, began: float, ended: float) -> bool:
        faults = (Fault.REPLICA_KILL, Fault.REPLICA_STOP, Fault.UPGRADE)
        return bool(self.find(faults, began, ended, replica))
