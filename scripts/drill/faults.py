"""Does each fault, undoes it, and waits for the fleet to recover."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractContextManager, AsyncExitStack, asynccontextmanager
from random import Random

from .fleet.fleet import Fleet
from .fleet.node import Node
from .fleet.redis import LoneRedis, WatchedRedis
from .fleet.replica import Replica
from .history import BACKEND_FAULTS, Fault, Timeline, Window
from .schedule import Step
from .traffic.mishaps import Sickness

# What each does to the leader of the peers.
_OF_THE_LEADER = {
    Fault.LEADER_KILL: Fault.REPLICA_KILL,
    Fault.LEADER_STOP: Fault.REPLICA_STOP,
    Fault.LEADER_FREEZE: Fault.REPLICA_FREEZE,
}
# Added to a fault that nothing fails over from, so that it outlasts `store.timeout`.
_OUTAGE_SECONDS = 1.5
# How long a kill waits for its victim to be writing a body to disk.
_WRITE_SECONDS = 1


class Saboteur:
    def __init__(
        self,
        fleet: Fleet,
        timeline: Timeline,
        cause_a_write: Callable[[Replica], Awaitable[None]] | None,
    ) -> None:
        self._cause_a_write = cause_a_write
        self._fleet, self._timeline, self._began = fleet, timeline, time.monotonic()
        # Among peers two tracks take their victims from the replicas.
        self._in_use = {replica: asyncio.Lock() for replica in fleet.replicas}

    async def follow(self, track: Sequence[Step]) -> None:
        for step in track:
            await asyncio.sleep(self._began + step.at - time.monotonic())
            match step.fault, self._fleet.store:
                case fault, _ if fault in BACKEND_FAULTS:
                    await self._backend(step)
                case Fault.PRIMARY_KILL | Fault.PRIMARY_FREEZE, WatchedRedis() as redis:
                    await self._primary(step, redis)
                case Fault.STANDBY_KILL, WatchedRedis() as redis:
                    await self._standby(step, redis)
                case Fault.SENTINEL_KILL, WatchedRedis() as redis:
                    await self._sentinel(step, redis)
                case Fault.REDIS_KILL | Fault.REDIS_FREEZE | Fault.REDIS_EMPTY, LoneRedis() as lone:
                    await self._lone_redis(step, lone)
                case fault, _ if fault in _OF_THE_LEADER:
                    await self._leader(step)
                case Fault.MAJORITY_LOSS, _:
                    await self._majority(step)
                case Fault.FILE_DAMAGE, _:
                    await self._files(step)
                case _:
                    await self._replica(step)

    async def _backend(self, step: Step) -> None:
        backend = self._fleet.backends[step.victim_among(len(self._fleet.backends))]
        with self._window(step.fault, backend) as window:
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
            window.trusted = await self._fleet.until_up(backend)

    async def _replica(self, step: Step) -> None:
        # The first keeps one process throughout, in which a leak can add up.
        in_place = step.fault in (Fault.REPLICA_FREEZE, Fault.RELOAD, Fault.FLUSH)
        eligible = self._fleet.replicas[0 if in_place else 1 :]
        # To wait for one that the other track has would be to wait for the end of the outage.
        eligible = [each for each in eligible if not self._in_use[each].locked()] or eligible
        replica = eligible[step.victim_among(len(eligible))]
        outage = next((key for key, own in _OF_THE_LEADER.items() if own is step.fault), None)
        async with self._in_use[replica], AsyncExitStack() as stack:
            if step.fault is Fault.REPLICA_KILL and self._cause_a_write:
                request = asyncio.ensure_future(self._cause_a_write(replica))
                stack.push_async_callback(asyncio.wait_for, request, None)
                await replica.disk.until_writing(_WRITE_SECONDS)
            if outage and await replica.is_leader():
                await stack.enter_async_context(self._outage(outage, replica))
            await self._disrupt(replica, step.fault, step.hold)

    async def _files(self, step: Step) -> None:
        """It waits for no other fault, so it may find the replica dead, frozen or starting."""
        replica = self._fleet.replicas[step.victim_among(len(self._fleet.replicas))]
        with self._announce(step.fault, replica.name):
            await replica.disk.decay(Random(step.lot))

    async def _disrupt(self, replica: Replica, fault: Fault, hold: float) -> None:
        with self._window(fault, replica) as window:
            match fault:
                case Fault.REPLICA_KILL | Fault.REPLICA_STOP:
                    is_killed = fault is Fault.REPLICA_KILL
                    await (_cut_power_for(replica, hold / 2) if is_killed else replica.stop())
                    window.lifted = time.monotonic()
                    await replica.start()
                case Fault.REPLICA_FREEZE:
                    await replica.freeze(asyncio.sleep(hold))
                    await replica.until_store_is_up()
                case Fault.RELOAD:
                    await replica.reload()
                case Fault.UPGRADE:
                    window.lifted = time.monotonic()
                    await replica.upgrade()
                case Fault.FLUSH:
                    await replica.flush()

    async def _leader(self, step: Step) -> None:
        while True:
            leader = await self._fleet.leader()
            async with self._in_use[leader]:
                # The other track may have had it meanwhile.
                if await leader.is_leader():
                    async with self._outage(step.fault, leader):
                        hold = step.hold + _OUTAGE_SECONDS
                        await self._disrupt(leader, _OF_THE_LEADER[step.fault], hold)
                    return

    async def _majority(self, step: Step) -> None:
        ways = list(_OF_THE_LEADER.values())
        fault, hold = ways[step.victim_among(len(ways))], step.hold + _OUTAGE_SECONDS
        _, one, other = self._fleet.replicas
        async with self._in_use[one], self._in_use[other], self._outage(step.fault, one, other):
            await asyncio.gather(*(self._disrupt(each, fault, hold) for each in (one, other)))

    async def _lone_redis(self, step: Step, redis: LoneRedis) -> None:
        hold = step.hold + _OUTAGE_SECONDS
        async with self._outage(step.fault, redis.server):
            if step.fault is Fault.REDIS_FREEZE:
                await redis.server.freeze(asyncio.sleep(hold))
                return
            await _kill_for(redis.server, hold)
            if step.fault is Fault.REDIS_EMPTY:
                redis.lose_data()
            await redis.start()

    async def _primary(self, step: Step, redis: WatchedRedis) -> None:
        """Lasts until the sentinels have promoted a standby."""
        old = await redis.primary()
        async with self._outage(step.fault, old):
            if step.fault is Fault.PRIMARY_FREEZE:
                # It thaws in the belief that it is still the primary.
                await old.freeze(redis.primary(other_than=old))
            else:
                old.kill()
            new = await redis.primary(other_than=old)
        if step.fault is Fault.PRIMARY_FREEZE:
            await redis.demote(old, new)
        else:
            redis.launch_server(old, new)
        await redis.until_whole()

    async def _standby(self, step: Step, redis: WatchedRedis) -> None:
        primary = await redis.primary()
        standbys = [server for server in redis.servers if server is not primary]
        standby = standbys[step.victim_among(len(standbys))]
        with self._window(step.fault, standby):
            await _kill_for(standby, step.hold / 2)
            redis.launch_server(standby, primary)
            await redis.until_whole()

    async def _sentinel(self, step: Step, redis: WatchedRedis) -> None:
        sentinel = redis.sentinels[step.victim_among(len(redis.sentinels))]
        with self._window(step.fault, sentinel):
            await _kill_for(sentinel, step.hold / 2)
            sentinel.launch()
            await redis.until_whole()

    @asynccontextmanager
    async def _outage(self, fault: Fault, *victims: Node) -> AsyncIterator[None]:
        with self._window(fault, *victims) as window:
            # The replicas may have the store back before the drill has finished with the fault.
            watchers = [asyncio.create_task(each.watch_store()) for each in self._fleet.replicas]
            yield
            undone = time.monotonic()
            for watcher in watchers:
                watcher.cancel()
            await self._fleet.until_store_is_up()
            lacked_at = max(each.lacked_store_at for each in self._fleet.replicas)
            window.lifted = lacked_at if lacked_at > window.began else undone

    def _window(self, fault: Fault, *victims: Node) -> AbstractContextManager[Window]:
        for victim in victims:
            victim.check_alive()
        return self._announce(fault, ", ".join(each.name for each in victims))

    def _announce(self, fault: Fault, names: str) -> AbstractContextManager[Window]:
        elapsed = time.monotonic() - self._began
        print(f"{elapsed:6.1f} s  {fault.value}: {names}", file=sys.stderr)
        return self._timeline.during(fault, names)


async def _cut_power_for(replica: Replica, seconds: float) -> None:
    await _kill_for(replica, seconds)
    # Only now, when clients have read the pages that it had sent. The seed decides the seconds.
    replica.disk.cut_power(Random(seconds))


async def _kill_for(victim: Node, seconds: float) -> None:
    victim.kill()
    await asyncio.sleep(seconds)
