"""HTTP/2 over TLS, from h2load. Every reply's status is checked, and the sum of their sizes."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

from .. import machine, tls
from ..errors import BenchError
from ..scenarios import HOST, STREAMS
from .burst import Burst, Load


def run(burst: Burst) -> Load:
    headers = {":authority": HOST, **burst.scenario.headers}
    with TemporaryDirectory(prefix="cirque-bench-") as directory:
        log, body = Path(directory, "log"), Path(directory, "body")
        body.write_bytes(burst.scenario.request_body)
        output = machine.run(
            "h2load",
            f"--clients={burst.connections}",
            f"--max-concurrent-streams={STREAMS}",
            f"--duration={burst.seconds}",
            "--npn-list=h2",
            f"--tls13-ciphers={tls.CIPHER}",
            f"--groups={tls.GROUP}",
            f"--log-file={log}",
            *([f"--data={body}"] if burst.scenario.method == "POST" else []),
            *(f"--header={name}: {value}" for name, value in headers.items()),
            f"https://{machine.LOOPBACK}:{burst.port}{burst.scenario.path}",
            seconds=burst.deadline_seconds,
        )
        replies = [line.split() for line in log.read_text().splitlines()]
    if wrong := sum(status != "200" for _, status, *_ in replies):
        raise BenchError(f"errors under load: {wrong} not 200 ({len(replies)} replies in all)")
    latencies_ms = [int(microseconds) / 1e3 for _, _, microseconds, *_ in replies]
    if late := sum(each > burst.patience_seconds * 1e3 for each in latencies_ms):
        raise BenchError(f"errors under load: {late} timeouts")
    _check_totals(output, burst, len(replies))
    return Load.of(latencies_ms, burst.seconds)


def _check_totals(output: str, burst: Burst, replies: int) -> None:
    data = re.search(r"\((\d+)\) data", output)
    if data is None or " 0 failed, 0 errored, 0 timeout" not in output:
        raise BenchError(f"errors under load:\n{output}")
    whole_bodies = int(data[1]) / burst.scenario.reply_bytes
    # The streams that were open at the end may have had their bodies.
    if not replies <= whole_bodies <= replies + burst.connections * STREAMS:
        raise BenchError(f"errors under load: {data[1]} bytes in {replies} replies")
