"""Each replica's memory and descriptors over a run."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from bench import machine

from ..fleet.replica import Replica

# Probes and calls to the sentinels come and go.
_SOCKET_SLACK = 10
# The response cache's 8 MiB, the pins, the buffers of the busiest moment, the allocator's slack.
_MEMORY_SLACK = 96 << 20
_REST_SECONDS = 8


@dataclass(frozen=True)
class Sample:
    resident: int
    descriptors: int
    # Pipes for long bodies are kept for reuse, up to a bound, so they are left out of this.
    other_than_pipes: int


class Growth:
    def __init__(self, replicas: Sequence[Replica]) -> None:
        self.samples: dict[Replica, list[Sample]] = {replica: [] for replica in replicas}
        self._sample()

    async def watch(self) -> None:
        """Never returns."""
        while True:
            await asyncio.sleep(0.5)
            self._sample()

    async def come_to_rest(self) -> None:
        """With the load gone, gives idle connections time to close."""
        deadline = time.monotonic() + _REST_SECONDS
        self._sample()
        while self.leaking_descriptors(slack=0) and time.monotonic() < deadline:
            await asyncio.sleep(0.25)
            self._sample()

    def leaking_descriptors(self, slack: int = _SOCKET_SLACK) -> list[str]:
        return [
            replica.name
            for replica, own in self.samples.items()
            if own[-1].other_than_pipes > own[0].other_than_pipes + slack
        ]

    def leaking_memory(self) -> list[str]:
        return [
            replica.name
            for replica, own in self.samples.items()
            if own[-1].resident > own[0].resident + _MEMORY_SLACK
        ]

    def _sample(self) -> None:
        for replica, own in self.samples.items():
            if (pid := replica.pid) and (resident := machine.resident(pid)):
                # The process may exit, or close a descriptor, while it is read.
                with suppress(OSError):
                    files = list(Path(f"/proc/{pid}/fd").iterdir())
                    pipes = sum(file.is_fifo() for file in files)
                    own.append(Sample(resident, len(files), len(files) - pipes))
