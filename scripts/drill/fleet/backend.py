"""A backend's process."""

import sys
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path

from ..plants import Plant
from ..traffic import backend
from .node import Node, fetch


class Backend(Node):
    def __init__(self, directory: Path, cleanup: ExitStack, plants: Collection[Plant]) -> None:
        super().__init__(directory, cleanup)
        arguments = [str(directory), str(self.port), *(plant.value for plant in plants)]
        self.command = [sys.executable, "-m", backend.__name__, *arguments]

    async def start(self) -> None:
        self.launch()
        await self.until("it listens", self._listens)

    async def _listens(self) -> bool:
        await fetch(self.port, "/health")
        return True
