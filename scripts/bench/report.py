"""The results, as Markdown."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import median

from . import machine
from .contenders import Contender, baseline_name
from .hit_rates import Lookups
from .scenarios import Scenario
from .stage import Turn

_NONE = "n/a"


@dataclass(frozen=True)
class Result:
    contender: Contender
    # For each round in order: CPU-seconds per request, or bytes per idle connection.
    costs: Sequence[float]
    # Idle connections have none.
    turns: Sequence[Turn] = ()

    @property
    def cost(self) -> str:
        cost = median(self.costs)
        return f"{cost * 1e6:.1f} µs" if self.turns else f"{cost / 1024:.2f} KiB"

    @property
    def rate(self) -> str:
        rates = [turn.load.requests / turn.load.seconds for turn in self.turns]
        return f"{median(rates):,.0f}" if rates else _NONE

    @property
    def p50(self) -> str:
        return _milliseconds([turn.load.p50_ms for turn in self.turns])

    @property
    def p99(self) -> str:
        return _milliseconds([turn.load.p99_ms for turn in self.turns])

    def ratio_to(self, rival: "Result") -> float:
        """Its cost over ours. Taken round by round, so that the machine's drift cancels."""
        return median(theirs / ours for ours, theirs in zip(self.costs, rival.costs, strict=True))


@dataclass(frozen=True)
class Comparison:
    scenario: Scenario
    # By contender's name. `--only` may have left out any of them.
    results: Mapping[str, Result]

    @property
    def best_rival(self) -> Result | None:
        rivals = [self.results[name] for name in self.scenario.rivals if name in self.results]
        return max(rivals, key=lambda rival: rival.ratio_to(rivals[0]), default=None)

    def ratio(self, result: Result | None) -> str:
        rival = self.best_rival
        return f"{result.ratio_to(rival):.2f}" if result and rival else _NONE

    def per_cpu_second(self, result: Result) -> str:
        replies = 1 / median(result.costs)
        if self.scenario.counts == "bytes":
            return f"{replies * self.scenario.reply_bytes / 2**30:.2f} GiB"
        return f"{replies:,.0f} connections"


def details(comparison: Comparison) -> str:
    rows = [
        [each.contender.label, each.rate, each.p50, each.p99, each.cost, comparison.ratio(each)]
        for each in comparison.results.values()
    ]
    heads = ["Contender", "Requests/s", "p50", "p99", "Cost", "Ratio"]
    if comparison.scenario.counts:
        heads.append("Per CPU-second")
        for row, result in zip(rows, comparison.results.values(), strict=True):
            row.append(comparison.per_cpu_second(result))
    return table(heads, rows)


def summary(comparisons: Sequence[Comparison]) -> str:
    heads = ["Scenario", "Cirque", "nginx", "HAProxy", "Ratio", "To", "Cirque's p99", "Its p99"]
    return (
        f"{table(heads, map(_summary_row, comparisons))}\n\n"
        "Costs are CPU time per request, or memory per connection. The ratio is the other's cost\n"
        "over Cirque's, so above 1 Cirque is ahead."
    )


def _summary_row(comparison: Comparison) -> list[str]:
    scenario, results, rival = comparison.scenario, comparison.results, comparison.best_rival
    columns = [results.get(name) for name in (scenario.subject, "nginx", "haproxy")]
    cirque, title = columns[0], scenario.title
    against = rival.contender.label if rival else _NONE
    if rival and rival not in columns:
        against += f" at {rival.cost}"
    if cirque and rival and "redis" in results:
        title += f": {cirque.rate} a second, and {rival.rate} direct"
    if cirque and rival and scenario.counts:
        ours, theirs = (comparison.per_cpu_second(each) for each in (cirque, rival))
        title += f": {ours} a CPU-second, against {theirs}"
    return [
        title,
        *(each.cost if each else _NONE for each in columns),
        comparison.ratio(cirque),
        against,
        *(each.p99 if each else _NONE for each in (cirque, rival)),
    ]


def against_baseline(comparisons: Sequence[Comparison]) -> str:
    rows = []
    for comparison in comparisons:
        scenario, results = comparison.scenario, comparison.results
        for name, new in results.items():
            if old := results.get(baseline_name(name)):
                variant = "" if name == scenario.subject else f", {new.contender.variant}"
                ratio = f"{new.ratio_to(old):.2f}"
                rows.append([scenario.title + variant, new.cost, old.cost, ratio, new.p99, old.p99])
    heads = ["Scenario", "Cirque", "Baseline", "Ratio", "Cirque's p99", "The baseline's"]
    return (
        f"{table(heads, rows)}\n\n"
        "The ratio is the median of each round's: the baseline's cost over Cirque's, so above 1\n"
        "Cirque has gained."
    )


def hit_rates(caches: Mapping[str, Lookups]) -> str:
    rows = []
    for name, lookups in caches.items():
        total = lookups.hits + lookups.misses
        rate = f"{lookups.hits / total:.2%}" if total else _NONE
        rows.append([name, rate, f"{lookups.hits:,}", f"{lookups.misses:,}"])
    return table(["Cirque's cache", "Hit rate", "Hits", "Misses"], rows)


def environment(contenders: Iterable[Contender]) -> str:
    versions = dict.fromkeys(contender.version() for contender in contenders)
    tools = (f"{tool} {machine.version_of(tool, '--version')}" for tool in ("wrk", "h2load"))
    return f"{', '.join([*versions, *tools])}.\n{machine.describe()}."


def _milliseconds(values: Sequence[float]) -> str:
    return f"{median(values):.2f} ms" if values else _NONE


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head, *body = (f"| {' | '.join(cells)} |" for cells in (heads, *rows))
    return "\n".join([head, "|---|" + "--:|" * (len(heads) - 1), *body])
