"""The same work over and over, after which memory must level off."""

import asyncio
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from .. import machine
from ..errors import BenchError
from .backend import EVENT, Backend
from .findings import MIB, Finding
from .setting import Setting
from .wire import Wire, fetch, request

_ROUNDS = 10
_BURST_CLIENTS, _STREAMS_PER_CLIENT, _REQUESTS_PER_CLIENT = 500, 4, 20
_BURST_SECONDS = 120
_RELOADS, _BACKENDS_PER_RELOAD, _OPEN_STREAMS = 200, 25, 50
# The free pages that the allocator happens to hold vary by a quarter from one round to the next.
_GROWTH_BOUND_PERCENT, _THRIFTY_GROWTH_BOUND_PERCENT = 25, 5


async def bursts(setting: Setting) -> list[Finding]:
    clients, levels = setting.scaled(_BURST_CLIENTS), []
    with TemporaryDirectory(prefix="cirque-bench-") as directory:
        async with setting.start(_certificate(Path(directory))) as cirque:
            for _ in range(_ROUNDS):
                await asyncio.to_thread(_burst, cirque.second_port, clients)
                levels.append(await cirque.resident_at_rest())
    return _levelling(f"{_ROUNDS} bursts of {clients} TLS and HTTP/2 clients", setting, levels)


async def reloads(setting: Setting) -> list[Finding]:
    per_round, levels = setting.scaled(_RELOADS // _ROUNDS), []
    backends: list[Backend] = []
    async with setting.start() as cirque:
        streams = [await _stream(cirque.port) for _ in range(_OPEN_STREAMS)]
        for done in range(1, per_round * _ROUNDS + 1):
            retired, first = backends, done * _BACKENDS_PER_RELOAD
            backends = [await Backend.start(first + n) for n in range(_BACKENDS_PER_RELOAD)]
            await cirque.reload(backends)
            for backend in retired:
                backend.stop_listening()
            for _ in backends:
                await fetch(cirque.port)
            if done % per_round == 0:
                levels.append(await cirque.resident_at_rest())
        cirque.check_connections(len(streams))
        for stream in streams:
            stream.close()
        for backend in backends:
            backend.stop_listening()
    count = per_round * _ROUNDS
    trial = f"{count} reloads, {count * _BACKENDS_PER_RELOAD:,} backends, {len(streams)} streams"
    return _levelling(trial, setting, levels)


async def _stream(port: int) -> Wire:
    wire = await Wire.open(port, request("/events"))
    await wire.success()
    await wire.reader.readuntil(EVENT)
    return wire


def _levelling(trial: str, setting: Setting, levels: Sequence[int]) -> list[Finding]:
    print("  MiB at rest:", *(f"{level / MIB:.1f}" for level in levels), file=sys.stderr)
    early, late = max(levels[: _ROUNDS // 2]), max(levels[_ROUNDS // 2 :])
    bound = _THRIFTY_GROWTH_BOUND_PERCENT if setting.thrifty else _GROWTH_BOUND_PERCENT
    trial += ", free pages returned at once" if setting.thrifty else ""
    return [
        Finding(trial, "most at rest, second half", late / MIB, "MiB"),
        Finding(trial, "rise over the first half", (late / early - 1) * 100, "%", bound),
    ]


def _burst(port: int, clients: int) -> None:
    requests = clients * _REQUESTS_PER_CLIENT
    report = _output_of(
        "h2load",
        f"--clients={clients}",
        f"--max-concurrent-streams={_STREAMS_PER_CLIENT}",
        f"--requests={requests}",
        f"https://{machine.LOOPBACK}:{port}/16384",
    )
    if f"status codes: {requests} 2xx" not in report or "protocol: h2" not in report:
        raise BenchError(f"not every request of a burst got a 200 over HTTP/2:\n{report}")


def _certificate(directory: Path) -> Path:
    recipe = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost"
    file = directory / "site.pem"
    file.write_text(_output_of("openssl", *recipe.split(), "-keyout", "-"))
    return file


def _output_of(program: str, *arguments: str) -> str:
    command = [machine.locate(program), *arguments]
    try:
        return subprocess.run(
            command, capture_output=True, text=True, timeout=_BURST_SECONDS, check=True
        ).stdout
    except subprocess.SubprocessError as error:
        raise BenchError(str(error)) from error
