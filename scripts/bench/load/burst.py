"""What a source of load is asked for, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import BenchError
from ..scenarios import Scenario


@dataclass(frozen=True)
class Burst:
    scenario: Scenario
    port: int
    seconds: int
    connections: int
    # A reply that takes longer is an error.
    patience_seconds: int
    # The length of every reply's body, as it is sent.
    reply_bytes: int

    @property
    def deadline_seconds(self) -> int:
        return self.seconds + self.patience_seconds + 10


@dataclass(frozen=True)
class Load:
    requests: int
    seconds: float
    p50_ms: float
    p99_ms: float

    @staticmethod
    def of(latencies_ms: Sequence[float], seconds: float) -> "Load":
        if not latencies_ms:
            raise BenchError("no reply under load")
        count, ordered = len(latencies_ms), sorted(latencies_ms)
        return Load(count, seconds, ordered[count // 2], ordered[count * 99 // 100])
