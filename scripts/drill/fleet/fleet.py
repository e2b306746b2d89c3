"""All the servers together."""

import asyncio
import json
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path

from bench import tls
from bench.machine import LOOPBACK
from bench.scenarios import HOST

from .. import rules
from ..plants import Plant
from .backend import Backend
from .redis import Redis
from .replica import Replica


class Fleet:
    def __init__(
        self,
        directory: Path,
        cleanup: ExitStack,
        binary: str,
        on_outage: str,
        plants: Collection[Plant],
    ) -> None:
        """Whatever is started later is killed when `cleanup` closes."""
        self.redis = Redis(directory, cleanup)
        self.certificate = cleanup.enter_context(tls.certificate())
        self.backends = [
            Backend(directory / f"backend{number}", cleanup, self.certificate, plants)
            for number in range(5)
        ]
        sentinels = [f"redis://{LOOPBACK}:{each.port}" for each in self.redis.sentinels]
        self.replicas: list[Replica] = []
        for number in range(3):
            apart = number == 2 and Plant.SPLIT_STORE in plants
            values = {
                "sentinels": json.dumps(sentinels),
                "on_outage": on_outage,
                "prefix": "apart" if apart else "cirque",
                "certificate": self.certificate,
                "host": HOST,
                **_retry_settings(plants),
            }
            home = directory / f"replica{number}"
            self.replicas.append(Replica(home, cleanup, binary, self.backends, values, number))

    async def start(self) -> None:
        await asyncio.gather(self.redis.start(), *(each.start() for each in self.backends))
        await asyncio.gather(*(each.start() for each in self.replicas))
        await self.until_whole()

    async def until_whole(self) -> None:
        for node in (*self.backends, *self.replicas, *self.redis.servers, *self.redis.sentinels):
            node.check_alive()
        await self.redis.until_whole()
        await asyncio.gather(self.until_store_is_up(), self.until_up(*self.backends))

    async def until_up(self, *backends: Backend) -> None:
        names = [backend.name for backend in backends]
        await asyncio.gather(*(each.until_backends_are_up(names) for each in self.replicas))

    async def until_store_is_up(self) -> None:
        await asyncio.gather(*(each.until_store_is_up() for each in self.replicas))


def _retry_settings(plants: Collection[Plant]) -> dict[str, object]:
    statuses = () if Plant.NO_STATUS_RETRIES in plants else rules.RETRIED_STATUSES
    response = rules.TRY_SECONDS + 0.1 if Plant.EARLY_TIMEOUT in plants else rules.RESPONSE_SECONDS
    return {
        "retries": rules.ATTEMPTS - 1,
        "retry_on": json.dumps([*statuses, "timeout"]),
        "retry_unsafe": json.dumps(Plant.UNSAFE_RETRIES in plants),
        "try_timeout": f"{rules.TRY_SECONDS}s",
        "response_timeout": f"{response * 1000:.0f}ms",
    }
