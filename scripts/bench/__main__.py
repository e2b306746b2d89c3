"""The command line, and the order of a run."""

import argparse
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import hit_rates, idle, machine, profiles, report
from .checks import checked
from .command_line import orderly_exit, positive
from .contenders import Contender, baseline_name, contenders
from .errors import BenchError
from .scenarios import SCENARIOS, Scenario
from .stage import Proxy, Turn, start_proxies

_WARM_UP_SECONDS = 1
_PROFILES = Path("target/profiles")


def main() -> None:
    options = _parser().parse_args()
    known = contenders(options.cirque)
    with orderly_exit():
        machine.leave_contender_core()
        machine.allow_many_files()
        if options.profile:
            _profile(options, known)
        else:
            _compare_all(options, known)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bench",
        description="Compares Cirque with nginx and HAProxy, and with itself, on loopback.",
    )
    add = parser.add_argument
    for flag, names in (("--scenario", SCENARIOS), ("--only", contenders(""))):
        add(flag, metavar="NAMES", type=_some_of(names), help=f"some of {','.join(names)}")
    add("--rounds", type=positive, default=12, help="measured rounds (%(default)s)")
    add("--seconds", type=positive, help="length of each turn (1 or 2, by scenario)")
    add("--cirque", metavar="PATH", default="target/release/cirque", help="binary (%(default)s)")
    add("--baseline", metavar="PATH", help="another Cirque binary, to run in the same rounds")
    add("--together", action="store_true", help="load all at once, to compare two builds' costs")
    add("--profile", choices=profiles.PROFILERS, help=f"profile Cirque alone, into {_PROFILES}")
    return parser


def _some_of(known: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        if unknown := [name for name in text.split(",") if name not in known]:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is none of {', '.join(known)}")
        return text.split(",")

    return parse


def _choose(
    names: Sequence[str], scenario: Scenario, known: Mapping[str, Contender], baseline: str | None
) -> dict[str, Contender]:
    chosen = {}
    for name in names:
        chosen[name] = known[name]
        # Next to its twin, so that the machine has the least time to drift between their turns.
        if baseline and name not in scenario.rivals:
            chosen[baseline_name(name)] = known[name].as_baseline(baseline)
    return chosen


def _profile(options: argparse.Namespace, known: Mapping[str, Contender]) -> None:
    for name in options.scenario or ["get"]:
        scenario = SCENARIOS[name]
        names = options.only or [scenario.subject]
        for who, contender in _choose(names, scenario, known, options.baseline).items():
            if contender.product != "Cirque" or scenario.source == "idle":
                raise BenchError("only Cirque can be profiled, and only under load")
            output = _PROFILES.resolve() / f"{name}.{who}.{options.profile}"
            seconds = options.seconds or profiles.SECONDS
            found = profiles.profile(options.profile, contender, scenario, seconds, output)
            print(f"{scenario.title} ({who}): {output}\n{found}\n", flush=True)


def _compare_all(options: argparse.Namespace, known: Mapping[str, Contender]) -> None:
    plan = []
    for scenario in (SCENARIOS[name] for name in options.scenario or SCENARIOS):
        names = [name for name in scenario.contenders if name in (options.only or known)]
        if names := [name for name in names if known[name].can_run(scenario)]:
            plan.append((scenario, _choose(names, scenario, known, options.baseline)))
    if not plan:
        raise BenchError("none of these contenders takes part in these scenarios")
    environment = report.environment(each for _, chosen in plan for each in chosen.values())
    comparisons = [_compare(scenario, chosen, options) for scenario, chosen in plan]
    print(f"{environment}\n\n{report.summary(comparisons)}")
    if options.baseline:
        print(f"\n{report.against_baseline(comparisons)}")


def _compare(
    scenario: Scenario, chosen: Mapping[str, Contender], options: argparse.Namespace
) -> report.Comparison:
    rounds, seconds = options.rounds, options.seconds or scenario.seconds
    method = "" if scenario.source == "idle" else f", medians of {rounds} rounds of {seconds} s"
    print(f"{scenario.title}: {scenario.connections:,} connections{method}.\n", flush=True)
    with start_proxies(list(chosen.values()), scenario) as proxies, checked(proxies):
        if scenario.source == "idle":
            results = [report.Result(p.contender, [idle.bytes_per_connection(p)]) for p in proxies]
        else:
            results = _run_rounds(proxies, rounds, seconds, options.together)
        comparison = report.Comparison(scenario, dict(zip(chosen, results, strict=True)))
        print(report.details(comparison), end="\n\n", flush=True)
        if scenario is SCENARIOS["get"] and scenario.subject in chosen:
            print(report.hit_rates(hit_rates.measure(proxies[0])), end="\n\n", flush=True)
    return comparison


def _run_rounds(
    proxies: Sequence[Proxy], rounds: int, seconds: int, together: bool
) -> list[report.Result]:
    for proxy in proxies:
        proxy.take_turn(_WARM_UP_SECONDS)

    turns: list[list[Turn]] = [[] for _ in proxies]
    for number in range(rounds):
        if sys.stderr.isatty():
            print(f"round {number + 1} of {rounds}", end="\r", file=sys.stderr)
        # Each round begins one contender later, so that none always has the same place.
        order = [(number + place) % len(proxies) for place in range(len(proxies))]
        if together:
            with ThreadPoolExecutor(len(order)) as threads:
                taken = list(threads.map(lambda index: proxies[index].take_turn(seconds), order))
        else:
            taken = [proxies[index].take_turn(seconds) for index in order]
        for index, turn in zip(order, taken, strict=True):
            turns[index].append(turn)
    return [
        report.Result(proxy.contender, [turn.cpu_per_request for turn in own], own)
        for proxy, own in zip(proxies, turns, strict=True)
    ]


if __name__ == "__main__":
    main()
