"""What the clients saw, and when each fault held. Times are those of `time.monotonic`."""

import math
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum


class Fault(Enum):
    BACKEND_KILL = "kill a backend"
    BACKEND_FREEZE = "freeze a backend"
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
    # Never scheduled: the machine kept the drill itself waiting, and so perhaps any server.
    STALL = "the machine stalls"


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
    # The backend was asked to misbehave.
    provoked: bool = False
    began: float = 0
    ended: float = math.inf
    failure: str | None = None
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


@dataclass
class Timeline:
    windows: list[Window] = field(default_factory=list)

    @contextmanager
    def during(self, fault: Fault, victim: str) -> Iterator[None]:
        window = Window(fault, victim, time.monotonic())
        self.windows.append(window)
        yield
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

    def backend_trouble(self, request: Request, backend: str | None = None) -> list[Window]:
        faults, span = (Fault.BACKEND_KILL, Fault.BACKEND_FREEZE), (request.began, request.ended)
        return self.find(faults, *span, backend) + self.find([Fault.STALL], *span)

    def store_trouble(self, request: Request) -> list[Window]:
        """A replica that thaws finds its calls to Redis timed out, and its notices unread."""
        faults = (Fault.PRIMARY_KILL, Fault.PRIMARY_FREEZE, Fault.STALL)
        span = (request.began, request.ended)
        return self.find(faults, *span) + self.find([Fault.REPLICA_FREEZE], *span, request.replica)

    def was_replaced(self, replica: str, began: float, ended: float) -> bool:
        faults = (Fault.REPLICA_KILL, Fault.REPLICA_STOP, Fault.UPGRADE)
        return bool(self.find(faults, began, ended, replica))
