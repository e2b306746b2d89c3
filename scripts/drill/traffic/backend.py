"""A backend, as a process of its own. Arguments: DIRECTORY PORT TLS_PORT CERTIFICATE [PLANT...]"""

import asyncio
import ssl
import sys
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bench.machine import LOOPBACK

from ..plants import Plant
from ..rules import TRY_SECONDS
from ..wire import http1, http2
from ..wire.message import Head, Message, Stream, Transport, values
from . import bodies, cookies, documents, ledger, pools
from .mishaps import Mishap, Sickness
from .order import PERSONAL_PAGES, Order

# Past the timeout of one try, and well within that of the response.
_DELAY_SECONDS = TRY_SECONDS + 0.3

_CACHING = {
    "/cached/public": {"cache-control": "public, max-age=2, stale-while-revalidate=1"},
    "/cached/greeting": {"cache-control": "public, max-age=2"},
    "/cached/private": {"cache-control": "private, max-age=60"},
    "/cached/authorized": {"cache-control": "max-age=60"},
    "/cached/varied": {"cache-control": "max-age=60", "vary": "X-User"},
    "/cached/welcome": {"cache-control": "max-age=60"},
}


class Backend:
    def __init__(self, directory: Path, plants: Collection[Plant]) -> None:
        self._directory, self._plants = directory, plants
        self._ledger = ledger.Ledger(directory)
        # Shared by all backends, since a retry goes to another.
        self._mishaps_done = directory.parent / "mishaps-done"
        self._mishaps_done.mkdir(exist_ok=True)
        self._editions = documents.Editions(directory.parent)
        # The event loop alone would not keep them alive.
        self._tasks: set[asyncio.Task[None]] = set()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        tls = writer.get_extra_info("ssl_object")
        if tls and tls.selected_alpn_protocol() == "h2":
            await http2.Connection(reader, writer, is_client=False).run(self._begin_stream)
            return
        connection = http1.Connection(reader, writer)
        while connection.is_open:
            await self._serve(connection, Transport.TLS if tls else Transport.PLAIN)
        connection.close()

    def _begin_stream(self, stream: Stream) -> None:
        task = asyncio.create_task(self._serve(stream, Transport.HTTP2))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _serve(self, stream: Stream, transport: Transport) -> None:
        try:
            head = await stream.head()
            if head[":path"] == "/health":
                stream.send(Message({":status": "200"}))
            else:
                # The head alone counts as a delivery, since an application may act on it.
                entry = self._ledger.open_entry(head["x-request-id"], transport, _session_id(head))
                await self._answer(stream, head, entry)
        except (OSError, EOFError):
            stream.close()

    async def _answer(self, stream: Stream, head: Head, entry: str) -> None:
        request, user = head["x-request-id"], head["x-user"]
        if self._has(Sickness.ERRORS) or Plant.SICK_BACKENDS in self._plants:
            # Before the body is read, so that a retry finds the upload under way. The pools
            # eject for both statuses, and retry only 503.
            self._send_error(stream, entry, 503 if int(request) % 4 else 500)
            await stream.body(head)
            return
        order, upload = Order.parse(head[":path"]), await stream.body(head)
        if order.upload and (damage := bodies.damage(upload, user, request, order.upload)):
            self._ledger.note(entry, ledger.DAMAGED, damage)

        mishap = self._mishap(head)
        await asyncio.sleep(_DELAY_SECONDS if mishap is Mishap.DELAY else order.pause_ms / 2000)
        # The answer then comes late, on a connection or stream that Cirque may have given up.
        while self._has(Sickness.HANGS):
            await asyncio.sleep(0.05)
        if mishap is Mishap.HANG_UP:
            self._drop(stream, entry)
        elif mishap in (Mishap.ERROR, Mishap.ERROR_EVERYWHERE):
            # The pools do not eject for it, so it is never a reason for a session to move.
            self._send_error(stream, entry, 502)
        else:
            reply = self._reply(order, head)
            reply.head.update(self._session_fields(head, order, entry))
            self._ledger.note(entry, ledger.ANSWERING, reply.head[":status"])
            if mishap is not Mishap.CUT_SHORT and not order.pause_ms:
                stream.send(reply)
                return
            # So that faults find replies under way.
            stream.send_half(reply)
            await asyncio.sleep(order.pause_ms / 2000)
            if mishap is Mishap.CUT_SHORT:
                self._drop(stream, entry)
            else:
                stream.send_rest()

    def _has(self, sickness: Sickness) -> bool:
        return (self._directory / sickness.value).exists()

    def _mishap(self, head: Head) -> Mishap | None:
        mishap = Mishap(head["x-mishap"]) if "x-mishap" in head else None
        if mishap in (None, Mishap.CUT_SHORT, Mishap.ERROR_EVERYWHERE):
            return mishap
        with suppress(FileExistsError):
            (self._mishaps_done / head["x-request-id"]).touch(exist_ok=False)
            return mishap
        return None

    def _drop(self, stream: Stream, entry: str) -> None:
        self._ledger.note(entry, ledger.DROPPING)
        stream.close()

    def _send_error(self, stream: Stream, entry: str, status: int) -> None:
        self._ledger.note(entry, ledger.ANSWERING, status)
        head = {":status": str(status), "x-backend": self._directory.name}
        stream.send(Message(head, bodies.error(status).encode()))

    def _session_fields(self, request: Head, order: Order, entry: str) -> Head:
        pool = pools.serving(order.path)
        if not pool or not pool.learns:
            return {}
        if order.path.endswith("/login"):
            session_id = f"s{request['x-request-id']}-{self._directory.name}"
            self._ledger.note(entry, ledger.ISSUING, session_id)
        # An MCP server repeats the id in every response.
        elif pool.mode != "mcp" or not (session_id := _session_id(request)):
            return {}
        if pool.header:
            return {pool.header: session_id}
        return {"set-cookie": f"{pool.cookie}={session_id}; Path=/; HttpOnly"}

    def _reply(self, order: Order, request: Head) -> Message:
        if documents.is_document(order.path):
            reply = documents.reply(order, self._editions.current(order), request)
        else:
            reply = self._page(order, request["x-user"], request["x-request-id"])
        reply.head["x-backend"] = self._directory.name
        if Plant.FLIPPED_DOWNLOAD in self._plants and request["x-request-id"].endswith("7"):
            return replace(reply, body=bodies.flipped(reply.body))
        return reply

    def _page(self, order: Order, user: str, request: str) -> Message:
        head = {":status": "200", **_CACHING.get(order.path, {})}
        if order.path in ("/cached/greeting", "/cached/welcome"):
            head["set-cookie"] = f"visitor={user}"
        if Plant.SHARED_PAGE in self._plants and order.path in PERSONAL_PAGES:
            head["cache-control"] = "public, max-age=60"
        body = bodies.make(*order.reply_label(user, request), order.download)
        return Message(head, body, bool(order.chunked))


def _session_id(request: Head) -> str:
    """Empty if it has none. Two ids come out as one that no backend has issued."""
    pool = pools.serving(request[":path"])
    if pool and pool.cookie:
        return ",".join(cookies.named(request, pool.cookie))
    return ",".join(values(request, pool.header)) if pool and pool.header else ""


async def _main(directory: str, port: str, tls_port: str, certificate: str, *plants: str) -> None:
    backend = Backend(Path(directory), [Plant(each) for each in plants])
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate)
    tls.set_alpn_protocols(["h2", "http/1.1"])
    # The plain port opens last, so that an answer on it means that both are open.
    secure = await asyncio.start_server(backend.serve, LOOPBACK, tls_port, backlog=1024, ssl=tls)
    plain = await asyncio.start_server(backend.serve, LOOPBACK, port, backlog=1024)
    await asyncio.gather(secure.serve_forever(), plain.serve_forever())


if __name__ == "__main__":
    asyncio.run(_main(*sys.argv[1:]))
