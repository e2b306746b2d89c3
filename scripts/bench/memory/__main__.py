"""The command line, and the order of a run."""

import argparse
import asyncio
import resource
import sys
from collections.abc import Awaitable, Callable
from dataclasses import replace

from .. import machine
from ..command_line import orderly_exit, positive
from ..errors import BenchError
from . import caching, churn, crowds, stalls, transfers
from .findings import Finding, table
from .setting import Setting

_TRIAL_SECONDS = 900
_TRIALS: dict[str, Callable[[Setting], Awaitable[list[Finding]]]] = {
    "download": transfers.download,
    "upload": transfers.upload,
    "trickle": crowds.trickling,
    "idle": crowds.idle,
    "stalled": stalls.stalled,
    "budget": stalls.past_the_budget,
    "bursts": churn.bursts,
    "reloads": churn.reloads,
    "cache": caching.overflow,
}
# The lane makes no difference to these, but the allocator's slack could hide a slow leak.
_LEVELLING = {"bursts", "reloads"}


def main() -> None:
    options = _parser().parse_args()
    with orderly_exit():
        machine.leave_contender_core()
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        usual = Setting(options.cirque, express=True, shrink=options.shrink)
        general, thrifty = replace(usual, express=False), replace(usual, thrifty=True)
        findings = [
            finding
            for name in options.only or _TRIALS
            for setting in (usual, thrifty if name in _LEVELLING else general)
            for finding in _run(name, setting)
        ]
        version = machine.version_of(options.cirque, "--version")
        print(f"{table(findings)}\n\nCirque {version}, one thread.\n{machine.describe()}.")
        if broken := sum(finding.is_broken for finding in findings):
            raise BenchError(f"{broken} of the bounds did not hold")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bench.memory",
        description="Checks that Cirque's resident memory stays within its bounds, on loopback.",
    )
    add = parser.add_argument
    add("--cirque", metavar="PATH", default="target/release/cirque", help="binary (%(default)s)")
    add("--only", nargs="+", choices=_TRIALS, help="trials to run (all)")
    add("--shrink", metavar="N", type=positive, default=1, help="divide sizes and counts by N")
    return parser


def _run(name: str, setting: Setting) -> list[Finding]:
    print(f"{name}…", file=sys.stderr)
    try:
        return asyncio.run(asyncio.wait_for(_TRIALS[name](setting), _TRIAL_SECONDS))
    except (OSError, EOFError, asyncio.TimeoutError) as error:
        raise BenchError(f"{name}: {error!r}") from error


if __name__ == "__main__":
    main()
