"""The mix of requests, and their pace."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from random import Random

from ..history import Session
from ..wire.message import Transport, values
from .client import Call, Client
from .cookies import Jar
from .mishaps import Mishap
from .order import PERSONAL_PAGES, PUBLIC_PAGES, Order
from .pools import POOLS

_USERS = 12
_MOST_IN_FLIGHT = 300
# Then clients prefer another, so that one which thaws can work off its backlog within a timeout.
_CROWDED_REPLICA = 40
# Most visits go to the latest sessions, and the rest to any since the start.
_LATEST = 60
# On both sides of the 64 KiB at which a body can no longer be sent again.
_SIZES, _SIZE_WEIGHTS = (200, 5_000, 60_000, 150_000, 2_000_000), (70, 20, 6, 3.6, 0.4)
# One user's page may be too large for the cache's memory, and so go straight to its disk.
_PERSONAL_SIZES, _PERSONAL_WEIGHTS = (200, 5_000, 200, 300_000), (3, 3, 3, 1)
# Documents are read on top of the rate.
_TURNS_PER_DOCUMENT = 10
# How often each kind of request asks for each mishap. None of a session's counts toward ejecting
# its backend, which would let the session move with no fault in the timeline.
_STATELESS_MISHAPS = {
    Mishap.HANG_UP: 0.06,
    Mishap.CUT_SHORT: 0.03,
    Mishap.ERROR: 0.07,
    Mishap.DELAY: 0.07,
    Mishap.ERROR_EVERYWHERE: 0.02,
}
_CACHED_MISHAPS = {Mishap.CUT_SHORT: 0.02, Mishap.ERROR: 0.05}
_LOGIN_MISHAPS = {Mishap.ERROR: 0.05}
_VISIT_MISHAPS = {Mishap.ERROR: 0.05, Mishap.DELAY: 0.02}


@dataclass
class _Visitor:
    session: Session
    user: str
    fields: dict[str, str] = field(default_factory=dict)
    jar: Jar = field(default_factory=Jar)
    # A session has one request at a time, so the order of its requests is known.
    busy: bool = False


class Load:
    def __init__(
        self,
        client: Client,
        replicas: Sequence[str],
        seed: int,
        read_a_document: Callable[[], Coroutine[None, None, None]],
    ) -> None:
        self._read_a_document = read_a_document
        self._client, self._replicas, self._random = client, replicas, Random(seed)
        self._visitors: list[_Visitor] = []
        self._sessions_begun = 0

    async def run(self, rate: Callable[[], float], is_over: Callable[[], bool]) -> None:
        """Keeps its pace whatever the replies do, so a frozen server holds up only its own."""
        actions = (self._begin_session, self._revisit, self._cached, self._stateless)
        in_flight: set[asyncio.Task[None]] = set()
        due, turns = time.monotonic(), count()
        while not is_over():
            for task in [task for task in in_flight if task.done()]:
                in_flight.remove(task)
                task.result()
            if len(in_flight) < _MOST_IN_FLIGHT:
                [action] = self._random.choices(actions, (7, 50, 19, 24))
                in_flight.add(asyncio.create_task(action()))
                if next(turns) % _TURNS_PER_DOCUMENT == 0:
                    in_flight.add(asyncio.create_task(self._read_a_document()))
            due = max(due + 1 / rate(), time.monotonic() - 0.1)
            await asyncio.sleep(due - time.monotonic())
        await asyncio.gather(*in_flight)

    async def call_the_roll(self) -> None:
        """Visits every session of the run once more, and each replica over each transport."""
        calls: list[Coroutine[None, None, object]] = [
            self._client.send(replace(self._call("/plain", {}), replica=replica, transport=way))
            for replica in self._replicas
            for way in Transport
        ]
        await asyncio.gather(*calls)
        for start in range(0, len(self._visitors), 10):
            await asyncio.gather(*(self._visit(v, {}) for v in self._visitors[start : start + 10]))

    async def _begin_session(self) -> None:
        self._sessions_begun += 1
        pool = POOLS[self._sessions_begun % len(POOLS)]
        session = Session(f"k{self._sessions_begun}", pool)
        call = replace(self._call(f"/{pool.name}/login", _LOGIN_MISHAPS), session=session)
        visitor = _Visitor(session, call.user)
        if pool.mode == "assign" and pool.header:
            visitor.fields[pool.header] = session.id
            # In the strict pool, all replicas race for the new key.
            racers = self._replicas if pool.strict else [call.replica]
            calls = [replace(call, replica=each, fields=visitor.fields) for each in racers]
            await asyncio.gather(*map(self._client.send, calls))
        elif not await self._send_as(visitor, call):
            return
        self._visitors.append(visitor)

    async def _revisit(self) -> None:
        among = self._visitors[-_LATEST:] if self._random.random() < 0.8 else self._visitors
        if among and not (visitor := self._random.choice(among)).busy:
            await self._visit(visitor, _VISIT_MISHAPS)

    async def _visit(self, visitor: _Visitor, mishaps: Mapping[Mishap, float]) -> None:
        visitor.busy = True
        await self._send_as(visitor, self._call(f"/{visitor.session.pool.name}/visit", mishaps))
        visitor.busy = False

    async def _send_as(self, visitor: _Visitor, call: Call) -> bool:
        fields = visitor.fields | visitor.jar.fields()
        call = replace(call, user=visitor.user, fields=fields, session=visitor.session)
        if (head := await self._client.send(call)) is None:
            return False
        visitor.jar.take(head)
        if (name := visitor.session.pool.header) and (issued := values(head, name)):
            visitor.fields[name] = ", ".join(issued)
        return True

    async def _cached(self) -> None:
        call, page = self._call("/cached", _CACHED_MISHAPS), self._random.randrange(4)
        path = self._random.choice([*PUBLIC_PAGES, *PUBLIC_PAGES, *PERSONAL_PAGES])
        if path in PERSONAL_PAGES:
            [page] = self._random.choices(range(4), _PERSONAL_WEIGHTS)
        size = (_SIZES if path in PUBLIC_PAGES else _PERSONAL_SIZES)[page]
        order = Order(path, size, chunked=page % 2, pause_ms=40, page=page)
        fields = {"authorization": f"Bearer {call.user}"} if path == "/cached/authorized" else {}
        call = replace(call, method="GET", order=order, fields=fields, chunked=False)
        await self._client.send(call)

    async def _stateless(self) -> None:
        path = self._random.choice(["/plain", "/multiplexed"])
        await self._client.send(self._call(path, _STATELESS_MISHAPS))

    def _call(self, path: str, mishaps: Mapping[Mishap, float]) -> Call:
        random = self._random
        method = random.choice(["GET", "GET", "POST", "POST", "PUT", "PATCH"])
        download, upload = random.choices(_SIZES, _SIZE_WEIGHTS, k=2)
        order = Order(
            path,
            download,
            upload=0 if method == "GET" else upload,
            chunked=int(random.random() < 0.3),
            pause_ms=random.choice([0, 0, 0, 50, 400]),
        )
        user, chunked = f"user{random.randrange(_USERS)}", method != "GET" and random.random() < 0.2
        [mishap] = random.choices([*mishaps, None], [*mishaps.values(), 1 - sum(mishaps.values())])
        roomy = [each for each in self._replicas if self._client.in_flight[each] < _CROWDED_REPLICA]
        replica, transport = random.choice(roomy or self._replicas), random.choice(list(Transport))
        return Call(replica, transport, user, method, order, chunked=chunked, mishap=mishap)
