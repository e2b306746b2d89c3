"""The command line, the goals and the tables."""

import argparse
import asyncio
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace

from .. import machine
from ..command_line import orderly_exit
from ..contenders import Contender, contenders
from ..errors import BenchError
from ..report import table
from . import trial
from .backends import Fault
from .trial import Outcome

_P99_GOAL_MS = 50
# No more than its turn among three.
_SHARE_GOAL = 1 / 3
_METHODS = ("least_requests", "peak_ewma")

# By fault, and then by product.
_Outcomes = Mapping[Fault, Mapping[str, Outcome]]


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="bench.faults",
        description="Counts the errors that clients see while a backend fails, on loopback.",
    )
    add = parser.add_argument
    add("--cirque", metavar="PATH", default="target/release/cirque", help="binary (%(default)s)")
    options = parser.parse_args()
    with orderly_exit():
        machine.leave_contender_core()
        machine.allow_many_files()
        known = contenders(options.cirque)
        proxies = [_for_faults(known[name]) for name in ("cirque", "haproxy", "nginx")]
        outcomes = {f: {each.product: _run(each, f) for each in proxies} for f in Fault}
        shares = {
            method: _run(_for_faults(known["cirque"], method), Fault.ERRORS).share
            for method in _METHODS
        }
        versions = ", ".join(each.version() for each in proxies)
        print(_errors(outcomes), _details(outcomes), _shares(shares), sep="\n\n")
        print(f"\n{trial.REQUESTS:,} GETs at {trial.RATE} a second. {versions}.")
        print(f"{machine.describe()}.")
        if missed := list(_missed(outcomes, shares)):
            raise BenchError("\n  ".join(["Cirque missed a goal", *missed]))


def _for_faults(contender: Contender, pool: str = "retrying") -> Contender:
    program = replace(contender.program, template=f"faults-{contender.program.template}")
    return replace(contender, program=program, settings={"pool": pool})


def _run(contender: Contender, fault: Fault) -> Outcome:
    print(f"{contender.label}: {fault.value}…", file=sys.stderr)
    return asyncio.run(trial.run(contender, fault))


def _missed(outcomes: _Outcomes, shares: Mapping[str, float]) -> Iterator[str]:
    for fault, by_product in outcomes.items():
        cirque = by_product["Cirque"]
        if cirque.errors:
            yield f"{fault.value}: {cirque.errors:,} errors"
        if fault is Fault.SLOW and cirque.p99_ms >= _P99_GOAL_MS:
            yield f"{fault.value}: a p99 of {cirque.p99_ms:,.0f} ms"
    for method, share in shares.items():
        if share >= _SHARE_GOAL:
            yield f"{method} gave the failing backend {share:.1%}"


def _errors(outcomes: _Outcomes) -> str:
    def row(fault: Fault) -> list[str]:
        own = outcomes[fault].values()
        if fault is not Fault.SLOW:
            return [fault.value, *(f"{each.errors:,}" for each in own), "0"]
        p99s = (f"{each.p99_ms:,.0f} ms" for each in own)
        return [f"{fault.value} (p99)", *p99s, f"under {_P99_GOAL_MS} ms"]

    return table(["Fault", *outcomes[Fault.SLOW], "Goal"], map(row, outcomes))


def _details(outcomes: _Outcomes) -> str:
    rows = [
        [fault.value, product, f"{each.errors:,}", f"{each.p99_ms:,.0f} ms", f"{each.share:.1%}"]
        for fault, by_product in outcomes.items()
        for product, each in by_product.items()
    ]
    return table(["Fault", "Proxy", "Errors", "p99", "The first backend's share"], rows)


def _shares(shares: Mapping[str, float]) -> str:
    rows = [[f"`{method}`", f"{share:.1%}", "under a third"] for method, share in shares.items()]
    return table(["Cirque with no retries or ejection", "Share of the 503 backend", "Goal"], rows)


if __name__ == "__main__":
    main()
