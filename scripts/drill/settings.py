"""What the command line decides about a run."""

from collections.abc import Collection
from dataclasses import dataclass

from .history import Fault
from .plants import Plant

STORES = ("sentinel", "redis", "peers")
FULL_SECONDS = 300
# Enough for hits from every tier, and for several kills.
_LONG_SECONDS = 120


@dataclass(frozen=True)
class Settings:
    binary: str
    seed: int
    seconds: int
    rate: int
    store: str
    on_outage: str
    hints: bool
    # The binary has the response cache's tiers on disk and in Redis.
    tiers: bool
    # The schedule has only these. None means all that the store allows.
    only: Collection[Fault] | None
    plants: Collection[Plant]

    @property
    def is_full(self) -> bool:
        return self.seconds >= FULL_SECONDS and self.only is None

    @property
    def is_long(self) -> bool:
        return self.seconds >= _LONG_SECONDS and self.only is None
