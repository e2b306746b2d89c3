"""The command line."""

import argparse
import secrets
import shutil
import sys
import tempfile
from pathlib import Path

from bench import machine
from bench.command_line import orderly_exit, positive
from bench.errors import BenchError

from . import report, schedule
from .fleet import tiers
from .history import Fault
from .plants import Plant
from .run import drill
from .settings import FULL_SECONDS, STORES, Settings


def main() -> None:
    parser = _parser()
    options = parser.parse_args()
    known = _fault_names(options.store)
    if unknown := [name for name in options.only or [] if name not in known]:
        parser.error(f"--store {options.store} has no fault {unknown[0]}, only {', '.join(known)}")
    with orderly_exit("drill"):
        binary = str(Path(machine.locate(options.cirque)).absolute())
        settings = Settings(
            binary=binary,
            seed=secrets.randbelow(1_000_000) if options.seed is None else options.seed,
            seconds=options.seconds,
            rate=options.rate,
            store=options.store,
            on_outage=options.on_outage,
            hints=not options.no_hints,
            tiers=tiers.are_in(binary),
            only=None if options.only is None else [known[name] for name in options.only],
            plants=[Plant(name) for name in options.plant],
        )
        machine.allow_many_files()
        print(
            f"Seed {settings.seed}, {settings.seconds} s, store: {settings.store}, "
            f"on_outage: {settings.on_outage}, hints {'on' if settings.hints else 'off'}, "
            f"{'all cache tiers' if settings.tiers else 'a binary that caches in memory alone'}.\n"
            f"{machine.describe()}.\n",
            flush=True,
        )
        directory, keep = Path(tempfile.mkdtemp(prefix="cirque-drill-")), False
        try:
            _run(settings, directory)
        except BenchError as error:
            keep = True
            raise BenchError(f"{error}\nThe logs and ledgers are in {directory}") from error
        finally:
            if not keep:
                shutil.rmtree(directory)


def _run(settings: Settings, directory: Path) -> None:
    findings = drill(settings, directory)
    print(report.tables(findings), flush=True)
    for line in report.evidence(findings):
        print(line, file=sys.stderr)
    if complaints := findings.complaints():
        raise BenchError("\n  ".join([f"seed {settings.seed} failed", *complaints]))


def _fault_names(*stores: str) -> dict[str, Fault]:
    faults = (fault for store in stores for track in schedule.faults_of(store) for fault in track)
    return {fault.name.lower().replace("_", "-"): fault for fault in faults}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="drill",
        description="Breaks a fleet under load, on loopback, and checks every reply.",
    )
    add = parser.add_argument
    add("--cirque", metavar="PATH", default="target/release/cirque", help="binary (%(default)s)")
    add("--seconds", type=positive, default=FULL_SECONDS, help="length of the load (%(default)s)")
    add("--seed", type=int, help="fixes the schedule of faults (random)")
    add("--rate", type=positive, default=150, help="most requests a second (%(default)s)")
    add("--on-outage", choices=["serve", "refuse"], default="serve", help="(%(default)s)")
    add("--store", choices=STORES, default=STORES[0], help="(%(default)s)")
    add("--no-hints", action="store_true", help="run with no secret and no hints")
    add("--only", nargs="+", metavar="FAULT", help=", ".join(_fault_names(*STORES)))
    add("--no-faults", action="store_const", const=[], dest="only", help="run the load alone")
    plants = [plant.value for plant in Plant]
    add("--plant", nargs="+", choices=plants, default=[], metavar="DEFECT", help=", ".join(plants))
    return parser


if __name__ == "__main__":
    main()
