"""Requests over HTTP/3 to an echoing site, before, across and after an upgrade.

Usage: client.py PORT
Prints a line for each reply, and "waiting for GOAWAY" when it is time for the upgrade.
"""

import asyncio
import ssl
import sys
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from aioquic.asyncio.client import connect
from aioquic.asyncio.protocol import QuicConnectionProtocol, QuicStreamHandler
from aioquic.h3.connection import H3_ALPN, ErrorCode, H3Connection
from aioquic.h3.events import DataReceived, GoAwayReceived, HeadersReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import ConnectionTerminated, QuicEvent, StreamReset

HOST = "cirque.test"
BODY = bytes(range(251)) * 800


@dataclass
class Reply:
    fields: dict[bytes, bytes] = field(default_factory=dict)
    body: bytes = b""
    ended: asyncio.Future[None] = field(default_factory=asyncio.Future)


class Client(QuicConnectionProtocol):
    def __init__(self, quic: QuicConnection, stream_handler: QuicStreamHandler | None) -> None:
        super().__init__(quic, stream_handler)
        self.http = H3Connection(quic)
        self.replies: defaultdict[int, Reply] = defaultdict(Reply)
        self.going_away = asyncio.Event()

    def quic_event_received(self, event: QuicEvent) -> None:
        if isinstance(event, StreamReset | ConnectionTerminated):
            for reply in self.replies.values():
                if not reply.ended.done():
                    reply.ended.set_exception(ConnectionError(event))
        for heard in self.http.handle_event(event):
            if isinstance(heard, GoAwayReceived):
                self.going_away.set()
            elif isinstance(heard, HeadersReceived | DataReceived):
                reply = self.replies[heard.stream_id]
                if isinstance(heard, HeadersReceived):
                    reply.fields.update(heard.headers)
                else:
                    reply.body += heard.data
                if heard.stream_ended:
                    reply.ended.set_result(None)

    def begin(self, method: str, path: str) -> int:
        stream = self.quic_connection.get_next_available_stream_id()
        head = {":method": method, ":scheme": "https", ":authority": HOST, ":path": path}
        fields = [(name.encode(), value.encode()) for name, value in head.items()]
        self.http.send_headers(stream, fields, end_stream=method == "GET")
        self.transmit()
        return stream

    def send(self, stream: int, piece: bytes, *, is_last: bool) -> None:
        self.http.send_data(stream, piece, end_stream=is_last)
        self.transmit()

    async def report(self, stream: int, sent: bytes) -> None:
        reply = self.replies[stream]
        await reply.ended
        status, generation = (reply.fields[name].decode() for name in (b":status", b"x-generation"))
        print(status, "whole" if reply.body == sent else "damaged", "from", generation, flush=True)


@asynccontextmanager
async def dial(port: int) -> AsyncIterator[Client]:
    # Its verifier asks for extensions that the scenarios' certificates lack.
    settings = QuicConfiguration(
        alpn_protocols=H3_ALPN, server_name=HOST, verify_mode=ssl.CERT_NONE
    )
    async with connect("127.0.0.1", port, configuration=settings, create_protocol=Client) as client:
        assert isinstance(client, Client)
        yield client
        client.close(ErrorCode.H3_NO_ERROR)


async def main(port: int) -> None:
    async with dial(port) as client:
        await client.report(client.begin("GET", "/"), b"")

        post = client.begin("POST", "/")
        client.send(post, BODY, is_last=True)
        await client.report(post, BODY)

        across = client.begin("POST", "/across")
        client.send(across, BODY, is_last=False)
        print("waiting for GOAWAY", flush=True)
        await client.going_away.wait()
        client.send(across, BODY, is_last=True)
        await client.report(across, BODY * 2)

    async with dial(port) as client:
        await client.report(client.begin("GET", "/"), b"")


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
