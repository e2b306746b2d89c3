"""Three backends, and the faults that they can have."""

import asyncio
from contextlib import suppress
from enum import Enum

from ..machine import LOOPBACK
from ..memory.wire import Wire

PROBE_PATH = "/health"
_USUAL_SECONDS, _SLOW_SECONDS = 0.005, 0.25


class Fault(Enum):
    ERRORS = "One answers 503, and passes its probes"
    HANG = "One hangs, and passes its probes"
    PROBES = "Every probe fails, but the app serves"
    SLOW = "One is 50 times slower"


class Backends:
    def __init__(self) -> None:
        self._fault: Fault | None = None
        # Since the fault began: the requests that each has had, and the probes that have failed.
        self.requests, self.failed_probes = [0, 0, 0], 0

    def begin(self, fault: Fault) -> None:
        self._fault, self.requests = fault, [0, 0, 0]

    async def listen(self, number: int) -> asyncio.Server:
        async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            wire = Wire(reader, writer)
            with suppress(OSError, EOFError, asyncio.CancelledError):
                while True:
                    if status := await self._status(number, await wire.head()):
                        writer.write(b"HTTP/1.1 %b\r\nContent-Length: 2\r\n\r\nok" % status)
            wire.close()

        return await asyncio.start_server(serve, LOOPBACK, 0, backlog=1024)

    async def _status(self, number: int, head: bytes) -> bytes | None:
        """None for a request that never gets an answer."""
        well, unwell = b"200 OK", b"503 Service Unavailable"
        if head.split()[1] == PROBE_PATH.encode():
            self.failed_probes += self._fault is Fault.PROBES
            return unwell if self._fault is Fault.PROBES else well
        self.requests[number] += 1
        fault = self._fault if number == 0 else None
        if fault is Fault.ERRORS:
            return unwell
        if fault is Fault.HANG:
            return None
        await asyncio.sleep(_SLOW_SECONDS if fault is Fault.SLOW else _USUAL_SECONDS)
        return well
