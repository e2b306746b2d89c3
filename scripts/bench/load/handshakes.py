"""One request on each new TLS connection. wrk would resume sessions, and could not tell."""

import time
from concurrent.futures import ThreadPoolExecutor

from .. import tls
from ..errors import BenchError
from ..scenarios import HOST
from .burst import Burst, Load


def run(burst: Burst) -> Load:
    start = time.monotonic()
    with ThreadPoolExecutor(burst.connections) as executor:
        clients = [
            executor.submit(_latencies_ms, burst, start + burst.seconds)
            for _ in range(burst.connections)
        ]
        latencies_ms = [each for client in clients for each in client.result()]
    return Load.of(latencies_ms, time.monotonic() - start)


def _latencies_ms(burst: Burst, end: float) -> list[float]:
    scenario, latencies = burst.scenario, []
    headers = {"Host": HOST, **scenario.headers, "Connection": "close"}
    fields = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    request = f"GET {scenario.path} HTTP/1.1\r\n{fields}\r\n".encode()
    while (began := time.monotonic()) < end:
        head, _, body = _exchange(burst, request).partition(b"\r\n\r\n")
        if not head.startswith(b"HTTP/1.1 200") or len(body) != scenario.reply_bytes:
            raise BenchError(f"errors under load: {head[:40]!r} with {len(body)} bytes")
        latencies.append((time.monotonic() - began) * 1e3)
    return latencies


def _exchange(burst: Burst, request: bytes) -> bytes:
    try:
        with tls.connect(burst.port, burst.patience_seconds) as connection:
            connection.sendall(request)
            return b"".join(iter(lambda: connection.recv(16384), b""))
    except OSError as error:
        raise BenchError(f"errors under load: {error!r}") from error
