"""Runs the public suite of HTTP cache tests, which is installed outside the tree, and scores it."""

import argparse
import json
import os
import subprocess
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from . import machine
from .command_line import orderly_exit
from .errors import BenchError
from .servers import Program, serve

_PACKAGE, _EDITION = "http-cache-tests", "0.4.5"
_STEP_SECONDS = 600
# The suite keeps its tests in JavaScript, and its results do not say of which kind each is.
_LIST_TESTS = """
import suites from './tests/index.mjs'
import surrogate from './tests/surrogate-control.mjs'
console.log(JSON.stringify([...suites, surrogate]))
"""


@dataclass(frozen=True)
class Test:
    suite: str
    kind: str
    needs: list[str]
    # None if it passed.
    complaint: str | None


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench.conformance", description=__doc__)
    add = parser.add_argument
    add("--cirque", metavar="PATH", default="target/debug/cirque", help="binary (%(default)s)")
    add("--general", action="store_true", help="turn the express lane off")
    add("--all", action="store_true", help="list the failures of optimal tests and checks too")
    add("--mend", action="store_true", help="give the suite's 206s the range that they hold")
    options = parser.parse_args()
    with orderly_exit(), TemporaryDirectory(prefix="cirque-conformance-") as directory:
        suite = _install(Path(directory))
        if options.mend:
            _mend_ranges(suite)
        results = _run(suite, options.cirque, express=not options.general)
        _report(_tests(suite, results), options.all)


def _output(directory: Path, *command: str, **variables: str) -> str:
    try:
        return subprocess.run(
            [machine.locate(command[0]), *command[1:]],
            cwd=directory,
            env={**os.environ, **variables},
            stdout=subprocess.PIPE,
            text=True,
            timeout=_STEP_SECONDS,
            check=True,
        ).stdout
    except subprocess.SubprocessError as error:
        raise BenchError(str(error)) from error


def _install(directory: Path) -> Path:
    package = f"{_PACKAGE}@{_EDITION}"
    _output(directory, "npm", "install", "--prefix=.", "--ignore-scripts", "--silent", package)
    return directory / "node_modules" / _PACKAGE


def _mend_ranges(suite: Path) -> None:
    """Four tests send five bytes as a range of six, and expect the answers for one of five."""
    tests = suite / "tests" / "partial.mjs"
    tests.write_text(tests.read_text().replace("bytes 4-9/10", "bytes 4-8/9"))


@contextmanager
def _origin(suite: Path) -> Iterator[Path]:
    """Given a port, the suite's server binds every interface. Given a path, it binds none."""
    socket = suite / "origin.sock"
    settings = {"protocol": "http", "port": str(socket), "pidfile": os.devnull}
    with subprocess.Popen(
        [machine.locate("node"), "server/server.mjs"],
        cwd=suite,
        env={**os.environ, **{f"npm_config_{name}": value for name, value in settings.items()}},
        stdout=subprocess.DEVNULL,
    ) as server:
        try:
            yield socket
        finally:
            server.kill()


def _run(suite: Path, binary: str, *, express: bool) -> dict[str, object]:
    port = machine.free_port()
    program = Program(binary, ["run", "-c"], "conformance.yaml")
    with _origin(suite) as socket:
        values = {"port": port, "socket": socket, "express": json.dumps(express)}
        with serve("Cirque", program, machine.CONTENDER_CORE, values) as cirque:
            cirque.wait_until_ready(port, "/")
            base = f"http://{machine.LOOPBACK}:{port}"
            client = ["node", "--no-warnings", "cli.mjs"]
            printed = _output(suite, *client, npm_config_base=base, npm_package_config_id="")
    results: dict[str, object] = json.loads(printed)
    return results


def _tests(suite: Path, results: Mapping[str, object]) -> dict[str, Test]:
    listed = _output(suite, "node", "--input-type=module", "--eval", _LIST_TESTS)
    return {
        test["id"]: Test(
            group["id"],
            test.get("kind", "required"),
            test.get("depends_on", []),
            None if results[test["id"]] is True else str(results[test["id"]]),
        )
        for group in json.loads(listed)
        for test in group["tests"]
        # The others are for browsers.
        if test["id"] in results
    }


def _complaint(name: str, tests: Mapping[str, Test]) -> str | None:
    """As the suite scores it: a test passes only if those that it depends on do."""
    unmet = [need for need in tests[name].needs if need not in tests or _complaint(need, tests)]
    return f"depends on {', '.join(unmet)}" if unmet else tests[name].complaint


def _report(tests: Mapping[str, Test], lists_all: bool) -> None:
    passed: Counter[str] = Counter()
    for name, test in tests.items():
        complaint = _complaint(name, tests)
        passed[test.kind] += complaint is None
        if complaint and (lists_all or test.kind == "required"):
            print(f"{test.kind} {test.suite} {name}: {complaint}")
    print(f"\n{_PACKAGE} {_EDITION}")
    for kind, count in Counter(test.kind for test in tests.values()).items():
        print(f"{kind}: {passed[kind]} of {count}")


if __name__ == "__main__":
    main()
