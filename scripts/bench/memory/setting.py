"""A fresh Cirque for each trial, and how its memory is read."""

import asyncio
import json
import re
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from .. import client, machine
from ..errors import BenchError
from ..servers import Program, Server, serve, write_config
from .backend import Backend
from .wire import fetch

# A page goes back to the system once it has been free for a second, at the next collection.
_SETTLE_SECONDS = 1.2


@dataclass(frozen=True)
class Balancer:
    server: Server
    values: dict[str, object]
    port: int
    second_port: int
    admin_port: int

    def resident(self) -> int:
        found = machine.resident(self.server.process.pid)
        if found is None:
            raise self.server.failure("it has exited")
        return found

    async def resident_at_rest(self) -> int:
        for _ in range(2):
            await asyncio.sleep(_SETTLE_SECONDS)
            await fetch(self.port)
        return self.resident()

    def metric(self, name: str) -> int:
        """The sum of its series."""
        page = client.get(self.admin_port, "/metrics")
        return sum(map(int, re.findall(rf"^{name}(?:{{.*}})? (\d+)", page, re.MULTILINE)))

    def check_connections(self, expected: int) -> None:
        if self.metric("cirque_connections") < expected:
            raise BenchError(f"fewer than {expected} connections are open")

    async def reload(self, backends: Sequence[Backend]) -> None:
        write_config(self.server.config, {**self.values, "backends": _listed(backends)})
        await fetch(self.admin_port, "/reload", "POST")


@dataclass(frozen=True)
class Setting:
    binary: str
    express: bool
    shrink: int
    # Has the allocator return free pages at once, so that what is resident is in use.
    thrifty: bool = False

    @property
    def lane(self) -> str:
        return "express" if self.express else "general"

    def scaled(self, count: int) -> int:
        return max(count // self.shrink, 1)

    @asynccontextmanager
    async def start(
        self,
        certificate: Path | None = None,
        cache_size: int = 0,
        changes: Mapping[str, str] | None = None,
    ) -> AsyncIterator[Balancer]:
        """It has served one request. Its second port speaks HTTP/2, over TLS if there is a
        certificate, whose file also holds its key. `changes` go in the template's slots."""
        backend = await Backend.start()
        port, second_port, admin_port = (machine.free_port() for _ in range(3))
        listener: dict[str, object] = {"address": f"{machine.LOOPBACK}:{second_port}"}
        if certificate:
            listener["tls"] = {"certificates": [dict.fromkeys(["cert", "key"], str(certificate))]}
        else:
            listener["h2c"] = True
        values: dict[str, object] = {
            "express": json.dumps(self.express),
            "port": port,
            "admin_port": admin_port,
            "second_listener": json.dumps(listener),
            "backends": _listed([backend]),
            "response_cache": json.dumps(
                {"size": f"{cache_size}B"} if cache_size else {"enabled": False}
            ),
            "protocol": "http1",
            "route": "cache: {default_ttl: 1h}",
            "more_limits": "",
            **(changes or {}),
        }
        variables = ["MIMALLOC_PURGE_DELAY=0"] if self.thrifty else []
        command = [*variables, machine.locate(self.binary), "run", "-c"]
        program = Program("env", command, "memory.yaml")
        with serve("Cirque", program, machine.CONTENDER_CORE, values) as server:
            server.wait_until_ready(admin_port, "/readyz")
            try:
                await fetch(port)
                yield Balancer(server, values, port, second_port, admin_port)
            except (BenchError, OSError, EOFError) as error:
                raise server.failure(error) from error
            finally:
                backend.stop_listening()
                # A drain would wait for clients that only this event loop can close.
                server.process.kill()


def _listed(backends: Sequence[Backend]) -> str:
    return json.dumps([backend.address for backend in backends])
