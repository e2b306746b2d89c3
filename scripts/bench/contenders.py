"""The servers that are compared."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from . import machine, store
from .origin import MORE_HOSTS
from .scenarios import NUMBER, REGEXES, ROUTES, SAMPLE, WIDTH, Scenario, numbered
from .servers import Program

ACCESS_LOG = "access.log"


@dataclass(frozen=True)
class Contender:
    product: str
    program: Program
    # Values for the template, which also tell two rows of one product apart.
    settings: Mapping[str, str] = field(default_factory=dict)
    variant: str = ""
    is_baseline: bool = False

    @property
    def build(self) -> str:
        return f"Baseline {self.product}" if self.is_baseline else self.product

    @property
    def label(self) -> str:
        return f"{self.build}, {self.variant}" if self.variant else self.build

    @property
    def is_wide(self) -> bool:
        return bool(self.settings.get("more_backends"))

    @property
    def compresses(self) -> bool:
        return "compress" in self.settings.get("cirque_route", "")

    @property
    def logs(self) -> bool:
        return self.settings.get("access_log") == ACCESS_LOG

    @property
    def traces(self) -> bool:
        return "tracing" in self.settings.get("cirque_top", "")

    def can_run(self, scenario: Scenario) -> bool:
        needs_stream = scenario.tcp and self.product == "nginx"
        return not needs_stream or machine.nginx_stream_loader() is not None

    def for_tcp(self) -> "Contender":
        program = replace(self.program, template=f"tcp-{self.program.template}")
        settings = {**self.settings, "load_stream": machine.nginx_stream_loader() or ""}
        return replace(self, program=program, settings=settings)

    def version(self) -> str:
        number = machine.version_of(self.program.executable, self.program.version_flag)
        return f"{self.build} {number}"

    def as_baseline(self, path: str) -> "Contender":
        """Another binary, with the same config."""
        return replace(self, program=replace(self.program, executable=path), is_baseline=True)


def baseline_name(name: str) -> str:
    return f"{name}-baseline"


def contenders(cirque_path: str) -> dict[str, Contender]:
    program = Program(cirque_path, ["run", "-c"], "cirque.yaml", "--version")
    defaults = {
        "express": "true",
        "access_log": "none",
        "more_backends": "",
        "store_timeout": "250ms",
    }

    def cirque(variant: str = "", **settings: str) -> Contender:
        return Contender("Cirque", program, {**defaults, **settings}, variant)

    backends = (f"- {host}:@backend_a" for host in MORE_HOSTS)
    prefixes = [numbered(f"- {{path: /shop/{NUMBER}, pool: origin}}", n) for n in range(1, ROUTES)]
    # A regex wins over a prefix, so every request is tried against all of these.
    patterns = (rf"^/shop/(\d+)/offer{n}$" if n % 2 else rf"[.]type{n}$" for n in range(REGEXES))
    regexes = [f"- {{path_regex: '{each}', pool: origin}}" for each in patterns]
    return {
        "cirque": cirque(),
        "cirque-general": cirque("`express: false`", express="false"),
        "cirque-log": cirque("logging", access_log=ACCESS_LOG),
        "cirque-traced": cirque(
            "tracing",
            cirque_top=f"tracing: {{otlp: 'http://127.0.0.1:@collector_port', sample: {SAMPLE}}}",
        ),
        "cirque-wide": cirque(
            "wide",
            more_backends="\n      ".join(backends),
            cirque_routes="\n  ".join(prefixes[: WIDTH - 1]),
        ),
        "cirque-routes": cirque(
            "many routes", cirque_routes="\n  ".join(prefixes[:-REGEXES] + regexes)
        ),
        "cirque-compressing": cirque("compressing", cirque_route="cache: {}\n    compress: true"),
        "cirque-uncached": cirque("no local copies", cirque_top="caches: {kv: {enabled: false}}"),
        "nginx": Contender("nginx", Program("nginx", ["-c"], "nginx.conf")),
        "haproxy": Contender("HAProxy", Program("haproxy", ["-db", "-f"], "haproxy.cfg")),
        "redis": Contender("Redis", store.PROGRAM),
    }
