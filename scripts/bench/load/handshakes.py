"""One request on each new TLS connection. wrk would resume sessions, and could not tell."""

import time
from concurrent.futures import ThreadPoolExecutor
from ssl import SSLSession

from .. import tls
from ..errors import BenchError
from ..scenarios import HOST
from .burst import Burst, Load


def run(burst: Burst) -> Load:
    headers = {"Host": HOST, **burst.scenario.headers, "Connection": "close"}
    fields = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    request = f"GET {burst.scenario.path} HTTP/1.1\r\n{fields}\r\n".encode()
    # All clients begin with this one, so that a turn pays for only one full handshake.
    session = _exchange(burst, request, None) if burst.scenario.resumes else None
    start = time.monotonic()
    with ThreadPoolExecutor(burst.connections) as executor:
        clients = [
            executor.submit(_latencies_ms, burst, request, session, start + burst.seconds)
            for _ in range(burst.connections)
        ]
        latencies_ms = [each for client in clients for each in client.result()]
    return Load.of(latencies_ms, time.monotonic() - start)


def _latencies_ms(
    burst: Burst, request: bytes, session: SSLSession | None, end: float
) -> list[float]:
    latencies = []
    while (began := time.monotonic()) < end:
        session = _exchange(burst, request, session)
        latencies.append((time.monotonic() - began) * 1e3)
    return latencies


def _exchange(burst: Burst, request: bytes, session: SSLSession | None) -> SSLSession | None:
    """Gives the session with which to make the next connection, if the scenario resumes."""
    try:
        with tls.connect(burst.port, burst.patience_seconds, session) as connection:
            connection.sendall(request)
            reply = b"".join(iter(lambda: connection.recv(16384), b""))
            session = connection.session if burst.scenario.resumes else None
    except OSError as error:
        raise BenchError(f"errors under load: {error!r}") from error
    head, _, body = reply.partition(b"\r\n\r\n")
    if not head.startswith(b"HTTP/1.1 200") or len(body) != burst.scenario.reply_bytes:
        raise BenchError(f"errors under load: {head[:40]!r} with {len(body)} bytes")
    if burst.scenario.resumes and session is None:
        raise BenchError("there is no session to resume")
    return session
