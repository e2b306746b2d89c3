"""A backend, as a process of its own. Arguments: DIRECTORY PORT [PLANT...]"""

import asyncio
import sys
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from bench.machine import LOOPBACK

from ..messages import Head, Stream, encode
from ..plants import Plant
from . import bodies, ledger
from .order import Order

# Values of `X-Mishap`. The first is done once to a request, so that its retry can succeed.
HANG_UP, CUT_SHORT = "hang-up", "cut-short"

_CACHING = {
    "/cached/public": {"Cache-Control": "public, max-age=2, stale-while-revalidate=1"},
    "/cached/greeting": {"Cache-Control": "public, max-age=2"},
    "/cached/private": {"Cache-Control": "private, max-age=60"},
    "/cached/authorized": {"Cache-Control": "max-age=60"},
    "/cached/varied": {"Cache-Control": "max-age=60", "Vary": "X-User"},
}


class Backend:
    def __init__(self, directory: Path, plants: Collection[Plant]) -> None:
        self._ledger = ledger.Ledger(directory)
        self._plants = plants
        # Shared by all backends, since a retry goes to another.
        self._hung_up_on = directory.parent / "hung-up-on"
        self._hung_up_on.mkdir(exist_ok=True)

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        stream = Stream(reader, writer)
        with suppress(OSError, EOFError):
            while await self._answer(stream, await stream.head()):
                pass
        writer.close()

    async def _answer(self, stream: Stream, head: Head) -> bool:
        """Whether the connection stays open."""
        if head.line[1] == "/health":
            await stream.send(encode("HTTP/1.1 200 OK", {}))
            return True
        request, user = head.fields["x-request-id"], head.fields["x-user"]
        # The head alone counts as a delivery, since an application may act on it.
        entry = self._ledger.open_entry(request)
        order, upload = Order.parse(head.line[1]), await stream.body(head)
        if order.upload and (damage := bodies.damage(upload, user, request, order.upload)):
            self._ledger.note(entry, ledger.DAMAGED, damage)

        mishap = head.fields.get("x-mishap")
        if mishap == HANG_UP and not (self._hung_up_on / request).exists():
            (self._hung_up_on / request).touch()
            return False
        await asyncio.sleep(order.pause_ms / 2000)
        reply = self._reply(order, user, request)
        self._ledger.note(entry, ledger.ANSWERING)
        if mishap == CUT_SHORT:
            await stream.send(reply[: -order.download // 2])
            return False
        await stream.send(reply, order.pause_ms / 2000)
        return True

    def _reply(self, order: Order, user: str, request: str) -> bytes:
        if Plant.SICK_BACKENDS in self._plants:
            return encode("HTTP/1.1 500 Internal Server Error", {})
        fields = dict(_CACHING.get(order.path, {}))
        match order.path:
            case "/cached/greeting":
                fields["Set-Cookie"] = f"visitor={user}"
            case "/learn-strict/login":
                fields["Set-Cookie"] = f"sid=s{request}"
            case "/learn/login":
                fields["X-Session"] = f"s{request}"
            case "/cached/private" if Plant.SHARED_PAGE in self._plants:
                fields["Cache-Control"] = "public, max-age=60"
        body = bodies.make(*order.reply_label(user, request), order.download)
        if Plant.FLIPPED_DOWNLOAD in self._plants and request.endswith("7"):
            body = bodies.flipped(body)
        return encode("HTTP/1.1 200 OK", fields, body, bool(order.chunked))


async def _main(directory: str, port: str, *plants: str) -> None:
    backend = Backend(Path(directory), [Plant(each) for each in plants])
    server = await asyncio.start_server(backend.serve, LOOPBACK, int(port), backlog=1024)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(_main(*sys.argv[1:]))
