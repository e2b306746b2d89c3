"""The drill as a command, and the processes that it has started."""

import os
import sys
from pathlib import Path

from ..fleet.node import is_running

_BINARY = os.environ.get("CIRQUE", "target/debug/cirque")


def command(seed: int, *arguments: str) -> list[str]:
    return [sys.executable, "-m", "drill", "--cirque", _BINARY, "--seed", str(seed), *arguments]


def processes_in(directory: str) -> list[int]:
    """Every server of a run writes its log there."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            log = (process / "fd/2").readlink()
        except OSError:
            continue
        if log.is_relative_to(directory) and is_running(int(process.name)):
            found.append(int(process.name))
    return found
