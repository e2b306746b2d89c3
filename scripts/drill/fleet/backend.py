"""A backend's process."""

import sys
from collections.abc import Awaitable, Collection
from contextlib import ExitStack
from pathlib import Path

from ..plants import Plant
from ..traffic import backend
from ..traffic.mishaps import Sickness
from .node import Node, fetch, reserve_port


class Backend(Node):
    def __init__(
        self, directory: Path, cleanup: ExitStack, certificate: Path, plants: Collection[Plant]
    ) -> None:
        super().__init__(directory, cleanup)
        self.tls_port = reserve_port(cleanup)
        arguments = [directory, self.port, self.tls_port, certificate, *(p.value for p in plants)]
        self.command = [sys.executable, "-m", backend.__name__, *map(str, arguments)]

    async def start(self) -> None:
        self.launch()
        await self.until("it listens", self._listens)

    async def sicken(self, sickness: Sickness, meanwhile: Awaitable[object]) -> None:
        flag = self.directory / sickness.value
        flag.touch()
        await meanwhile
        flag.unlink()

    async def _listens(self) -> bool:
        await fetch(self.port, "/health")
        return True
