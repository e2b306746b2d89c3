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

from . import report
from .plants import Plant
from .run import Settings, drill


def main() -> None:
    options = _parser().parse_args()
    with orderly_exit("drill"):
        settings = Settings(
            binary=str(Path(machine.locate(options.cirque)).absolute()),
            seed=secrets.randbelow(1_000_000) if options.seed is None else options.seed,
            seconds=options.seconds,
            rate=options.rate,
            on_outage=options.on_outage,
            faults=not options.no_faults,
            plants=[Plant(name) for name in options.plant],
        )
        machine.allow_many_files()
        print(
            f"Seed {settings.seed}, {settings.seconds} s, on_outage: {settings.on_outage}.\n"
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="drill",
        description="Breaks a fleet under load, on loopback, and checks every reply.",
    )
    add = parser.add_argument
    add("--cirque", metavar="PATH", default="target/release/cirque", help="binary (%(default)s)")
    add("--seconds", type=positive, default=300, help="length of the load (%(default)s)")
    add("--seed", type=int, help="fixes the schedule of faults (random)")
    add("--rate", type=positive, default=150, help="most requests a second (%(default)s)")
    add("--on-outage", choices=["serve", "refuse"], default="serve", help="(%(default)s)")
    add("--no-faults", action="store_true", help="run the load alone")
    plants = [plant.value for plant in Plant]
    add("--plant", nargs="+", choices=plants, default=[], metavar="DEFECT", help=", ".join(plants))
    return parser


if __name__ == "__main__":
    main()
