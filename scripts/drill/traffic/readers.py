"""Those who read the documents, and the publisher who replaces and purges them."""

import time
from collections.abc import Collection, Sequence
from random import Random

from bench.scenarios import HOST

from ..fleet.replica import Replica
from ..history import Purge
from ..plants import Plant
from ..wire.message import Head, Transport
from . import documents
from .client import Call, Client
from .documents import CATALOGUE, Editions
from .order import Order

_TURNS_PER_PURGE = 20
_KINDS = ("url", "prefix", "url", "tag", "url")
_SHARE_OF_RANGES = 0.4
# The large ones are read less often, to keep the load light.
_WEIGHTS = [1 if each in documents.LARGE else 2 for each in CATALOGUE]


class Readers:
    def __init__(
        self,
        client: Client,
        replicas: Sequence[Replica],
        editions: Editions,
        seed: int,
        plants: Collection[Plant],
    ) -> None:
        self.purges: list[Purge] = []
        self._client, self._replicas, self._editions = client, replicas, editions
        self._random, self._plants = Random(f"readers {seed}"), plants
        self._turns = 0

    async def take_turn(self) -> None:
        turn, self._turns = self._turns, self._turns + 1
        [document] = self._random.choices(CATALOGUE, _WEIGHTS)
        replica = self._random.choice(self._replicas)
        if turn % _TURNS_PER_PURGE:
            await self._read(document, replica, self._fields(document))
            return
        # So the purge has something to remove, and must have removed it when it is answered.
        await self._read(document, replica, {})
        await self._publish(document, replica, _KINDS[turn // _TURNS_PER_PURGE % len(_KINDS)])
        await self._read(document, replica, {})

    async def cause_a_write(self, replica: Replica) -> None:
        """Has the replica fetch a body that goes to its disk slowly, whatever it has cached."""
        document = self._random.choice(documents.LARGE)
        await self._read(document, replica, {"cache-control": "no-cache"})

    async def _read(self, document: Order, replica: Replica, fields: Head) -> None:
        transport = self._random.choice(list(Transport))
        await self._client.send(Call(replica.name, transport, "reader", "GET", document, fields))

    def _fields(self, document: Order) -> Head:
        random, size = self._random, document.download
        if random.random() >= _SHARE_OF_RANGES:
            return random.choice([{}, {"accept-encoding": "gzip"}])
        first, last = sorted(random.sample(range(1, size), 2))
        return {"range": f"bytes={random.choice([f'{first}-{last}', f'{last}-', f'-{first}'])}"}

    async def _publish(self, document: Order, replica: Replica, kind: str) -> None:
        if kind == "tag":
            value = documents.tag(document)
            covered = [each for each in CATALOGUE if documents.tag(each) == value]
        elif kind == "prefix":
            shelf = f"{document.path.rpartition('/')[0]}/"
            value, covered = HOST + shelf, [e for e in CATALOGUE if e.path.startswith(shelf)]
        else:
            value, covered = HOST + document.target, [document]
        if Plant.MISSED_PURGE in self._plants:
            value += "-other"
        purge = Purge(kind, replica.name, self._editions.publish(covered), time.monotonic())
        self.purges.append(purge)
        purge.shared = await replica.purge(kind, value)
        purge.ended = time.monotonic()
