"""HTTP/1.1 over asyncio streams, at whatever pace a trial wants."""

import asyncio
import re
from dataclasses import dataclass

from ..errors import BenchError
from ..machine import LOOPBACK
from .findings import MIB

_BLOCK = bytes(MIB)
# A slow reader takes nothing at first, and then rests after each mebibyte.
_STALL_SECONDS = 2
_REST_SECONDS = 0.005


def request(target: str, method: str = "GET", length: int = 0) -> bytes:
    # Without a token, the admin API refuses any other Host.
    fields = f"Host: localhost\r\nContent-Length: {length}\r\n"
    return f"{method} {target} HTTP/1.1\r\n{fields}\r\n".encode()


def content_length(head: bytes) -> int:
    stated = re.search(rb"^content-length: (\d+)", head, re.IGNORECASE | re.MULTILINE)
    return int(stated[1]) if stated else 0


@dataclass(frozen=True)
class Wire:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    @classmethod
    async def open(cls, port: int, first_bytes: bytes) -> "Wire":
        wire = cls(*await asyncio.open_connection(LOOPBACK, port))
        wire.writer.write(first_bytes)
        return wire

    async def head(self) -> bytes:
        return await self.reader.readuntil(b"\r\n\r\n")

    async def success(self) -> int:
        """Reads the head of a 200, and gives the length of its body."""
        head = await self.head()
        if not head.startswith(b"HTTP/1.1 200"):
            raise BenchError(f"a request failed: {head.decode(errors='replace')}")
        return content_length(head)

    async def reply(self) -> None:
        await self.reader.readexactly(await self.success())

    async def send_body(self, length: int) -> None:
        for sent in range(0, length, MIB):
            self.writer.write(_BLOCK[: length - sent])
            await self.writer.drain()

    async def read_slowly(self, length: int) -> None:
        for read in range(0, length, MIB):
            await asyncio.sleep(_REST_SECONDS if read else _STALL_SECONDS)
            await self.reader.readexactly(min(MIB, length - read))

    def close(self) -> None:
        self.writer.close()


async def fetch(port: int, target: str = "/1024", method: str = "GET") -> None:
    """One request on a connection of its own, which must get a 200."""
    wire = await Wire.open(port, request(target, method))
    await wire.reply()
    wire.close()
