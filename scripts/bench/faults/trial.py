"""One proxy through one fault, with new backends and a new process."""

import asyncio
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass

from .. import machine
from ..contenders import Contender
from ..errors import BenchError
from ..load.burst import Load
from ..memory.wire import Wire, request
from ..servers import serve
from .backends import PROBE_PATH, Backends, Fault

REQUESTS, RATE = 2400, 300
_REQUESTS_BEFORE_FAULT = RATE
# Longer than all of a proxy's tries together. A reply that takes longer is an error.
_PATIENCE_SECONDS = 5


@dataclass(frozen=True)
class Outcome:
    errors: int
    p99_ms: float
    # What the first backend, which has any fault of one, got of all attempts since that began.
    share: float


@dataclass(frozen=True)
class _Reply:
    is_success: bool
    milliseconds: float


async def run(contender: Contender, fault: Fault) -> Outcome:
    backends, port = Backends(), machine.free_port()
    values = {"port": port, "probe_path": PROBE_PATH, **contender.settings}
    async with AsyncExitStack() as running:
        for number, letter in enumerate("abc"):
            listener = await backends.listen(number)
            running.callback(listener.close)
            values[f"backend_{letter}"] = listener.sockets[0].getsockname()[1]
        proxy = serve(contender.label, contender.program, machine.CONTENDER_CORE, values)
        server = running.enter_context(proxy)
        # In a thread, since the backends must answer meanwhile.
        await asyncio.to_thread(server.wait_until_ready, port, "/")
        replies = await _load(port, backends, fault)
        with server.blamed():
            _check(contender, fault, backends, replies)
    return Outcome(
        errors=sum(not reply.is_success for reply in replies),
        p99_ms=Load.of([reply.milliseconds for reply in replies], REQUESTS / RATE).p99_ms,
        share=backends.requests[0] / sum(backends.requests),
    )


async def _load(port: int, backends: Backends, fault: Fault) -> list[_Reply]:
    """An open loop: each request goes out when it is due, whatever became of the others."""
    began, sent = time.monotonic(), []
    for number in range(REQUESTS):
        due = began + number / RATE
        await asyncio.sleep(due - time.monotonic())
        if number == _REQUESTS_BEFORE_FAULT:
            backends.begin(fault)
        sent.append(asyncio.create_task(_timed_get(port, due)))
    return await asyncio.gather(*sent)


async def _timed_get(port: int, due: float) -> _Reply:
    try:
        await asyncio.wait_for(_get(port), _PATIENCE_SECONDS)
        is_success = True
    except (BenchError, OSError, EOFError, asyncio.TimeoutError):
        is_success = False
    return _Reply(is_success, 1000 * (time.monotonic() - due))


async def _get(port: int) -> None:
    wire = await Wire.open(port, request("/"))
    try:
        await wire.reply()
    finally:
        wire.close()


def _check(contender: Contender, fault: Fault, backends: Backends, replies: list[_Reply]) -> None:
    """A count of errors means nothing unless the fault, and only the fault, was met."""
    # Those just before it may still have been on their way.
    if not all(reply.is_success for reply in replies[: _REQUESTS_BEFORE_FAULT // 2]):
        raise BenchError("a request failed before the fault")
    if not backends.requests[0]:
        raise BenchError("no request reached the faulty backend")
    # Open-source nginx has no probes.
    if fault is Fault.PROBES and not backends.failed_probes and contender.product != "nginx":
        raise BenchError("no probe failed")
