"""Which faults come when. The seed and the length of the run decide all of it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from random import Random

from .history import BACKEND_FAULTS, Fault

_REPLICA_FAULTS = (
    Fault.REPLICA_KILL,
    Fault.REPLICA_FREEZE,
    Fault.REPLICA_STOP,
    Fault.RELOAD,
    Fault.UPGRADE,
    Fault.FLUSH,
)
_STORE_FAULTS = {
    "sentinel": [Fault.PRIMARY_KILL, Fault.PRIMARY_FREEZE, Fault.STANDBY_KILL, Fault.SENTINEL_KILL],
    "redis": [Fault.REDIS_KILL, Fault.REDIS_FREEZE, Fault.REDIS_EMPTY],
    "peers": [Fault.LEADER_KILL, Fault.LEADER_STOP, Fault.LEADER_FREEZE, Fault.MAJORITY_LOSS],
}
_DISK_FAULTS = (Fault.FILE_DAMAGE,) * 3
_ROUND_SECONDS = 30
# Sessions are begun in peace first, so that the faults have something to break.
_LEAD_SECONDS = 2
# A freeze may be shorter or longer than each of the timeouts in the config.
_HOLD_SECONDS = (0.5, 3.0)


@dataclass(frozen=True)
class Step:
    fault: Fault
    # Seconds into the run. A step waits for the recovery from the one before it on its track.
    at: float
    # How long the victim stays dead, frozen or sick.
    hold: float
    # Chooses the victim among those that are eligible.
    lot: int

    def victim_among(self, count: int) -> int:
        return self.lot % count


def faults_of(store: str) -> list[Sequence[Fault]]:
    """By track. A track has one fault at a time, and the tracks run side by side."""
    # Two processes cannot be one peer.
    of_replicas = [f for f in _REPLICA_FAULTS if store != "peers" or f is not Fault.UPGRADE]
    return [BACKEND_FAULTS, of_replicas, _STORE_FAULTS[store], _DISK_FAULTS]


def plan(
    seed: int, seconds: int, store: str, only: Collection[Fault] | None = None
) -> list[list[Step]]:
    """Each track goes through all of its faults in every round, with no regard for the others."""
    random = Random(seed)
    rounds = max(seconds // _ROUND_SECONDS, 1)
    tracks = ([f for f in track if only is None or f in only] for track in faults_of(store))
    return [_track(random, faults, rounds, seconds) for faults in tracks if faults]


def _track(random: Random, faults: Sequence[Fault], rounds: int, seconds: int) -> list[Step]:
    order = [fault for _ in range(rounds) for fault in random.sample(faults, len(faults))]
    slot = max(seconds - _LEAD_SECONDS, 0) / len(order)
    return [
        Step(
            fault,
            at=_LEAD_SECONDS + slot * (place + random.uniform(0, 0.5)),
            hold=random.uniform(*_HOLD_SECONDS),
            lot=random.randrange(1 << 16),
        )
        for place, fault in enumerate(order)
    ]
