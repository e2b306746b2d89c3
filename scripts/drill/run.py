"""The order of a run."""

import asyncio
import time
from contextlib import ExitStack
from pathlib import Path

from . import schedule
from .audit.findings import Findings, Records
from .audit.growth import Growth
from .faults import Saboteur
from .fleet.fleet import Fleet
from .history import Timeline
from .pace import Pace
from .settings import Settings
from .traffic.client import Client
from .traffic.connections import Connections
from .traffic.documents import Editions
from .traffic.load import Load
from .traffic.readers import Readers

# For every kind of retry to come up, however far the pace has dropped.
_ENOUGH_REQUESTS = 2000


def drill(settings: Settings, directory: Path) -> Findings:
    """Leaves the servers' configs, logs and ledgers in the directory, and no process."""
    with ExitStack() as cleanup:
        fleet = Fleet(directory, cleanup, settings)
        records = asyncio.run(_exercise(settings, fleet, Editions(directory)))
    return Findings(records)


async def _exercise(settings: Settings, fleet: Fleet, editions: Editions) -> Records:
    await fleet.start()
    timeline, growth = Timeline(), Growth(fleet.replicas)
    replicas = {r.name: Connections(r.port, r.tls_port, fleet.certificate) for r in fleet.replicas}
    client = Client(replicas, settings.plants)
    readers = Readers(client, fleet.replicas, editions, settings.seed, settings.plants)
    load = Load(client, list(replicas), settings.seed, readers.take_turn)
    pace = Pace(settings.rate, timeline)
    watches = (pace.watch_own_clock(), pace.watch(fleet.replicas), growth.watch())
    watchers = [asyncio.create_task(each) for each in watches]

    tracks = schedule.plan(settings.seed, settings.seconds, settings.store, settings.only)
    saboteur = Saboteur(fleet, timeline, readers.cause_a_write if settings.tiers else None)
    # A slow machine makes the run longer, and drops no fault.
    faults = asyncio.gather(asyncio.sleep(settings.seconds), *map(saboteur.follow, tracks))
    enough = min(settings.rate * settings.seconds, _ENOUGH_REQUESTS)

    def is_over() -> bool:
        return faults.done() and len(client.requests) >= enough

    await asyncio.gather(faults, load.run(lambda: pace.rate, is_over))

    await fleet.until_whole()
    recovered_at = time.monotonic()
    await load.call_the_roll()
    client.hang_up()
    await growth.come_to_rest()
    for watcher in watchers:
        watcher.cancel()
    return Records(fleet, settings, timeline, growth, client.requests, readers.purges, recovered_at)
