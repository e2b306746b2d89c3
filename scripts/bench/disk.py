"""What the disk tier keeps across an upgrade and a crash, and what a million files cost."""

import argparse
import itertools
import json
import os
import random
import signal
import socket
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from . import client, machine
from .command_line import orderly_exit, positive
from .errors import BenchError
from .origin import Origin, start_origin
from .scenarios import HOST, SCENARIOS
from .servers import Program, Server, serve

_BATCH = 100
_PATIENCE_SECONDS = 600
# Of the trace for the hit rates.
_URLS, _WARM_UP, _MEASURED = 50_000, 400_000, 5000
_BODY = b"x" * 1024


@dataclass(frozen=True)
class Cirque:
    server: Server
    port: int
    admin_port: int

    @property
    def pid(self) -> int:
        """Of the process that serves, which after an upgrade is not the one that was started."""
        return int(self.server.config.with_name("pid").read_text())

    def metric(self, name: str) -> int:
        lines = client.get(self.admin_port, "/metrics").splitlines()
        wanted = f'cirque_response_tier_{name}{{tier="disk"}}'
        return next(int(float(line.split()[1])) for line in lines if line.startswith(wanted))

    def until_index_is_loaded(self) -> None:
        def is_loaded() -> None:
            tiers = json.loads(client.get(self.admin_port, "/stats"))["response_tiers"]
            if (state := tiers["disk"]["state"]) != "up":
                raise BenchError(f"the disk tier is {state}")

        self.server.wait_until(is_loaded, _PATIENCE_SECONDS)

    def hits(self, numbers: Iterable[int]) -> int:
        """Asks for each, a hundred at a time on one connection."""
        hits, left = 0, iter(numbers)
        with socket.create_connection((machine.LOOPBACK, self.port), timeout=30) as connection:
            while batch := list(itertools.islice(left, _BATCH)):
                heads = (f"GET /fresh/{n} HTTP/1.1\r\nHost: {HOST}\r\n\r\n" for n in batch)
                connection.sendall("".join(heads).encode())
                replies = b""
                while replies.count(_BODY) < len(batch):
                    if not (more := connection.recv(1 << 20)):
                        raise BenchError("the connection was closed")
                    replies += more
                hits += replies.count(b"cirque; hit")
        return hits


@dataclass(frozen=True)
class Setting:
    binary: str
    origin: Origin
    cache: Path
    memory: str

    @contextmanager
    def start(self) -> Iterator[Cirque]:
        """Gives the process as soon as it takes a connection."""
        port, admin_port = machine.free_port(), machine.free_port()
        values = {"port": port, "admin_port": admin_port, "cache": self.cache}
        values |= {"memory": self.memory, **self.origin.ports}
        program = Program(self.binary, ["run", "-c"], "disk.yaml")
        with serve("Cirque", program, machine.CONTENDER_CORE, values) as server:
            server.wait_until_ready(admin_port, "/readyz")
            yield Cirque(server, port, admin_port)


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench.disk", description=__doc__)
    add = parser.add_argument
    add("--cirque", metavar="PATH", default="target/release/cirque", help="binary (%(default)s)")
    add("--files", type=positive, default=1_000_000, help="of 4 KiB each on disk (%(default)s)")
    options = parser.parse_args()
    with (
        orderly_exit(),
        start_origin(SCENARIOS["get"]) as origin,
        TemporaryDirectory(prefix="cirque-bench-") as directory,
    ):
        machine.leave_contender_core()
        print("| Trial | Result |\n|---|--:|")
        met = _hit_rates(Setting(options.cirque, origin, Path(directory, "few"), "256MiB"))
        many = Setting(options.cirque, origin, Path(directory, "many"), "16MiB")
        met &= _many_files(many, options.files)
        print(f"\n{machine.describe()}.")
        if not met:
            raise BenchError("a goal was missed")


def _zipf(count: int, seed: int) -> Sequence[int]:
    weights = [1 / rank for rank in range(1, _URLS + 1)]
    return random.Random(seed).choices(range(_URLS), weights, k=count)


def _hit_rates(setting: Setting) -> bool:
    """Each rate is of the requests just before the event, or the very first after it."""
    before, after = (_zipf(_MEASURED, seed) for seed in (1, 2))
    with setting.start() as cirque:
        cirque.hits(_zipf(_WARM_UP, 0))
        old_pid, warm = cirque.pid, cirque.hits(before)
        os.kill(old_pid, signal.SIGUSR2)
        cirque.server.process.wait(_PATIENCE_SECONDS)
        try:
            upgraded = cirque.hits(after)
            still_warm = cirque.hits(_zipf(_MEASURED, 3))
        finally:
            os.kill(cirque.pid, signal.SIGKILL)
    with setting.start() as cirque:
        killed = cirque.hits(_zipf(_MEASURED, 4))
    for event, was, now in [("an upgrade", warm, upgraded), ("SIGKILL", still_warm, killed)]:
        rates = f"{now / _MEASURED:.1%}, against {was / _MEASURED:.1%}"
        print(f"| The hit rate just after {event}, against just before | {rates} |")
    return upgraded >= 0.99 * warm and killed >= 0.95 * still_warm


def _many_files(setting: Setting, count: int) -> bool:
    with setting.start() as cirque:
        cirque.until_index_is_loaded()
        empty, asked = machine.resident(cirque.pid) or 0, 0
        # A response that comes faster than the disk takes it is not written.
        while (missing := count - cirque.metric("objects")) > 0:
            cirque.hits(range(asked, asked + min(missing, 10_000)))
            asked += min(missing, 10_000)
    began = time.monotonic()
    with setting.start() as cirque:
        is_hit = cirque.hits([0]) == 1
        first_hit = time.monotonic() - began
        cirque.until_index_is_loaded()
        loaded, files = time.monotonic() - began, cirque.metric("objects")
        # The allocator gives back what the index outgrew within this time.
        time.sleep(3)
        each = ((machine.resident(cirque.pid) or 0) - empty) / files
    if not is_hit:
        raise BenchError("the first request after the start was a miss")
    print(f"| With {files:,} files, from the launch to the first hit | {first_hit:.2f} s |")
    print(f"| From the launch until the index is loaded | {loaded:.1f} s |")
    print(f"| Resident memory for each file | {each:.0f} bytes |")
    return first_hit < 1 and each < 200


if __name__ == "__main__":
    main()
