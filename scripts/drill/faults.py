"""Does each fault, undoes it, and waits for the fleet to recover."""

import asyncio
import sys
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager

from .fleet.fleet import Fleet
from .fleet.node import Node
from .history import BACKEND_FAULTS, Fault, Timeline, Window
from .schedule import Step
from .traffic.mishaps import Sickness


class Saboteur:
    def __init__(self, fleet: Fleet, timeline: Timeline) -> None:
        self._fleet, self._timeline, self._began = fleet, timeline, time.monotonic()

    async def follow(self, track: Sequence[Step]) -> None:
        for step in track:
            await asyncio.sleep(self._began + step.at - time.monotonic())
            match step.fault:
                case fault if fault in BACKEND_FAULTS:
                    await self._backend(step)
                case Fault.PRIMARY_KILL | Fault.PRIMARY_FREEZE:
                    await self._primary(step)
                case Fault.STANDBY_KILL:
                    await self._standby(step)
                case Fault.SENTINEL_KILL:
                    await self._sentinel(step)
                case _:
                    await self._replica(step)

    async def _backend(self, step: Step) -> None:
        backend = self._fleet.backends[step.victim_among(len(self._fleet.backends))]
        with self._window(step, backend) as window:
            match step.fault:
                case Fault.BACKEND_KILL:
                    await _kill_for(backend, step.hold)
                    await backend.start()
                case Fault.BACKEND_FREEZE:
                    await backend.freeze(asyncio.sleep(step.hold + 2))
                case Fault.BACKEND_ERRORS:
                    await backend.sicken(Sickness.ERRORS, asyncio.sleep(step.hold + 1))
                case Fault.BACKEND_HANG:
                    await backend.sicken(Sickness.HANGS, asyncio.sleep(step.hold + 2))
            window.lifted = time.monotonic()
            await self._fleet.until_up(backend)

    async def _replica(self, step: Step) -> None:
        # The first keeps one process throughout, in which a leak can add up.
        in_place = step.fault in (Fault.REPLICA_FREEZE, Fault.RELOAD, Fault.FLUSH)
        eligible = self._fleet.replicas[0 if in_place else 1 :]
        replica = eligible[step.victim_among(len(eligible))]
        with self._window(step, replica):
            match step.fault:
                case Fault.REPLICA_KILL:
                    await _kill_for(replica, step.hold / 2)
                    await replica.start()
                case Fault.REPLICA_STOP:
                    await replica.stop()
                    await replica.start()
                case Fault.REPLICA_FREEZE:
                    await replica.freeze(asyncio.sleep(step.hold))
                    await replica.until_store_is_up()
                case Fault.RELOAD:
                    await replica.reload()
                case Fault.UPGRADE:
                    await replica.upgrade()
                case Fault.FLUSH:
                    await replica.flush()

    async def _primary(self, step: Step) -> None:
        """Lasts until the sentinels have promoted a standby."""
        redis = self._fleet.redis
        old = await redis.primary()
        with self._window(step, old):
            if step.fault is Fault.PRIMARY_FREEZE:
                # It thaws in the belief that it is still the primary.
                await old.freeze(redis.primary(other_than=old))
            else:
                old.kill()
            new = await redis.primary(other_than=old)
            await self._fleet.until_store_is_up()
        if step.fault is Fault.PRIMARY_FREEZE:
            await redis.demote(old, new)
        else:
            redis.launch_server(old, new)
        await redis.until_whole()

    async def _standby(self, step: Step) -> None:
        redis = self._fleet.redis
        primary = await redis.primary()
        standbys = [server for server in redis.servers if server is not primary]
        standby = standbys[step.victim_among(len(standbys))]
        with self._window(step, standby):
            await _kill_for(standby, step.hold / 2)
            redis.launch_server(standby, primary)
            await redis.until_whole()

    async def _sentinel(self, step: Step) -> None:
        redis = self._fleet.redis
        sentinel = redis.sentinels[step.victim_among(len(redis.sentinels))]
        with self._window(step, sentinel):
            await _kill_for(sentinel, step.hold / 2)
            sentinel.launch()
            await redis.until_whole()

    def _window(self, step: Step, victim: Node) -> AbstractContextManager[Window]:
        victim.check_alive()
        elapsed = time.monotonic() - self._began
        print(f"{elapsed:6.1f} s  {step.fault.value}: {victim.name}", file=sys.stderr)
        return self._timeline.during(step.fault, victim.name)


async def _kill_for(victim: Node, seconds: float) -> None:
    victim.kill()
    await asyncio.sleep(seconds)
