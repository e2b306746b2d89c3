"""HTTP/1.1 messages over asyncio streams. A message that is cut short raises EOFError."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass

from bench.machine import LOOPBACK

_CHUNK = 20_011


class FramingError(Exception):
    """Bytes that are not HTTP."""


@dataclass(frozen=True)
class Head:
    # The three parts of the first line.
    line: list[str]
    # By lower-case name.
    fields: dict[str, str]


@dataclass(frozen=True)
class Stream:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    @classmethod
    async def open(cls, port: int) -> "Stream":
        return cls(*await asyncio.open_connection(LOOPBACK, port))

    async def head(self) -> Head:
        first, *lines = (await self._until(b"\r\n\r\n")).decode("latin-1").split("\r\n")
        line = first.split(" ", 2)
        if len(line) != 3 or "HTTP/1.1" not in (line[0], line[2]):
            raise FramingError(f"a message begins {first[:60]!r}")
        pairs = (each.partition(":") for each in lines)
        return Head(line, {name.lower(): value.strip() for name, _, value in pairs})

    async def body(self, head: Head) -> bytes:
        if "transfer-encoding" not in head.fields:
            return await self.reader.readexactly(_size(head.fields.get("content-length", "0"), 10))
        chunks: list[bytes] = []
        while not chunks or chunks[-1]:
            size = _size((await self._until(b"\r\n")).decode("latin-1"), 16)
            chunks.append(await self.reader.readexactly(size))
            if await self.reader.readexactly(2) != b"\r\n":
                raise FramingError("a chunk is longer than it says")
        return b"".join(chunks)

    async def send(self, message: bytes, pause: float = 0) -> None:
        """A pause comes in the middle, so that faults find messages under way."""
        if pause:
            middle = len(message) // 2
            await self.send(message[:middle])
            await asyncio.sleep(pause)
            message = message[middle:]
        self.writer.write(message)
        await self.writer.drain()

    def abort(self) -> None:
        self.writer.transport.abort()

    async def _until(self, end: bytes) -> bytes:
        try:
            return (await self.reader.readuntil(end)).removesuffix(end)
        except asyncio.LimitOverrunError as error:
            raise FramingError("a line has no end") from error


def encode(line: str, fields: Mapping[str, str], body: bytes = b"", chunked: bool = False) -> bytes:
    lines = [line, *(f"{name}: {value}" for name, value in fields.items())]
    if chunked:
        lines.append("Transfer-Encoding: chunked")
        chunks = [body[start : start + _CHUNK] for start in range(0, len(body), _CHUNK)]
        body = b"".join(b"%x\r\n%b\r\n" % (len(chunk), chunk) for chunk in [*chunks, b""])
    elif not line.startswith("GET"):
        lines.append(f"Content-Length: {len(body)}")
    return "\r\n".join([*lines, "", ""]).encode() + body


def _size(text: str, base: int) -> int:
    try:
        return abs(int(text, base))
    except ValueError as error:
        raise FramingError(f"a length is {text[:60]!r}") from error
