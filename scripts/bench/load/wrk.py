"""HTTP/1.1 on kept-alive connections, from wrk. Every reply's status and size are checked."""

import json
from pathlib import Path

from .. import machine, tls
from ..errors import BenchError
from ..scenarios import HOST
from .burst import Burst, Load

_SCRIPT = Path(__file__).with_name("wrk.lua")


def run(burst: Burst) -> Load:
    scenario = burst.scenario
    headers = {"Host": HOST, **scenario.headers}
    output = machine.run(
        "env",
        tls.OFFER,
        machine.locate("wrk"),
        "--threads=1",
        f"--connections={burst.connections}",
        f"--duration={burst.seconds}s",
        f"--timeout={burst.patience_seconds}s",
        f"--script={_SCRIPT}",
        *(f"--header={name}: {value}" for name, value in headers.items()),
        f"{scenario.scheme}://{machine.LOOPBACK}:{burst.port}{scenario.path}",
        "--",
        scenario.method,
        str(scenario.request_kib * 1024),
        str(burst.reply_bytes),
        str(scenario.distinct_requests),
        seconds=burst.deadline_seconds,
    )
    summary = json.loads(output.splitlines()[-1])
    load = Load(**summary["load"])
    errors = ", ".join(f"{count} {kind}" for kind, count in summary["errors"].items() if count)
    if errors:
        raise BenchError(f"errors under load: {errors} ({load.requests} replies in all)")
    if load.requests == 0:
        raise BenchError("no reply under load")
    return load
