"""All the servers together."""

import asyncio
import json
import time
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path

from bench import tls
from bench.scenarios import HOST

from .. import rules
from ..plants import Plant
from ..settings import Settings
from . import tiers
from .backend import Backend
from .peers import Peers
from .redis import LoneRedis, WatchedRedis
from .replica import Replica

_REPLICAS = 3
_SECRET = "the secret of the drill's fleet, which guards nothing"


class Fleet:
    def __init__(self, directory: Path, cleanup: ExitStack, settings: Settings) -> None:
        """Whatever is started later is killed when `cleanup` closes."""
        plants = settings.plants
        self.store = _store(settings.store, directory, cleanup)
        # Peers cannot hold the shared tier. No fault touches the Redis that does.
        is_apart = settings.tiers and isinstance(self.store, Peers)
        self._cache_redis = LoneRedis(directory, cleanup) if is_apart else None
        self.certificate = cleanup.enter_context(tls.certificate())
        self.backends = [
            Backend(directory / f"backend{number}", cleanup, self.certificate, plants)
            for number in range(5)
        ]
        self.replicas: list[Replica] = []
        for number in range(_REPLICAS):
            is_last = number == _REPLICAS - 1
            lacks_hints = Plant.NO_HINTS in plants or (is_last and Plant.MISSING_SECRET in plants)
            hints = settings.hints and not lacks_hints
            key, value = self.store.settings(number)
            values = {
                "store": f"{key}: {json.dumps(value)}",
                "on_outage": settings.on_outage,
                "prefix": "apart" if is_last and Plant.SPLIT_STORE in plants else "cirque",
                # A key at its default is left out, so that a release from before it can be run.
                "follow": "follow: false" if Plant.NO_FOLLOWING in plants else "",
                "secret": f"secret: {json.dumps(_SECRET)}" if hints else "",
                "hint": ", hint: true" if hints else "",
                "certificate": self.certificate,
                "host": HOST,
                **_retry_settings(plants),
                **tiers.config_values(
                    settings, self._cache_redis.url if self._cache_redis else None
                ),
            }
            home = directory / f"replica{number}"
            replica = Replica(home, cleanup, settings.binary, self.backends, values, number)
            self.replicas.append(replica)

    async def start(self) -> None:
        if self._cache_redis:
            await self._cache_redis.start()
        await asyncio.gather(self.store.start(), *(each.start() for each in self.backends))
        await asyncio.gather(*(each.start() for each in self.replicas))
        await self.until_whole()

    async def until_whole(self) -> None:
        for node in (*self.backends, *self.replicas, *self.store.nodes):
            node.check_alive()
        await self.store.until_whole()
        await asyncio.gather(self.until_store_is_up(), self.until_up(*self.backends))

    async def leader(self) -> Replica:
        """Waits for the peers to have one, and only one."""
        leaders: list[Replica] = []

        async def has_one() -> bool:
            leaders[:] = [each for each in self.replicas if await each.is_leader()]
            return len(leaders) == 1

        await self.replicas[0].until("the peers have a leader", has_one)
        return leaders[0]

    async def until_up(self, *backends: Backend) -> dict[str, float]:
        """Gives the time at which each replica was known to have them up."""

        async def wait_for(replica: Replica) -> tuple[str, float]:
            await replica.until_backends_are_up([backend.name for backend in backends])
            return replica.name, time.monotonic()

        return dict(await asyncio.gather(*map(wait_for, self.replicas)))

    async def until_store_is_up(self) -> None:
        await asyncio.gather(*(each.until_store_is_up() for each in self.replicas))


def _store(kind: str, directory: Path, cleanup: ExitStack) -> WatchedRedis | LoneRedis | Peers:
    if kind == "peers":
        return Peers(cleanup, _REPLICAS)
    return (LoneRedis if kind == "redis" else WatchedRedis)(directory, cleanup)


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
