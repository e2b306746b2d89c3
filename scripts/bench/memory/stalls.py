"""HTTP/2 streams on a `compress` route, whose large responses nobody reads."""

import asyncio
import itertools
import json
import random
import socket
import string
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import NamedTemporaryFile

from .. import machine
from ..errors import BenchError
from ..servers import Program, serve
from . import frames
from .findings import MIB, Finding
from .setting import Balancer, Setting
from .transfers import peak_rise
from .wire import fetch

_CONNECTIONS, _STREAMS_EACH = 10, 100
_BOUND_MIB, _KEPT_BOUND_MIB = 200, 32
_SMALL_BUDGET_MIB, _CONNECTIONS_PAST_BUDGET = 64, 50
_BODY_WORDS = 600_000
_STEADY_SECONDS, _IDLE_SECONDS = 2, 4


@dataclass(frozen=True)
class Case:
    protocol: str
    framing: str
    coding: str
    grants_window: bool

    def __str__(self) -> str:
        client = "socket unread" if self.grants_window else "no window"
        return f"{self.coding}, {self.framing}, {self.protocol} backend, {client}"


@dataclass(frozen=True)
class Rise:
    peak: float
    # Once the clients have gone, with no request since.
    kept: float
    at_backend: int


_CASES = [
    Case(*each)
    for each in itertools.product(
        ["http1", "http2"], ["sized", "chunked"], ["gzip", "br", "zstd"], [False, True]
    )
]


async def stalled(setting: Setting) -> list[Finding]:
    connections = setting.scaled(_CONNECTIONS)
    streams = connections * _STREAMS_EACH
    rises = [await _measure(setting, case, connections) for case in _CASES]
    if any(rise.at_backend < streams for rise in rises):
        raise BenchError(f"fewer than {streams} streams were under way")
    trial = f"{streams:,} stalled compressed streams, worst of {len(rises)} ways, {setting.lane}"
    return [
        Finding(trial, "peak rise", max(rise.peak for rise in rises), "MiB", _BOUND_MIB),
        Finding(trial, "kept when idle", max(rise.kept for rise in rises), "MiB", _KEPT_BOUND_MIB),
    ]


async def past_the_budget(setting: Setting) -> list[Finding]:
    connections = setting.scaled(_CONNECTIONS_PAST_BUDGET)
    cases = [case for case in _CASES if (case.framing, case.coding) == ("chunked", "zstd")]
    budget = f"{_SMALL_BUDGET_MIB}MiB"
    peak = max([(await _measure(setting, case, connections, budget)).peak for case in cases])
    trial = f"{connections * _STREAMS_EACH:,} stalled streams, {budget} budget, {setting.lane}"
    return [Finding(trial, "peak rise", peak, "MiB", 2 * _SMALL_BUDGET_MIB + 2 * connections)]


async def _measure(
    setting: Setting, case: Case, connections: int, budget: str | None = None
) -> Rise:
    asking = frames.requests(_STREAMS_EACH, f"/{case.framing}", case.coding, case.grants_window)
    with _backend(case.protocol) as backend, ExitStack() as clients:
        changes = {
            "backends": json.dumps([backend]),
            "protocol": case.protocol,
            "route": "compress: true",
            "more_limits": f"memory: {budget}" if budget else "",
        }
        async with setting.start(changes=changes) as cirque:

            async def stall() -> None:
                for _ in range(connections):
                    # Not asyncio's, which reads ahead.
                    client = socket.create_connection((machine.LOOPBACK, cirque.second_port))
                    clients.enter_context(client).sendall(asking)
                await _until_steady(cirque)
                await fetch(cirque.port)

            before = cirque.resident()
            peak = await peak_rise(cirque, stall())
            at_backend = cirque.metric("cirque_backend_in_flight")
            clients.close()
            await asyncio.sleep(_IDLE_SECONDS)
            rise = Rise(peak / MIB, (cirque.resident() - before) / MIB, at_backend)
    print(f"  {case}: {rise.peak:.0f} MiB, {rise.kept:.0f} kept", file=sys.stderr)
    return rise


async def _until_steady(cirque: Balancer) -> None:
    before = 0
    while (now := cirque.resident()) > before + MIB:
        before = now
        await asyncio.sleep(_STEADY_SECONDS)


@contextmanager
def _backend(protocol: str) -> Iterator[str]:
    """Gives its address. Its text compresses about as well as prose."""
    generator, port = random.Random(0), machine.free_port()
    words = ["".join(generator.choices(string.ascii_lowercase, k=6)) for _ in range(5000)]
    with NamedTemporaryFile("w", prefix="cirque-bench-") as file:
        file.write(" ".join(generator.choices(words, k=_BODY_WORDS)))
        file.flush()
        # Started by root, nginx runs its worker as another user.
        Path(file.name).chmod(0o644)
        values = {"port": port, "protocol": protocol.replace("http1", ""), "file": file.name}
        program = Program("nginx", ["-c"], "large-bodies.conf")
        with serve("backend", program, machine.LOAD_CORE, values) as server:
            server.wait_until(lambda: _connect(port))
            yield f"{machine.LOOPBACK}:{port}"


def _connect(port: int) -> None:
    try:
        socket.create_connection((machine.LOOPBACK, port)).close()
    except OSError as error:
        raise BenchError(str(error)) from error
