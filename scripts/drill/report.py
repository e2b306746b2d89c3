"""The tables of a run, and the evidence for what it found."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from .audit.affinity import BREACHES, EXCEPTIONS, Routing, Visit
from .audit.circumstances import Circumstance
from .audit.findings import UNEXPLAINED, UNRETRIED, Findings
from .audit.repeats import Cause
from .fleet.disk import Damage
from .history import RESTARTS, TIERS, Fault, Request
from .wire.message import Transport

_EXAMPLES = 3
_REQUESTS_BEFORE = 8


def tables(findings: Findings) -> str:
    parts = (_counts, _cache, _outages, _departures, _routings, _failures, _faults, _growth)
    return "\n\n".join(part(findings) for part in parts)


def evidence(findings: Findings) -> Iterator[str]:
    """A few cases of each breach in each circumstance, with what led up to them."""
    requests, timeline = findings.records.requests, findings.records.timeline
    circumstances = {v.request.id: v.circumstance for v in findings.visits if v.circumstance}
    for name, cases in findings.breaches.items():
        shown: Counter[str] = Counter()
        for case in cases:
            circumstance = circumstances.get(case.id)
            title = f"{name} ({circumstance.value})" if circumstance else name
            shown[title] += 1
            if shown[title] > _EXAMPLES:
                continue
            earlier = [r for r in requests[: case.id] if case.session and r.session == case.session]
            story = [*earlier[-_REQUESTS_BEFORE:], case]
            yield f"{title}:"
            for window in timeline.find(list(Fault), story[0].began - 1, case.ended):
                span = _span(findings, window.began, window.ended)
                yield f"  {span}  {window.fault.value}: {window.victim}"
            for purge in findings.records.purges:
                edition = purge.editions.get(case.target, 0)
                if case.edition is not None and case.edition < edition and purge.began < case.ended:
                    yield (
                        f"  {_span(findings, purge.began, purge.ended)}  edition {edition}, and a "
                        f"purge by {purge.kind} via {purge.replica}: "
                        f"{'shared' if purge.shared else 'not shared'}"
                    )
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
        + (f", edition {request.edition}" if request.edition is not None else "")
        + (f", from the {request.tier} tier" if request.tier else "")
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


def _cache(findings: Findings) -> str:
    coverage, staleness = findings.coverage, findings.staleness
    rows = [
        *((f"Hits from the {tier} tier", coverage.hits[tier]) for tier in TIERS),
        ("Purges", len(findings.records.purges)),
        *((f"Shared, by {kind}", count) for kind, count in sorted(coverage.shared_purges.items())),
        ("Documents served after a shared purge of them had arrived", staleness.checked),
        ("Old editions served while one was on its way", staleness.excused),
        ("Kills in mid-write", coverage.kills_in_mid_write),
        ("Damaged entries", coverage.damaged.total()),
        *((f"Of those: {damage.value}", coverage.damaged[damage]) for damage in Damage),
        ("Damaged records of purges", coverage.damaged_bans),
    ]
    return _table(["The response cache", "Count"], rows)


def _outages(findings: Findings) -> str:
    exposure = findings.exposure
    seconds = sum(outage.lifted - outage.began for outage in exposure.outages)
    rows = [
        ("Outages", len(exposure.outages)),
        ("Their seconds, in all", f"{seconds:.1f}"),
        ("Session requests in them", exposure.requests),
        ("New sessions in them", exposure.new_sessions),
        ("Restarts of a replica in them", exposure.restarts.total()),
        *((f"Of those: {fault.value}", exposure.restarts[fault]) for fault in RESTARTS),
    ]
    return _table(["While the store was out", "Count"], rows)


def _departures(findings: Findings) -> str:
    def row(name: str, visits: Sequence[Visit]) -> tuple[str, int, int]:
        sessions = {visit.request.session for visit in visits}
        return name, len(sessions), len({visit.request.id for visit in visits})

    rows = []
    for routing in (*BREACHES, *EXCEPTIONS):
        own = [visit for visit in findings.visits if visit.routing is routing]
        rows.append(
            row(f"{'Breach' if routing in BREACHES else 'Exception'}: {routing.value}", own)
        )
        for circumstance in Circumstance:
            if some := [visit for visit in own if visit.circumstance is circumstance]:
                rows.append(row(f"Of those: {circumstance.value}", some))
    return _table(["Did not reach their backend", "Sessions", "Requests"], rows)


def _routings(findings: Findings) -> str:
    counts = Counter(
        (visit.routing, visit.request.session.pool.strict)
        for visit in findings.visits
        if visit.request.session
    )
    kept = [each for each in Routing if each not in (*BREACHES, *EXCEPTIONS)]
    rows = [(each.value, counts[each, True], counts[each, False]) for each in kept]
    return _table(["A session's later requests that", "Strict pools", "Others"], rows)


def _failures(findings: Findings) -> str:
    causes = Counter(each.failure for each in findings.failed)
    provoked = Counter(each.failure for each in findings.failed if each.provoked)
    breaches = Counter(
        each.failure for name in (UNRETRIED, UNEXPLAINED) for each in findings.breaches[name]
    )
    breaches.update(
        v.request.failure for v in findings.visits if v.is_refusal and v.routing in BREACHES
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
