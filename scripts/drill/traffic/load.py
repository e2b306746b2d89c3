"""The mix of requests, and their pace."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, replace
from random import Random

from ..history import Pool, Session
from .backend import CUT_SHORT, HANG_UP
from .client import Call, Client
from .order import PERSONAL_PAGES, PUBLIC_PAGES, Order

POOLS = (
    Pool("learn-strict", "learn", strict=True),
    Pool("learn", "learn"),
    Pool("assign-strict", "assign", strict=True),
    Pool("assign", "assign"),
    Pool("cookie", "cookie"),
)
_USERS = 12
_MOST_IN_FLIGHT = 300
# Most visits go to the latest sessions, and the rest to any since the start.
_LATEST = 60
# On both sides of the 64 KiB at which a body can no longer be sent again.
_SIZES, _SIZE_WEIGHTS = (200, 5_000, 60_000, 150_000, 2_000_000), (70, 20, 6, 3.6, 0.4)


@dataclass
class _Visitor:
    session: Session
    user: str
    fields: dict[str, str]
    # A session has one request at a time, so the order of its requests is known.
    busy: bool = False


class Load:
    def __init__(self, client: Client, replicas: Sequence[str], seed: int) -> None:
        self._client, self._replicas, self._random = client, replicas, Random(seed)
        self._visitors: list[_Visitor] = []
        self._sessions_begun = 0

    async def run(self, rate: int, is_over: Callable[[], bool]) -> None:
        """Keeps its pace whatever the replies do, so a frozen server holds up only its own."""
        actions = (self._begin_session, self._revisit, self._cached, self._plain)
        in_flight: set[asyncio.Task[None]] = set()
        due = time.monotonic()
        while not is_over():
            for task in [task for task in in_flight if task.done()]:
                in_flight.remove(task)
                task.result()
            if len(in_flight) < _MOST_IN_FLIGHT:
                [action] = self._random.choices(actions, (7, 53, 22, 18))
                in_flight.add(asyncio.create_task(action()))
            due = max(due + 1 / rate, time.monotonic() - 0.1)
            await asyncio.sleep(due - time.monotonic())
        await asyncio.gather(*in_flight)

    async def call_the_roll(self) -> None:
        """Visits every session of the run once more, and each replica with no session."""
        calls: list[Coroutine[None, None, object]] = [
            self._client.send(replace(self._call("/plain"), replica=replica))
            for replica in self._replicas
        ]
        await asyncio.gather(*calls)
        for start in range(0, len(self._visitors), 10):
            await asyncio.gather(*map(self._visit, self._visitors[start : start + 10]))

    async def _begin_session(self) -> None:
        self._sessions_begun += 1
        pool = POOLS[self._sessions_begun % len(POOLS)]
        session = Session(f"k{self._sessions_begun}", pool)
        call = replace(self._call(f"/{pool.name}/login"), session=session)
        visitor = _Visitor(session, call.user, {})
        if pool.mode == "assign":
            visitor.fields["X-Session"] = session.id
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
            await self._visit(visitor)

    async def _visit(self, visitor: _Visitor) -> None:
        visitor.busy = True
        await self._send_as(visitor, self._call(f"/{visitor.session.pool.name}/visit"))
        visitor.busy = False

    async def _send_as(self, visitor: _Visitor, call: Call) -> bool:
        call = replace(call, user=visitor.user, fields=visitor.fields, session=visitor.session)
        if (head := await self._client.send(call)) is None:
            return False
        if cookie := head.fields.get("set-cookie"):
            visitor.fields["Cookie"] = cookie.partition(";")[0]
        if issued := head.fields.get("x-session"):
            visitor.fields["X-Session"] = issued
        return True

    async def _cached(self) -> None:
        call, page = self._call("/cached"), self._random.randrange(4)
        path = self._random.choice([*PUBLIC_PAGES, *PUBLIC_PAGES, *PERSONAL_PAGES])
        size = _SIZES[page if path in PUBLIC_PAGES else page % 2]
        order = Order(path, size, chunked=page % 2, pause_ms=40, page=page)
        fields = self._mishap([CUT_SHORT], 0.02)
        if path == "/cached/authorized":
            fields["Authorization"] = f"Bearer {call.user}"
        await self._client.send(Call(call.replica, call.user, "GET", order, fields))

    async def _plain(self) -> None:
        fields = self._mishap([HANG_UP, HANG_UP, CUT_SHORT], 0.1)
        await self._client.send(replace(self._call("/plain"), fields=fields))

    def _mishap(self, kinds: Sequence[str], chance: float) -> dict[str, str]:
        return {"X-Mishap": self._random.choice(kinds)} if self._random.random() < chance else {}

    def _call(self, path: str) -> Call:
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
        return Call(random.choice(self._replicas), user, method, order, chunked=chunked)
