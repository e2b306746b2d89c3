"""The tables of a run, and the evidence for what it found."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from .audit.affinity import Routing
from .audit.findings import UNEXPLAINED, UNRETRIED, Findings
from .audit.repeats import Cause
from .history import Fault, Request
from .wire.message import Transport

_EXAMPLES = 3
_REQUESTS_BEFORE = 8


def tables(findings: Findings) -> str:
    parts = (_counts, _routings, _failures, _faults, _growth)
    return "\n\n".join(part(findings) for part in parts)


def evidence(findings: Findings) -> Iterator[str]:
    """A few cases of each breach, with what led up to them."""
    requests, timeline = findings.records.requests, findings.records.timeline
    for name, cases in findings.breaches.items():
        for case in cases[:_EXAMPLES]:
            earlier = [r for r in requests[: case.id] if case.session and r.session == case.session]
            story = [*earlier[-_REQUESTS_BEFORE:], case]
            yield f"{name}:"
            for window in timeline.find(list(Fault), story[0].began - 1, case.ended):
                span = _span(findings, window.began, window.ended)
                yield f"  {span}  {window.fault.value}: {window.victim}"
            yield from (f"  {_describe(findings, request)}" for request in story)


def _describe(findings: Findings, request: Request) -> str:
    backends = ", ".join(
        f"{each.backend} ({'dropped' if each.dropped else each.status or 'no answer'})"
        for each in findings.deliveries.get(request.id, [])
    )
    return (
        f"{_span(findings, request.began, request.ended)}  #{request.id} {request.method} "
        f"{request.target} over {request.transport.value} via {request.replica} "
        f"to {backends or 'no backend'}, ending at {request.backend or 'none'}: "
        f"{request.failure or request.damage or 200}"
    )


def _span(findings: Findings, began: float, ended: float) -> str:
    start = findings.records.requests[0].began
    return f"{began - start:7.3f} to {ended - start:7.3f} s"


def _counts(findings: Findings) -> str:
    requests = findings.records.requests
    rows = [
        *((name, len(cases)) for name, cases in findings.breaches.items()),
        ("Requests", len(requests)),
        *((f"Over {way.value}", sum(r.transport is way for r in requests)) for way in Transport),
        ("Failed requests", len(findings.failed)),
        ("Sessions", len({request.session for request in requests} - {None})),
        ("Legal retries", len(findings.legal_retries)),
        *((f"Served by a retry after {each.value}", findings.rescues[each]) for each in Cause),
        ("Cache hits", sum(request.from_cache for request in requests)),
        *((f"Logged on the {lane} lane", findings.lanes[lane]) for lane in ("express", "general")),
    ]
    return _table(["Measure", "Count"], rows)


def _routings(findings: Findings) -> str:
    counts = Counter(
        (routing, request.session.pool.strict)
        for request, _, routing in findings.routings
        if request.session
    )
    rows = [(each.value, counts[each, True], counts[each, False]) for each in Routing]
    return _table(["A session's later requests that", "Strict pools", "Others"], rows)


def _failures(findings: Findings) -> str:
    causes = Counter(each.failure for each in findings.failed)
    provoked = Counter(each.failure for each in findings.failed if each.provoked)
    breaches = Counter(
        each.failure for name in (UNRETRIED, UNEXPLAINED) for each in findings.breaches[name]
    )
    rows = [(why, count, provoked[why], breaches[why]) for why, count in causes.most_common()]
    return _table(["Failure", "Requests", "Provoked", "Not excused"], rows)


def _faults(findings: Findings) -> str:
    rows = []
    for fault in Fault:
        windows = [each for each in findings.records.timeline.windows if each.fault is fault]
        if lengths := [each.ended - each.began for each in windows]:
            rows.append((fault.value, len(lengths), f"{sum(lengths):.1f}", f"{max(lengths):.1f}"))
    return _table(["Fault", "Times", "Seconds until recovered, in all", "Longest"], rows)


def _growth(findings: Findings) -> str:
    def course(values: Sequence[int]) -> str:
        return f"{values[0]}, {values[len(values) // 2]}, {values[-1]} ({max(values)})"

    rows = [
        (
            replica.name,
            replica.processes,
            course([round(sample.resident / (1 << 20)) for sample in samples]),
            course([sample.descriptors for sample in samples]),
            course([sample.other_than_pipes for sample in samples]),
        )
        for replica, samples in findings.records.growth.samples.items()
    ]
    head = ["Start, middle, end (peak)", "Processes", "Resident MiB", "Descriptors", "Less pipes"]
    return _table(head, rows)


def _table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Sequence[object]) -> str:
        texts = (f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in cells)
        return f"| {' | '.join(texts)} |"

    return "\n".join([line(head), "|---|" + "--:|" * (len(head) - 1), *map(line, rows)])
