"""Which faults come when. The seed and the length of the run decide all of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

from .history import BACKEND_FAULTS, Fault

# A track has one fault at a time, and the tracks run side by side. Each goes through all of its
# faults in every round.
_TRACKS: Sequence[Sequence[Fault]] = (
    BACKEND_FAULTS,
    [
        Fault.REPLICA_KILL,
        Fault.REPLICA_FREEZE,
        Fault.REPLICA_STOP,
        Fault.RELOAD,
        Fault.UPGRADE,
        Fault.FLUSH,
    ],
    [Fault.PRIMARY_KILL, Fault.PRIMARY_FREEZE, Fault.STANDBY_KILL, Fault.SENTINEL_KILL],
)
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


def plan(seed: int, seconds: int) -> list[list[Step]]:
    random = Random(seed)
    rounds = max(seconds // _ROUND_SECONDS, 1)
    return [_track(random, faults, rounds, seconds) for faults in _TRACKS]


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
