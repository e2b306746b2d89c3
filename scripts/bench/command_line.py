"""What every benchmark's command shares: its arguments' types, and how it ends."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from .errors import BenchError

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


@contextmanager
def orderly_exit(command: str = "bench") -> Iterator[None]:
    """Has a signal or a BenchError unwind the stack, which stops the servers."""
    for number in _STOP_SIGNALS:
        signal.signal(number, _unwind)
    try:
        yield
    except BenchError as error:
        sys.exit(f"{command}: {error}")


def _unwind(number: int, _frame: FrameType | None) -> None:
    # A second signal must not cut short the stopping of the servers.
    for each in _STOP_SIGNALS:
        signal.signal(each, signal.SIG_IGN)
    sys.exit(128 + number)
