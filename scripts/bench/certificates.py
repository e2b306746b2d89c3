"""How long `check` and a start take with many certificates, each with an intermediate."""

import argparse
import ssl
import statistics
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from . import client, machine, tls
from .command_line import orderly_exit, positive
from .errors import BenchError
from .servers import Program, serve, write_config

_TEMPLATE = "certificates.yaml"
# For 1,000 certificates or fewer.
_BOUND_SECONDS = 1
_PATIENCE_SECONDS = 120
_NEW_KEY = {"P-256": "-newkey ec -pkeyopt ec_paramgen_curve:P-256", "RSA-2048": "-newkey rsa:2048"}
# Making a thousand would take minutes. Each certificate still has a key file of its own.
_RSA_KEYS = 8


@dataclass(frozen=True)
class Pair:
    name: str
    cert: Path
    key: Path


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench.certificates", description=__doc__)
    add = parser.add_argument
    add("--cirque", metavar="PATH", default="target/release/cirque", help="binary (%(default)s)")
    add("--certificates", type=positive, default=1000, help="of each kind (%(default)s)")
    add("--rounds", type=positive, default=5, help="measured rounds (%(default)s)")
    options = parser.parse_args()
    with orderly_exit():
        print("| Certificates | `check` | Start to ready |\n|---|--:|--:|", flush=True)
        slowest = 0.0
        for kind in _NEW_KEY:
            with TemporaryDirectory(prefix="cirque-bench-") as directory:
                sites = _issue_sites(Path(directory), kind, options.certificates)
                check, start = (
                    statistics.median(measure(options.cirque, sites) for _ in range(options.rounds))
                    for measure in (_seconds_to_check, _seconds_to_start)
                )
            print(f"| {len(sites):,} {kind} | {check:.2f} s | {start:.2f} s |", flush=True)
            slowest = max(slowest, check, start)
        print(f"\nMedians of {options.rounds} rounds, on one core.\n{machine.describe()}.")
        if slowest > (bound := _BOUND_SECONDS * max(1, options.certificates / 1000)):
            raise BenchError(f"loading them took over {bound:g} s")


def _issue_sites(directory: Path, kind: str, count: int) -> list[Pair]:
    def issue(name: str, issuer: Pair | None, key: Path | None = None, more: str = "") -> Pair:
        pair = Pair(name, directory / f"{name}.pem", directory / f"{name}.key")
        options = ["-out", str(pair.cert), "-keyout", str(pair.key)]
        if issuer:
            options += ["-CA", str(issuer.cert), "-CAkey", str(issuer.key)]
        options += ["-key", str(key)] if key else _NEW_KEY[kind].split()
        request = f"req -x509 -nodes -subj /CN={name} {more}".split()
        machine.run("openssl", *request, *options)
        return pair

    intermediate = issue("intermediate", issue("root", None))
    shared = [issue(f"key{n}", None).key for n in range(_RSA_KEYS if "RSA" in kind else 0)]

    def site(number: int) -> Pair:
        name = f"site{number}.example"
        key = shared[number % len(shared)] if shared else None
        leaf = f"-addext subjectAltName=DNS:{name} -addext basicConstraints=CA:false"
        pair = issue(name, intermediate, key, leaf)
        pair.cert.write_text(pair.cert.read_text() + intermediate.cert.read_text())
        return pair

    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(site, range(count)))


def _values(sites: Sequence[Pair], port: int, admin_port: int) -> Mapping[str, object]:
    entries = (f"- {{cert: '{site.cert}', key: '{site.key}'}}" for site in sites)
    return {"port": port, "admin_port": admin_port, "certificates": "\n        ".join(entries)}


def _seconds_to_check(binary: str, sites: Sequence[Pair]) -> float:
    config = sites[0].cert.with_name(_TEMPLATE)
    write_config(config, _values(sites, machine.free_port(), machine.free_port()))
    command = machine.pinned(machine.CONTENDER_CORE, binary, "check", "-c", str(config))
    began = time.monotonic()
    machine.run(*command, seconds=_PATIENCE_SECONDS)
    return time.monotonic() - began


def _seconds_to_start(binary: str, sites: Sequence[Pair]) -> float:
    port, admin_port = machine.free_port(), machine.free_port()
    program, values = Program(binary, ["run", "-c"], _TEMPLATE), _values(sites, port, admin_port)
    with serve("Cirque", program, machine.CONTENDER_CORE, values) as server:
        began = time.monotonic()
        server.wait_until(lambda: client.get(admin_port, "/readyz"), _PATIENCE_SECONDS, pause=0.005)
        seconds = time.monotonic() - began
        with server.blamed():
            _check_served(port, sites[-1])
    return seconds


def _check_served(port: int, site: Pair) -> None:
    try:
        with tls.connect(port, _PATIENCE_SECONDS, name=site.name) as connection:
            shown = connection.getpeercert(binary_form=True)
    except OSError as error:
        raise BenchError(f"connecting to {site.name}: {error!r}") from error
    if shown is None or not site.cert.read_text().startswith(ssl.DER_cert_to_PEM_cert(shown)):
        raise BenchError(f"{site.name} is not served with its own certificate")


if __name__ == "__main__":
    main()
