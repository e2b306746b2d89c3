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
# By half time the caches are full, and only pins are added.
_LATE_MEMORY_SLACK = 24 << 20
# Both ends of the 64 that each of two threads may keep for long bodies.
_MOST_PIPES = 256
_REST_SECONDS = 8


@dataclass(frozen=True)
class Sample:
    resident: int
    descriptors: int
    other_than_pipes: int

    @property
    def pipes(self) -> int:
        return self.descriptors - self.other_than_pipes


def leaks_descriptors(samples: Sequence[Sample], slack: int = _SOCKET_SLACK) -> bool:
    first, last = samples[0], samples[-1]
    return (
        last.other_than_pipes > first.other_than_pipes + slack
        or last.pipes > first.pipes + _MOST_PIPES
    )


def leaks_memory(samples: Sequence[Sample]) -> bool:
    # A restart or a quiet moment lowers a single sample.
    at_half_time = max(sample.resident for sample in samples[: len(samples) // 2 + 1])
    allowed = min(samples[0].resident + _MEMORY_SLACK, at_half_time + _LATE_MEMORY_SLACK)
    return samples[-1].resident > allowed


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
        return [each.name for each, own in self.samples.items() if leaks_descriptors(own, slack)]

    def leaking_memory(self) -> list[str]:
        return [each.name for each, own in self.samples.items() if leaks_memory(own)]

    def _sample(self) -> None:
        for replica, own in self.samples.items():
            if (pid := replica.pid) and (resident := machine.resident(pid)):
                # The process may exit, or close a descriptor, while it is read.
                with suppress(OSError):
                    files = list(Path(f"/proc/{pid}/fd").iterdir())
                    pipes = sum(file.is_fifo() for file in files)
                    own.append(Sample(resident, len(files), len(files) - pipes))
