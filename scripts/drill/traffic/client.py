"""Sends requests to the replicas, checks every reply, and keeps the record."""

import asyncio
import gzip
import re
import time
import zlib
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from bench.scenarios import HOST

from ..history import TIERS, Request, Session
from ..plants import Plant
from ..wire.http2 import ResetError, UnprocessedError
from ..wire.message import FramingError, Head, Message, Stream, Transport, values
from . import bodies, documents
from .connections import Connections
from .mishaps import Mishap
from .order import Order

REFUSED, CLOSED = "Connection refused", "Connection closed before the reply"
CUT_SHORT, NO_REPLY = "Reply cut short", "No reply in 30 s"

# Longer than any fault, so that no replica is still at work on a request that has ended here.
_PATIENCE_SECONDS = 30


@dataclass(frozen=True)
class Call:
    replica: str
    transport: Transport
    user: str
    method: str
    order: Order
    fields: Mapping[str, str] = field(default_factory=dict)
    session: Session | None = None
    chunked: bool = False
    mishap: Mishap | None = None


class Client:
    def __init__(self, replicas: Mapping[str, Connections], plants: Collection[Plant]) -> None:
        self.requests: list[Request] = []
        self.in_flight: Counter[str] = Counter()
        self._replicas, self._plants = replicas, plants
        self._leaked: list[Stream] = []

    async def send(self, call: Call) -> Head | None:
        """The head of a 200 or 206, if all of the reply came. It never tries again if it fails."""
        is_sent_on = Plant.RESENT_SESSION in self._plants and call.method == "GET" and call.session
        if is_sent_on:
            call = replace(call, mishap=Mishap.ERROR)
        request = Request(
            len(self.requests),
            call.method,
            call.order.target,
            call.replica,
            call.session,
            names_session=bool(call.session and call.fields),
            transport=call.transport,
            upload=call.order.upload,
            provoked=call.mishap is not None,
            began=time.monotonic(),
        )
        self.requests.append(request)
        self.in_flight[call.replica] += 1
        head = await self._attempt(call, request)
        resending = {"POST": Plant.RESENT_POST} if head is None else {"PUT": Plant.RESENT_PUT}
        if resending.get(call.method) in self._plants:
            head = await self._attempt(call, request)
        if is_sent_on:
            await self._attempt(replace(call, fields={}), request)
        self.in_flight[call.replica] -= 1
        request.ended = time.monotonic()
        return head

    def hang_up(self) -> None:
        for connections in self._replicas.values():
            connections.close()

    async def _attempt(self, call: Call, request: Request) -> Head | None:
        try:
            return await asyncio.wait_for(self._until_processed(call, request), _PATIENCE_SECONDS)
        except asyncio.TimeoutError:
            request.failure = NO_REPLY
        except FramingError as error:
            request.failure, request.damage = f"Not HTTP: {error}", bodies.CORRUPT
        except ResetError:
            # A reset may overtake the head of the reply that it cuts short.
            request.failure = CUT_SHORT
        except (OSError, EOFError):
            pass
        return None

    async def _until_processed(self, call: Call, request: Request) -> Head | None:
        """As a browser does. If the replica's promise was false, the ledgers show a repeat."""
        while True:
            with suppress(UnprocessedError):
                return await self._exchange(call, request)

    async def _exchange(self, call: Call, request: Request) -> Head | None:
        connections = self._replicas[call.replica]
        # Each stage first notes what it would mean to get no further.
        request.failure = REFUSED
        stream = await connections.take(call.transport)
        try:
            request.failure = CLOSED
            stream.send(self._message(call, str(request.id)))
            head = await stream.head()
            request.failure = CUT_SHORT
            request.backend = head.get("x-backend") or head.get("x-last-backend")
            request.edition = documents.edition_of(head)
            body = await stream.body(head)
        except BaseException:
            stream.close()
            raise
        if head.get("connection") == "close":
            stream.close()
        elif Plant.LEAKED_SOCKETS in self._plants and len(self._leaked) < 200:
            self._leaked.append(stream)
        else:
            connections.put_back(call.transport, stream)
        if head[":status"] not in (("200", "206") if "range" in call.fields else ("200",)):
            # Cirque's replies and the backends' both give their status and the reason.
            request.failure = body[:100].decode(errors="replace").strip() or head[":status"]
            return None
        request.failure = None
        request.tier = _tier(head.get("cache-status", ""))
        request.damage = _damage(call, str(request.id), head, body)
        return head

    def _message(self, call: Call, request: str) -> Message:
        head = {":method": call.method, ":path": call.order.target, ":authority": HOST}
        head |= {"x-request-id": request, "x-user": call.user, **call.fields}
        if call.mishap:
            head["x-mishap"] = call.mishap.value
        body = bodies.make(call.user, request, call.order.upload) if call.order.upload else b""
        if body and Plant.FLIPPED_UPLOAD in self._plants:
            body = bodies.flipped(body)
        return Message(head, body, call.chunked)


def _tier(cache_status: str) -> str | None:
    if "; hit" not in cache_status:
        return None
    detail = re.search(r"; detail=(\w+)", cache_status)
    return detail[1] if detail else TIERS[0]


def _damage(call: Call, request: str, head: Head, body: bytes) -> str | None:
    visitors = {each for each in values(head, "set-cookie") if each.startswith("visitor=")}
    if visitors - {f"visitor={call.user}"}:
        return bodies.CROSS_USER
    if head.get("content-encoding") == "gzip" and "accept-encoding" in call.fields:
        try:
            body = gzip.decompress(body)
        except (OSError, EOFError, zlib.error):
            return bodies.CORRUPT
    if documents.is_document(call.order.path):
        return documents.damage(call.order, call.fields.get("range", ""), head, body)
    return bodies.damage(body, *call.order.reply_label(call.user, request), call.order.download)
