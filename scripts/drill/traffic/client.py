"""Sends requests to the replicas, checks every reply, and keeps the record."""

import asyncio
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ..history import Request, Session
from ..messages import FramingError, Head, Stream, encode
from ..plants import Plant
from . import bodies
from .backend import HANG_UP
from .order import Order

REFUSED, CLOSED = "Connection refused", "Connection closed before the reply"
CUT_SHORT, NO_REPLY = "Reply cut short", "No reply in 30 s"

# Longer than any fault, so that no replica is still at work on a request that has ended here.
_PATIENCE_SECONDS = 30
# Far less than any time after which Cirque closes an idle connection.
_IDLE_SECONDS = 0.5


@dataclass(frozen=True)
class Call:
    replica: str
    user: str
    method: str
    order: Order
    fields: Mapping[str, str] = field(default_factory=dict)
    session: Session | None = None
    chunked: bool = False


class Client:
    """All users share its connections, so a reply that strays reaches the wrong user."""

    def __init__(self, ports: Mapping[str, int], plants: Collection[Plant]) -> None:
        self.requests: list[Request] = []
        self._ports, self._plants = ports, plants
        self._idle: dict[str, list[tuple[float, Stream]]] = {name: [] for name in ports}
        self._leaked: list[Stream] = []

    async def send(self, call: Call) -> Head | None:
        """The head of a 200, if all of the reply came. It never tries again."""
        request = Request(
            len(self.requests), call.method, call.order.target, call.replica, call.session
        )
        # A GET that is hung up on has its retry, and so no excuse.
        mishap = call.fields.get("X-Mishap")
        request.provoked = mishap is not None and (mishap, call.method) != (HANG_UP, "GET")
        request.began = time.monotonic()
        self.requests.append(request)
        head = await self._attempt(call, request)
        resending = {"POST": Plant.RESENT_POST} if head is None else {"PUT": Plant.RESENT_PUT}
        if resending.get(call.method) in self._plants:
            head = await self._attempt(call, request)
        request.ended = time.monotonic()
        return head

    def hang_up(self) -> None:
        for idle in self._idle.values():
            while idle:
                idle.pop()[1].abort()

    async def _attempt(self, call: Call, request: Request) -> Head | None:
        try:
            return await asyncio.wait_for(self._exchange(call, request), _PATIENCE_SECONDS)
        except asyncio.TimeoutError:
            request.failure = NO_REPLY
        except FramingError as error:
            request.failure, request.damage = f"Not HTTP: {error}", bodies.CORRUPT
        except (OSError, EOFError):
            pass
        return None

    async def _exchange(self, call: Call, request: Request) -> Head | None:
        # Each stage first notes what it would mean to get no further.
        request.failure = REFUSED
        stream = self._reuse(call.replica) or await Stream.open(self._ports[call.replica])
        try:
            request.failure = CLOSED
            # A refusal may come while the body is still going out.
            stream.writer.write(self._encode(call, str(request.id)))
            head = await stream.head()
            request.failure = CUT_SHORT
            body = await stream.body(head)
        except BaseException:
            stream.abort()
            raise
        self._put_back(call.replica, stream, head)
        if head.line[1] != "200":
            # Cirque's own replies give their status and the reason.
            request.failure = body[:100].decode(errors="replace").strip() or head.line[1]
            return None
        request.failure = None
        request.from_cache = "; hit" in head.fields.get("cache-status", "")
        request.damage = _damage(call, str(request.id), head, body)
        return head

    def _encode(self, call: Call, request: str) -> bytes:
        fields = {"Host": "drill", "X-Request-Id": request, "X-User": call.user, **call.fields}
        body = bodies.make(call.user, request, call.order.upload) if call.order.upload else b""
        if body and Plant.FLIPPED_UPLOAD in self._plants:
            body = bodies.flipped(body)
        return encode(f"{call.method} {call.order.target} HTTP/1.1", fields, body, call.chunked)

    def _reuse(self, replica: str) -> Stream | None:
        idle = self._idle[replica]
        while idle:
            since, stream = idle.pop(0)
            closed = stream.reader.at_eof() or stream.writer.is_closing()
            if not closed and time.monotonic() - since < _IDLE_SECONDS:
                return stream
            stream.abort()
        return None

    def _put_back(self, replica: str, stream: Stream, head: Head) -> None:
        if head.fields.get("connection") == "close":
            stream.abort()
        elif Plant.LEAKED_SOCKETS in self._plants and len(self._leaked) < 200:
            self._leaked.append(stream)
        else:
            self._idle[replica].append((time.monotonic(), stream))


def _damage(call: Call, request: str, head: Head, body: bytes) -> str | None:
    cookie = head.fields.get("set-cookie", "")
    if cookie.startswith("visitor=") and cookie != f"visitor={call.user}":
        return bodies.CROSS_USER
    return bodies.damage(body, *call.order.reply_label(call.user, request), call.order.download)
