"""Starts contenders and what they need, and has each take its turns."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from . import client, machine, store, tls
from .contenders import Contender
from .cpu_time import CpuStopwatch
from .errors import BenchError
from .load import h2load, handshakes, redis_benchmark, wrk
from .load.burst import Burst, Load
from .origin import Origin, start_origin
from .scenarios import HOST, PAGE, Scenario
from .servers import Server, serve

_SOURCES = {"wrk": wrk.run, "h2load": h2load.run, "handshakes": handshakes.run}


@dataclass(frozen=True)
class Stage:
    """What the contenders of one scenario share."""

    scenario: Scenario
    origin: Origin
    store_port: int | None
    certificate: Path | None
    files: Path | None
    contender_count: int


@dataclass(frozen=True)
class Turn:
    """One contender's part of one round."""

    load: Load
    cpu_seconds: float

    @property
    def cpu_per_request(self) -> float:
        return self.cpu_seconds / self.load.requests


@dataclass
class Proxy:
    """A contender that is up."""

    contender: Contender
    stage: Stage
    server: Server
    port: int
    admin_port: int
    # In all its turns so far.
    replies: int = 0
    # Set if it compresses its replies.
    compressed_bytes: int | None = None

    @property
    def is_redis(self) -> bool:
        return self.contender.program == store.PROGRAM

    def connect(self) -> client.Client:
        return client.Client(self.port, HOST, self.stage.scenario.secure)

    def take_turn(self, seconds: int, connections: int = 0, patience_seconds: int = 1) -> Turn:
        scenario = self.stage.scenario
        connections = connections or scenario.connections
        run = redis_benchmark.run if self.is_redis else _SOURCES[scenario.source]
        stopwatch = CpuStopwatch(self.server.process.pid)
        with self.server.blamed():
            length = self.compressed_bytes or scenario.reply_bytes
            load = run(Burst(scenario, self.port, seconds, connections, patience_seconds, length))
            cpu_seconds = stopwatch.seconds()
            if cpu_seconds <= 0:
                raise BenchError("/proc shows no CPU time for it")
        self.replies += load.requests
        return Turn(load, cpu_seconds)


@contextmanager
def start_proxies(chosen: Sequence[Contender], scenario: Scenario) -> Iterator[list[Proxy]]:
    with ExitStack() as running:
        stage = Stage(
            scenario,
            running.enter_context(start_origin(scenario, any(each.is_wide for each in chosen))),
            running.enter_context(store.start_store()) if scenario.needs_store else None,
            running.enter_context(tls.certificate()) if scenario.secure else None,
            running.enter_context(_files(scenario)) if scenario.needs_files else None,
            len(chosen),
        )
        baseline_stage = stage
        if scenario.needs_store and any(each.is_baseline for each in chosen):
            # With one Redis, the two builds would be replicas, and one would find the other's pins.
            baseline_stage = replace(stage, store_port=running.enter_context(store.start_store()))
        yield [
            running.enter_context(_start_proxy(each, baseline_stage if each.is_baseline else stage))
            for each in chosen
        ]


@contextmanager
def _files(scenario: Scenario) -> Iterator[Path]:
    with TemporaryDirectory(prefix="cirque-bench-") as directory:
        page = Path(directory, "static", PAGE)
        page.parent.mkdir()
        page.write_bytes(b"x" * scenario.reply_bytes)
        # Started by root, nginx runs its worker as another user.
        Path(directory).chmod(0o755)
        yield Path(directory)


@contextmanager
def _start_proxy(contender: Contender, stage: Stage) -> Iterator[Proxy]:
    if stage.scenario.tcp:
        contender = contender.for_tcp()
    port, admin_port = machine.free_port(), machine.free_port()
    values = {
        "port": port,
        "admin_port": admin_port,
        "store_port": stage.store_port,
        "collector_port": stage.origin.status_port,
        "certificate": stage.certificate,
        "files": stage.files,
        "scheme": stage.scenario.scheme,
        **stage.origin.ports,
        **asdict(stage.scenario.directives),
        **contender.settings,
    }
    with serve(contender.label, contender.program, machine.CONTENDER_CORE, values) as server:
        proxy = Proxy(contender, stage, server, port, admin_port)
        if proxy.is_redis:
            store.fill_when_ready(server, port)
        elif contender.product == "Cirque":
            server.wait_until_ready(admin_port, "/readyz")
        else:
            server.wait_until(lambda: client.get(port, "/", HOST, stage.scenario.secure))
        yield proxy
