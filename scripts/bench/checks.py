"""Proof that a contender did the work for which it was timed.

Each check prepares the contender, and gives back what is to be verified after the load.
"""

import json
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager

from . import machine, store, tls
from .client import get
from .contenders import ACCESS_LOG
from .errors import BenchError
from .scenarios import HOST, SAMPLE, SESSIONS, numbered
from .stage import Proxy

_Verify = Callable[[], None]
_FLUSH_SECONDS = 5


@contextmanager
def checked(proxies: Sequence[Proxy]) -> Iterator[None]:
    pending = []
    for proxy in proxies:
        if not proxy.is_redis:
            with proxy.server.blamed():
                pending.append((proxy, _CHECKS[proxy.stage.scenario.check](proxy)))
    yield
    for proxy, verify in pending:
        with proxy.server.blamed():
            verify()


def _forwards(proxy: Proxy) -> _Verify:
    """It takes the backends in turn and sets the forwarded headers."""
    scenario = proxy.stage.scenario
    addresses = proxy.stage.origin.addresses(proxy.contender.is_wide)
    expected = {f"{each} {machine.LOOPBACK} {scenario.scheme} {HOST}" for each in addresses}

    def verify() -> None:
        with closing(proxy.connect()) as client:
            seen = {client.get("/echo") for _ in expected}
        if missing := expected - seen:
            raise BenchError(f"the origin never saw {min(missing)!r}; it saw {min(seen)!r}")

    if scenario.secure:
        tls.check_terms(proxy.port, scenario.resumes)
    # With many backends, the first probes may be still to come.
    proxy.server.wait_until(verify)
    return verify


def _calls(proxy: Proxy) -> _Verify:
    """A call to each backend returns the message and then the trailer, which h2load ignores."""
    scenario = proxy.stage.scenario
    message = scenario.request_body.decode()
    verify_forwarding = _forwards(proxy)

    def call() -> str:
        return machine.run(
            "curl",
            *("--disable", "--silent", "--show-error", "--noproxy", "*", "--insecure"),
            *("--http2", "--include", "--data-binary", "@-"),
            *(f"-H{name}: {value}" for name, value in {"Host": HOST, **scenario.headers}.items()),
            f"https://{machine.LOOPBACK}:{proxy.port}{scenario.path}",
            stdin=message,
        )

    def verify() -> None:
        verify_forwarding()
        for _ in proxy.stage.origin.ports:
            head, _blank, rest = call().partition("\n\n")
            is_grpc = "content-type: application/grpc" in head.splitlines()
            if not (head.startswith("HTTP/2 200") and is_grpc):
                raise BenchError(f"a gRPC call was answered with {head!r}")
            if rest != f"{message}grpc-status: 0\n":
                raise BenchError(f"a gRPC reply has {len(rest)} bytes and ends in {rest[-40:]!r}")

    verify()
    return verify


def _sticks(proxy: Proxy) -> _Verify:
    """Every session ends on the backend on which it began, and all backends have some."""
    cookies = [numbered(proxy.stage.scenario.headers["Cookie"], n) for n in range(SESSIONS)]

    def backends() -> dict[str, str]:
        # In a new order each time, or plain round robin could pass.
        order = random.sample(cookies, SESSIONS)
        with closing(proxy.connect()) as client:
            return {cookie: client.get("/echo", Cookie=cookie) for cookie in order}

    def verify() -> None:
        if moved := sum(first[cookie] != now for cookie, now in backends().items()):
            raise BenchError(f"{moved} sessions moved to another backend")
        if proxy.contender.product == "Cirque" and proxy.stage.store_port:
            keys = int(store.command(proxy.stage.store_port, "DBSIZE"))
            if keys <= SESSIONS:
                raise BenchError(f"Redis holds only {keys} keys")

    first = backends()
    if len(set(first.values())) != len(proxy.stage.origin.ports):
        raise BenchError("some backend has no session")
    return verify


def _spares_origin(proxy: Proxy) -> _Verify:
    """No request of the load reaches the origin."""
    scenario, origin = proxy.stage.scenario, proxy.stage.origin
    paths = [numbered(scenario.path, number) for number in range(scenario.distinct_requests)]
    with closing(proxy.connect()) as client:
        proxy.server.wait_until(lambda: client.get(paths[0], **scenario.headers))
        length = max(len(client.get_bytes(path, **scenario.headers)) for path in paths)
    if proxy.contender.compresses:
        if length >= scenario.reply_bytes:
            raise BenchError("its replies are not compressed")
        proxy.compressed_bytes = length
    before = origin.requests_served()

    def verify() -> None:
        # The other contenders' checks fetch each path, and each check makes two more requests.
        count = proxy.stage.contender_count
        allowed = len(paths) * (count - 1) + 2 * count
        if (served := origin.requests_served() - before) > allowed:
            raise BenchError(f"{served} requests reached the origin")

    return verify


def _logs(proxy: Proxy) -> _Verify:
    """It has dropped no line to keep up."""
    verify_forwarding = _forwards(proxy)

    def count_lines() -> None:
        with proxy.server.config.with_name(ACCESS_LOG).open("rb") as log:
            if (lines := sum(1 for _ in log)) < proxy.replies:
                raise BenchError(f"{lines} lines logged for {proxy.replies} replies")

    if proxy.contender.logs:
        return lambda: proxy.server.wait_until(count_lines, _FLUSH_SECONDS)
    return verify_forwarding


def _relays(proxy: Proxy) -> _Verify:
    """It takes the backends in turn, and adds no header."""
    expected = set(proxy.stage.origin.addresses(wide=False))

    def verify() -> None:
        seen = {get(proxy.port, "/echo").strip() for _ in expected}
        if seen != expected:
            raise BenchError(f"the origin saw {sorted(seen)}, and not {sorted(expected)}")

    proxy.server.wait_until(verify)
    return verify


def _traces(proxy: Proxy) -> _Verify:
    """It has exported the spans of its sample, and dropped none to keep up."""
    verify_forwarding = _forwards(proxy)

    def count_spans() -> None:
        spans = json.loads(get(proxy.admin_port, "/stats"))["tracing"]
        # A request and its attempt have one each. The rest is a margin for chance.
        if spans["dropped"] or spans["exported"] < 1.5 * SAMPLE * proxy.replies:
            raise BenchError(f"its spans for {proxy.replies} replies: {spans}")

    if proxy.contender.traces:
        return lambda: proxy.server.wait_until(count_spans)
    return verify_forwarding


_CHECKS = {
    "forwards": _forwards,
    "calls": _calls,
    "sticks": _sticks,
    "spares origin": _spares_origin,
    "logs": _logs,
    "relays": _relays,
    "traces": _traces,
}
