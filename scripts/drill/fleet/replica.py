"""A replica of Cirque, through all the processes that it has in a run."""

import asyncio
import json
import math
import signal
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from bench.machine import LOOPBACK

from .backend import Backend
from .disk import Disk
from .node import POLL_SECONDS, Node, fetch, is_running, reserve_port

# A report must last this long to be believed, as the effects of a fault can trail its end.
_STEADY_SECONDS = 0.4


class Replica(Node):
    def __init__(
        self,
        directory: Path,
        cleanup: ExitStack,
        binary: str,
        backends: Sequence[Backend],
        values: Mapping[str, object],
        edition: int,
    ) -> None:
        super().__init__(directory, cleanup)
        self.tls_port, self._admin_port = reserve_port(cleanup), reserve_port(cleanup)
        self._backends, self._values, self._edition = backends, values, edition
        self._successor: int | None = None
        self._upgrading = False
        self.processes = 0
        self.disk = Disk(directory / "cache")
        self.lacked_store_at = -math.inf
        self.command = [binary, "run", "-c", self._revise_config()]

    @property
    def pid(self) -> int | None:
        return self._successor or super().pid

    def kill(self) -> None:
        super().kill()
        self._successor = None

    async def start(self) -> None:
        self.launch()
        self.processes += 1

        async def is_ready() -> bool:
            self.check_alive()
            await fetch(self._admin_port, "/readyz")
            return True

        await self.until("it is ready", is_ready)

    async def stop(self) -> None:
        self.signal(signal.SIGTERM)
        await self._until_exited(self.pid)
        self.kill()

    async def reload(self) -> None:
        self._revise_config()
        await self.until("it reloads", lambda: fetch(self._admin_port, "/reload", "POST"))

    async def flush(self) -> None:
        await self.until("it flushes", lambda: fetch(self._admin_port, "/cache/flush", "POST"))

    async def purge(self, kind: str, value: str) -> bool:
        """Whether it answered that the purge is shared. It is asked only once."""
        try:
            answer = await fetch(
                self._admin_port, f"/cache/purge?{urlencode({kind: value})}", "POST"
            )
        except (OSError, EOFError):
            return False
        return bool(json.loads(answer)["shared"])

    async def upgrade(self) -> None:
        old = self.pid

        async def taken_over() -> bool:
            written = (self.directory / "pid").read_text().strip()
            self._successor = int(written) if written else old
            return self._successor != old

        self._revise_config()
        self._upgrading = True
        self.signal(signal.SIGUSR2)
        await self.until("a new process takes over", taken_over)
        self.processes += 1
        await self._until_exited(old)
        self._upgrading = False

    def has_panicked(self) -> bool:
        """A task can panic without ending its process."""
        return "panicked at" in (self.directory / "log").read_text(errors="replace")

    async def until_backends_are_up(self, names: Sequence[str]) -> None:
        def are_up(stats: Any) -> bool:
            members = (each for pool in stats["pools"].values() for each in pool["backends"])
            return all(each["state"] == "up" for each in members if each["name"] in names)

        await self._until_it_reports(f"it has {', '.join(names)} up", are_up)

    async def until_store_is_up(self) -> None:
        await self._until_it_reports("its store is up, with nothing queued", _has_store)

    async def watch_store(self) -> None:
        """Keeps `lacked_store_at` up to date, and never returns."""
        while True:
            with suppress(OSError, EOFError):
                await self._stats()
            await asyncio.sleep(POLL_SECONDS)

    async def is_leader(self) -> bool:
        """Of peers. With any other store none is."""
        try:
            return bool((await self._stats())["store"]["role"] == "leader")
        except (OSError, EOFError):
            return False

    async def _stats(self) -> Any:
        stats = json.loads(await fetch(self._admin_port, "/stats"))
        if not _has_store(stats):
            # For all that is known, it stays so until it is next asked.
            self.lacked_store_at = time.monotonic() + POLL_SECONDS
        return stats

    async def _until_it_reports(self, what: str, test: Callable[[Any], bool]) -> None:
        async def reports() -> bool:
            # A process that is being replaced has a state of its own, and cannot be asked.
            return test(await self._stats()) and not self._upgrading

        await self.until(what, reports, _STEADY_SECONDS)

    async def _until_exited(self, pid: int | None) -> None:
        async def has_exited() -> bool:
            return pid is None or not is_running(pid)

        await self.until(f"process {pid} exits", has_exited)

    def _revise_config(self) -> str:
        """Each edition has the backends in another order, and every third no express lane."""
        self._edition += 1
        turn = self._edition % len(self._backends)
        backends = [*self._backends[turn:], *self._backends[:turn]]
        values = {
            "admin_port": self._admin_port,
            "tls_port": self.tls_port,
            "backends": _members({each.name: each.port for each in backends}),
            "tls_backends": _members({each.name: each.tls_port for each in backends}),
            "express": json.dumps(self._edition % 3 != 0),
        }
        return self.write_config("cirque.yaml", {**self._values, **values})


def _has_store(stats: Any) -> bool:
    return bool(stats["store"]["up"]) and not stats["store"]["queued_writes"]


def _members(ports: Mapping[str, int]) -> str:
    members = [
        {"name": name, "address": f"{LOOPBACK}:{port}", "weight": 1 + place % 2}
        for place, (name, port) in enumerate(ports.items())
    ]
    return json.dumps(members)
