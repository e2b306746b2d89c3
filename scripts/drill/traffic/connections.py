"""The clients' connections to one replica."""

import asyncio
import ssl
import time
from collections import defaultdict, deque
from pathlib import Path

from bench.errors import BenchError
from bench.machine import LOOPBACK
from bench.scenarios import HOST

from ..wire import http1, http2
from ..wire.message import Stream, Transport

# Far less than any time after which Cirque closes an idle connection.
_IDLE_SECONDS = 0.5
# Under Cirque's limit on the streams of a connection.
_MOST_STREAMS = 80
_ALPN = {Transport.TLS: "http/1.1", Transport.HTTP2: "h2"}


class Connections:
    """All users share them, so a reply that strays reaches the wrong user."""

    def __init__(self, port: int, tls_port: int, certificate: Path) -> None:
        self._port, self._tls_port = port, tls_port
        self._contexts = {each: ssl.create_default_context(cafile=certificate) for each in _ALPN}
        for transport, context in self._contexts.items():
            context.set_alpn_protocols([_ALPN[transport]])
        self._idle: dict[Transport, deque[tuple[float, http1.Connection]]] = defaultdict(deque)
        self._shared: http2.Connection | None = None
        # The event loop alone would not keep them alive.
        self._readers: set[asyncio.Task[None]] = set()

    async def take(self, transport: Transport) -> Stream:
        if transport is Transport.HTTP2:
            return (await self._multiplexed()).open_stream()
        idle = self._idle[transport]
        while idle:
            since, connection = idle.popleft()
            if connection.is_open and time.monotonic() - since < _IDLE_SECONDS:
                return connection
            connection.close()
        return http1.Connection(*await self._open(transport))

    def put_back(self, transport: Transport, stream: Stream) -> None:
        if isinstance(stream, http1.Connection):
            self._idle[transport].append((time.monotonic(), stream))
        else:
            stream.close()

    def close(self) -> None:
        for idle in self._idle.values():
            while idle:
                idle.pop()[1].close()
        if self._shared:
            self._shared.retire()

    async def _multiplexed(self) -> http2.Connection:
        shared = self._shared
        if shared and not shared.is_retired and len(shared.streams) < _MOST_STREAMS:
            return shared
        new = http2.Connection(*await self._open(Transport.HTTP2), is_client=True)
        reader = asyncio.create_task(new.run())
        self._readers.add(reader)
        reader.add_done_callback(self._readers.discard)
        if self._shared:
            self._shared.retire()
        self._shared = new
        return new

    async def _open(
        self, transport: Transport
    ) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        if transport is Transport.PLAIN:
            return await asyncio.open_connection(LOOPBACK, self._port)
        reader, writer = await asyncio.open_connection(
            LOOPBACK, self._tls_port, ssl=self._contexts[transport], server_hostname=HOST
        )
        tls = writer.get_extra_info("ssl_object")
        if tls is None:
            raise ConnectionResetError
        if tls.selected_alpn_protocol() != _ALPN[transport]:
            raise BenchError(f"a replica did not agree to {transport.value}")
        return reader, writer
