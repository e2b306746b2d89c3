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
    REDIS_KILL = "kill the only Redis"
    REDIS_FREEZE = "freeze the only Redis"
    REDIS_EMPTY = "restart the only Redis empty"
    LEADER_KILL = "kill the leader"
    LEADER_STOP = "stop the leader"
    LEADER_FREEZE = "freeze the leader"
    MAJORITY_LOSS = "take out a majority"
    FILE_DAMAGE = "damage a replica's cached files"
    # Never scheduled: the machine kept a replica or the drill itself waiting.
    STALL = "the machine stalls"


BACKEND_FAULTS = (
    Fault.BACKEND_KILL,
    Fault.BACKEND_FREEZE,
    Fault.BACKEND_ERRORS,
    Fault.BACKEND_HANG,
)
OUTAGES = (
    Fault.PRIMARY_KILL,
    Fault.PRIMARY_FREEZE,
    Fault.REDIS_KILL,
    Fault.REDIS_FREEZE,
    Fault.REDIS_EMPTY,
    Fault.LEADER_KILL,
    Fault.LEADER_STOP,
    Fault.LEADER_FREEZE,
    Fault.MAJORITY_LOSS,
)
RESTARTS = (Fault.REPLICA_KILL, Fault.REPLICA_STOP, Fault.UPGRADE)
# Of the response cache, as `Cache-Status` names them. It leaves the first unnamed.
TIERS = ("memory", "disk", "shared")


@dataclass(frozen=True)
class Pool:
    name: str
    mode: str
    strict: bool = False
    # Where a session's id travels.
    cookie: str | None = None
    header: str | None = None

    @property
    def learns(self) -> bool:
        """Whether the backends issue its ids."""
        return self.mode in ("learn", "mcp")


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
    # Which tier of the cache it was a hit in.
    tier: str | None = None
    # Of a document, as soon as the reply's head has come.
    edition: int | None = None

    @property
    def from_cache(self) -> bool:
        return self.tier is not None


@dataclass
class Purge:
    kind: str
    replica: str
    # By target. The backends had these before the purge was sent.
    editions: dict[str, int]
    began: float
    ended: float = math.inf
    # As the replica answered.
    shared: bool = False


@dataclass
class Window:
    """From just before a fault until the fleet has recovered from it."""

    fault: Fault
    victim: str
    began: float
    ended: float = math.inf
    # When a backend was well again, a replica's new process was launched, or a replica was last
    # seen without its store. The fleet takes a while longer to be sure of its recovery.
    lifted: float = math.inf
    # When each replica had the backend up again. One that is slow to say so excuses no other.
    trusted: dict[str, float] = field(default_factory=dict)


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

    def distrusted(
        self, faults: Collection[Fault], request: Request, backend: str | None = None
    ) -> list[Window]:
        """Faults for which the request's replica can have had a backend down or ejected."""
        windows = self.find(faults, request.began, request.ended, backend)
        return [w for w in windows if request.began <= w.trusted.get(request.replica, w.ended)]

    def outages(self, began: float = -math.inf, ended: float = math.inf) -> list[Window]:
        """Those in force, without the time spent waiting to hear from every replica."""
        return [each for each in self.find(OUTAGES, began, ended) if began <= each.lifted]

    def restarts_in(self, outage: Window, replica: str | None = None) -> list[Window]:
        """Those whose new process was launched, or was still starting, without a store."""
        return [
            each
            for each in self.find(RESTARTS, outage.began, outage.lifted, replica)
            if each.lifted <= outage.lifted
            # An upgrade's window goes on while the old process drains.
            if each.fault is not Fault.UPGRADE or outage.began <= each.lifted
        ]

    def pauses(self, request: Request) -> list[Window]:
        """Whatever can have made the replica's timers run out through no fault of a backend."""
        span = (request.began, request.ended)
        frozen = self.find([Fault.REPLICA_FREEZE], *span, request.replica)
        return frozen + self.find([Fault.STALL], *span)

    def store_trouble(self, request: Request) -> list[Window]:
        """A replica that thaws finds its calls to Redis timed out, and its notices unread."""
        return self.find(OUTAGES, request.began, request.ended) + self.pauses(request)
