"""The backends: three ports of one nginx worker, and for the wide config many addresses more."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from . import client, machine
from .scenarios import BULK, WIDTH, Scenario
from .servers import Program, serve

_PROGRAM = Program("nginx", ["-c"], "origin.conf")
# Each has the port of the first backend. All of 127.0.0.0/8 is loopback.
MORE_HOSTS = [f"127.1.{number // 250}.{number % 250 + 1}" for number in range(WIDTH - 3)]


@dataclass(frozen=True)
class Origin:
    # By the name of their template slots.
    ports: dict[str, int]
    status_port: int

    def addresses(self, wide: bool) -> list[str]:
        more = [f"{host}:{self.ports['backend_a']}" for host in MORE_HOSTS if wide]
        return [f"{machine.LOOPBACK}:{port}" for port in self.ports.values()] + more

    def requests_served(self) -> int:
        """This one included."""
        return int(client.get(self.status_port, "/").splitlines()[2].split()[2])


@contextmanager
def start_origin(scenario: Scenario, wide: bool = False) -> Iterator[Origin]:
    origin = Origin(
        {f"backend_{letter}": machine.free_port() for letter in "abc"}, machine.free_port()
    )
    protocol = " http2" if scenario.grpc else ""
    is_bulk = scenario.path == BULK
    values = {
        "listens": "\n".join(f"listen {address}{protocol};" for address in origin.addresses(wide)),
        "status_port": origin.status_port,
        "kibibyte": "x" * 1024,
        "reply": "$kibibyte" * (1 if is_bulk else scenario.reply_kib),
    }
    with serve("origin", _PROGRAM, machine.LOAD_CORE, values) as server:
        if is_bulk:
            server.config.with_name(BULK.lstrip("/")).write_bytes(b"x" * scenario.reply_bytes)
        server.wait_until_ready(origin.status_port, "/")
        yield origin
