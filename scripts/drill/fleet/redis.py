"""Redis as the store: one server, or a primary and two standbys watched by three sentinels."""

import asyncio
import re
import shutil
from contextlib import ExitStack, closing
from pathlib import Path

from bench.machine import LOOPBACK, locate

from .node import Node


class LoneRedis:
    def __init__(self, directory: Path, cleanup: ExitStack) -> None:
        self.server = Node(directory / "redis", cleanup)
        self.nodes, self.url = [self.server], _url(self.server)
        # A kill leaves the page cache alone, so the log needs no fsync to hold every write.
        config = self.server.write_config("redis.conf", {"role": "appendonly yes\nappendfsync no"})
        self.server.command = [locate("redis-server"), config]

    def settings(self, replica: int) -> tuple[str, object]:
        return "url", self.url

    async def start(self) -> None:
        self.server.launch()
        await self.until_whole()

    def lose_data(self) -> None:
        shutil.rmtree(self.server.directory / "appendonlydir")

    async def until_whole(self) -> None:
        await self.server.until("it answers", lambda: _ask(self.server, "PING"))


class WatchedRedis:
    def __init__(self, directory: Path, cleanup: ExitStack) -> None:
        self.servers = [Node(directory / f"redis{number}", cleanup) for number in range(3)]
        self.sentinels = [Node(directory / f"sentinel{number}", cleanup) for number in range(3)]
        self.nodes = [*self.servers, *self.sentinels]

    def settings(self, replica: int) -> tuple[str, object]:
        return "sentinel", {"master": "main", "nodes": [_url(each) for each in self.sentinels]}

    async def start(self) -> None:
        primary, *standbys = self.servers
        self.launch_server(primary, None)
        await primary.until("it answers", lambda: _ask(primary, "INFO replication"))
        for standby in standbys:
            self.launch_server(standby, primary)
        for standby in standbys:
            await _until_following(standby, primary)
        for sentinel in self.sentinels:
            # Left to find each other, they would take seconds.
            known = [f"sentinel known-replica main {LOOPBACK} {each.port}" for each in standbys]
            known += [
                f"sentinel known-sentinel main {LOOPBACK} {each.port} {_id(each)}"
                for each in self.sentinels
                if each is not sentinel
            ]
            values = {"id": _id(sentinel), "primary": primary.port}
            config = sentinel.write_config(
                "sentinel.conf", {**values, "acquaintances": "\n".join(known)}
            )
            sentinel.command = [locate("redis-server"), config, "--sentinel"]
            sentinel.launch()
        await self.until_whole()

    def launch_server(self, server: Node, primary: Node | None) -> None:
        """It has no data."""
        (server.directory / "dump.rdb").unlink(missing_ok=True)
        role = f"replicaof {LOOPBACK} {primary.port}" if primary else ""
        server.command = [locate("redis-server"), server.write_config("redis.conf", {"role": role})]
        server.launch()

    async def primary(self, other_than: Node | None = None) -> Node:
        """Waits for all sentinels to name the same one."""
        named: set[Node] = set()

        async def agreed() -> bool:
            named.clear()
            for sentinel in self.sentinels:
                info = await _ask(sentinel, "INFO sentinel")
                named.update(each for each in self.servers if f":{each.port}," in info)
            return len(named) == 1 and other_than not in named

        await self.sentinels[0].until("the sentinels agree on a primary", agreed)
        return named.pop()

    async def demote(self, server: Node, primary: Node) -> None:
        """The sentinels would do this too, but only after eight seconds."""
        command = f"REPLICAOF {LOOPBACK} {primary.port}"
        await server.until("it is demoted", lambda: _ask(server, command))

    async def until_whole(self) -> None:
        """Until another failover is possible."""
        primary = await self.primary()
        standbys = [server for server in self.servers if server is not primary]
        await asyncio.gather(*(_until_following(standby, primary) for standby in standbys))


async def _until_following(standby: Node, primary: Node) -> None:
    async def follows() -> bool:
        info = await _ask(standby, "INFO replication")
        return f"master_port:{primary.port}\r\nmaster_link_status:up" in info

    await standby.until(f"it follows {primary.name}", follows)


def _url(server: Node) -> str:
    return f"redis://{LOOPBACK}:{server.port}"


def _id(sentinel: Node) -> str:
    return f"{sentinel.port:040x}"


async def _ask(server: Node, command: str) -> str:
    """For commands whose reply is one string. An error is a ConnectionError."""
    reader, writer = await asyncio.open_connection(LOOPBACK, server.port)
    with closing(writer):
        writer.write(f"{command}\r\n".encode())
        line = (await reader.readuntil(b"\r\n")).decode()
        if length := re.match(r"\$(\d+)", line):
            return (await reader.readexactly(int(length[1]))).decode()
        if not line.startswith("+"):
            raise ConnectionError(f"{command}: {line}")
        return line
